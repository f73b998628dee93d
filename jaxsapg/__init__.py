"""Bayesian inverse problems in JAX that set their own parameters."""

import lazy_loader

# The names are those of `__init__.pyi`, and each is loaded on first use.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# Whatever is public in these two packages stands at the top.
__all__ = [name for name in _names if name not in ("models", "runs")]
