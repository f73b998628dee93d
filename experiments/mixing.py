"""How fast a sampler explores the slowest directions of a posterior."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsapg as js
from experiments.measures import timed

_GROUPS = 8


def _project(directions: jax.Array, centre: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.tensordot(directions, x - centre, x.ndim)


def quietly(*arguments: Any, confirm: bool = False, **options: Any) -> js.Posterior:
    """`sample`, for studies in which a slow chain is the point."""
    with warnings.catch_warnings(action="ignore", category=js.SamplingWarning):
        return js.sample(*arguments, confirm=confirm, **options)


class SlowSubspace:
    """The leading principal directions of the posterior, from a well-mixed reference chain."""

    def __init__(
        self, key: jax.Array, model: js.Model, draws: int, count: int, sampler: Any = None
    ):
        self.reference = quietly(key, model, sampler, steps=10 * draws, thin=10, keep_samples=True)
        self.directions, _ = js.diagnostics.extreme_components(self.reference.samples, count)

    def measure(
        self,
        key: jax.Array,
        model: js.Model,
        sampler: Any,
        steps: int,
        thin: int,
        *,
        own_mean: bool = False,
        **options: Any,
    ) -> tuple[dict[str, float], js.Posterior]:
        """ESS per step along those directions, and its error, from a start in equilibrium."""
        along = jax.tree_util.Partial(_project, self.directions, self.reference.mean)
        settings = {
            "steps": steps,
            "burn_in": steps // 20,
            "thin": thin,
            "position": self.reference.position[0],
            "traces": {"slow": along},
        } | options
        posterior = quietly(key, model, sampler, **settings)
        # Each direction serves as one more chain of the same autocorrelation.
        series = np.asarray(posterior.traces["slow"][0]).T
        series = series - own_mean * series.mean(1, keepdims=True)
        series = series / np.sqrt(np.mean(series**2, 1, keepdims=True))
        pooled = float(js.diagnostics.effective_sample_size(series)) / len(series)
        groups = np.array_split(series, min(_GROUPS, len(series)))
        apart = [
            float(js.diagnostics.effective_sample_size(group)) / len(group) for group in groups
        ]
        error = np.std(apart, ddof=1) / np.sqrt(len(apart))
        return {
            "ess": pooled,
            "ess_per_step": pooled / steps,
            "relative_error": float(error / pooled),
        }, posterior


def seconds_per_step(model: js.Model, sampler: Any, steps: int) -> float:
    """Of the bare kernel in a loop, once compiled."""
    key, state = jax.random.key(0), sampler.init(model)
    return (
        min(timed(lambda: advance(key, model, sampler, state, steps))[1] for _ in range(3)) / steps
    )


@jax.jit
def advance(key: jax.Array, model: js.Model, sampler: Any, state: Any, steps: int) -> Any:
    return jax.lax.fori_loop(
        0, steps, lambda i, now: sampler.step(jax.random.fold_in(key, i), model, now), state
    )
