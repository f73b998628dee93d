"""Before the line: finding a blur of unknown shape, which is then restored as a given one is."""

from jaxsapg.restoration._blind._find import with_found_kernel

__all__ = ["with_found_kernel"]
