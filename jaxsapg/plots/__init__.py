"""Matplotlib figures of results and of chain diagnostics. Each function returns a `Figure`."""

from jaxsapg.plots._figures import (
    autocorrelation,
    components,
    iterates,
    mixing,
    noise,
    posterior,
    restoration,
    traces,
)

__all__ = [
    "autocorrelation",
    "components",
    "iterates",
    "mixing",
    "noise",
    "posterior",
    "restoration",
    "traces",
]
