"""The `jaxsapg` command."""

from jaxsapg.cli._main import main

__all__ = ["main"]
