"""The ways of choosing θ that the studies compare, by name."""

from typing import Any, Literal

import jax

import jaxsapg as js

Rival = Literal["discrepancy", "joint_map", "marginal_map", "sure", "sugar", "gcv", "l_curve"]


def choose(key: jax.Array, model: js.Model, method: str, truth: Any, **options: Any) -> Any:
    """`selection.select` with the named rule. `"oracle"` gets the truth or a function of x̂."""
    rule = js.selection.oracle(truth) if method == "oracle" else getattr(js.selection, method)()
    return js.selection.select(key, model, rule, **options)
