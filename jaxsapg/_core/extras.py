"""Importing the packages of an optional extra."""

import importlib
from typing import Any


class MissingExtra(ImportError, ValueError):
    """Also a `ValueError`, as every mistake is that the command reports in one line."""


def imported(module: str, purpose: str, extra: str) -> Any:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtra(f"{purpose} needs {package}: pip install 'jaxsapg[{extra}]'") from None
