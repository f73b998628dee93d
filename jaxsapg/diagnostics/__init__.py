"""Statistics of Markov chains. Draws have the shape (chains, draws, ...), as `sample` gives."""

from jaxsapg.diagnostics._chains import (
    autocorrelation,
    block_mean,
    effective_sample_size,
    extreme_components,
    mean_squared_jump,
    split_r_hat,
)

__all__ = [
    "autocorrelation",
    "block_mean",
    "effective_sample_size",
    "extreme_components",
    "mean_squared_jump",
    "split_r_hat",
]
