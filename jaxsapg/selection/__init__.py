"""Rival ways to choose θ, and ways to choose between models. These do not run under `jit`."""

from jaxsapg.selection._compare import Comparison, compare
from jaxsapg.selection._rules import (
    discrepancy,
    gcv,
    joint_map,
    l_curve,
    marginal_likelihood,
    marginal_map,
    oracle,
    sugar,
    sure,
)
from jaxsapg.selection._select import Selection, select

__all__ = [
    "Comparison",
    "Selection",
    "compare",
    "discrepancy",
    "gcv",
    "joint_map",
    "l_curve",
    "marginal_likelihood",
    "marginal_map",
    "oracle",
    "select",
    "sugar",
    "sure",
]
