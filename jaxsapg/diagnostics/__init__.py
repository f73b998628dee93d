"""Statistics of Markov chains. Draws have the shape (chains, draws, ...), as `sample` gives."""

from jaxsapg.diagnostics._chains import (
    autocorrelation,
    block_mean,
    effective_sample_size,
    extreme_components,
    mean_squared_jump,
    split_r_hat,
)
from jaxsapg.diagnostics._ranks import bulk_effective_size, rank_r_hat, tail_effective_size

__all__ = [
    "autocorrelation",
    "block_mean",
    "bulk_effective_size",
    "effective_sample_size",
    "extreme_components",
    "mean_squared_jump",
    "rank_r_hat",
    "split_r_hat",
    "tail_effective_size",
]
