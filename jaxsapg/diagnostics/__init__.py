"""Statistics of Markov chains. Draws have the shape (chains, draws, ...), as `sample` gives."""

from jaxsapg.diagnostics._chains import (
    autocorrelation,
    block_mean,
    effective_sample_size,
    extreme_components,
    mean_squared_jump,
    split_r_hat,
)
from jaxsapg.diagnostics._ranks import RankDiagnostics, rank_diagnostics

__all__ = [
    "RankDiagnostics",
    "autocorrelation",
    "block_mean",
    "effective_sample_size",
    "extreme_components",
    "mean_squared_jump",
    "rank_diagnostics",
    "split_r_hat",
]
