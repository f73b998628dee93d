"""The public names and signatures: python -m tests.surface > tests/stored/surface-VERSION.txt."""

import dataclasses
import importlib
import inspect
import pkgutil

import jaxsapg as js
from jaxsapg.cli import _arguments


def _arguments_of(name, function):
    """One line for each argument. Defaults may change, but not come to be required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return
    for place, each in enumerate(p for p in parameters if p.name != "self"):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name}({place}: {each.name})"
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}({'**' if each.kind == each.VAR_KEYWORD else '*'})"
        elif each.kind == each.KEYWORD_ONLY or each.kind == each.POSITIONAL_OR_KEYWORD:
            is_required = each.default is each.empty
            yield f"{name}({each.name}=)" + " required" * is_required


def _members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxsapg")]
    names = {member for base in own for member in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for member in sorted(n for n in names if not n.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isfunction(method := getattr(kind, member, None)):
            yield from _arguments_of(f"{name}.{member}", method)
    yield from (f"{name}.{n}()" + " required" for n in getattr(kind, "__abstractmethods__", ()))


def _lines(name, item):
    yield name
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from _lines(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item):
        yield from _members(name, item)
        if not hasattr(item, "status") and "status" not in getattr(
            item, "__dataclass_fields__", ()
        ):
            yield from _arguments_of(name, item.__init__)
    elif callable(item):
        yield from _arguments_of(name, item)


def surface():
    lines = {line for name in js.__all__ for line in _lines(name, getattr(js, name))}
    lines |= {f"command {flag}" for flag in _flags(_arguments.parser())}
    studies = importlib.import_module("experiments.studies")
    for study in pkgutil.iter_modules(studies.__path__):
        fields = importlib.import_module(f"{studies.__name__}.{study.name}").Settings.model_fields
        lines |= {
            f"config {study.name}.{key}" + " required" * field.is_required()
            for key, field in fields.items()
        }
    return lines


def _flags(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action.choices, dict):
            for name, command in action.choices.items():
                yield from (f"{name} {flag}" for flag in _flags(command))


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
