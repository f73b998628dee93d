"""Reading a study's TOML file and checking it against the study's schema."""

import difflib
import importlib
import pkgutil
import tomllib
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import pydantic

import jaxsapg as js
from experiments import studies


class UserError(Exception):
    """A mistake in a config or in the data folder, to be shown as one line."""


class Schema(pydantic.BaseModel):
    """The keys that every config has. Each study adds its own."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True)
    seed: int = 0


class Parallel(Schema):
    """For a study of several independent cases or chains."""

    # How many of them run at once.
    workers: pydantic.PositiveInt = 1


def _not_among(kind: str, name: object, known: Iterable[str]) -> UserError:
    known = sorted(known)
    nearest = difflib.get_close_matches(str(name), known, 1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    return UserError(f"unknown {kind} {name!r}; {hint}")


def _override(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise UserError(f"--set takes KEY=VALUE, not {text!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value  # a bare word


def load(path: Path, *, quick: bool, overrides: Iterable[str]) -> tuple[ModuleType, Schema]:
    """A config's study, and its settings: the file, then its [quick] table, then the overrides."""
    try:
        # Text copied from a web page has no-break spaces.
        values = tomllib.loads(js.io.read_text(path).replace("\xa0", " "))
    except ValueError as error:
        hint = (
            "write decimals with a point, separate items by commas and put text in straight quotes"
        )
        raise UserError(f"{path} is not valid TOML: {error}; {hint}") from error
    smaller = values.pop("quick", {})
    values |= (smaller if quick else {}) | dict(map(_override, overrides))

    name = values.pop("study", None)
    names = [module.name for module in pkgutil.iter_modules(studies.__path__)]
    if name not in names:
        raise _not_among("study", name, names)
    study = importlib.import_module(f"{studies.__name__}.{name}")
    for key in values | smaller:
        if key not in study.Settings.model_fields:
            raise _not_among("key", key, study.Settings.model_fields)
    try:
        return study, study.Settings(**values)
    except pydantic.ValidationError as error:
        problems = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        raise UserError(f"{path}: {'; '.join(problems)}") from error
