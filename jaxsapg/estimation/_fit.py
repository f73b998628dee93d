"""What `estimate` returns."""

from __future__ import annotations

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from jaxsapg._core.arrays import along, brief, length, scaled
from jaxsapg._core.compiling import brief_jit, filter_jit
from jaxsapg._core.modules import build
from jaxsapg._core.printing import Printed
from jaxsapg._core.status import Outcome, Status, names_of
from jaxsapg.estimation._bias import is_overcorrected
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._loop import Loop, Run
from jaxsapg.estimation._recipes import Recipe
from jaxsapg.estimation._score import Chains, Score
from jaxsapg.estimation._standard_errors import standard_errors
from jaxsapg.estimation._stopping import LEAST_ROWS
from jaxsapg.estimation._table import as_dataframe
from jaxsapg.models import Model
from jaxsapg.samplers import Huber, Sampler, Target

# The error is itself uncertain by about a fifth, and a rule stops when it happens to be low.
_STOPPED_LOW = 1.2
# Rounding in a transform of x is a few times its precision.
_SPACINGS = 4


class Trace(Printed):
    """The path of the iterates, in arrays of fixed length so that it can leave `jit`.

    Runs that may exceed 4096 steps, or have many unknowns, are recorded as means of several
    consecutive steps.

    Attributes:
        step: The last step that each row covers; 0 in the rows after the run stopped.
        params: Each unknown in its own units. The unused rows hold the final estimate.
        score: The derivative of log p(x, y) in each unknown, on the optimiser's scale.
    """

    step: Int[Array, " rows"]
    params: dict[str, Array]
    score: dict[str, Array]

    def trimmed(self) -> "Trace":
        """Without the unused rows. For a single run, outside `jit`."""
        if self.step.ndim != 1:
            raise ValueError("pick one run first: jax.tree.map(lambda a: a[i], fit.trace)")
        used = np.count_nonzero(self.step)
        return jax.tree.map(lambda rows: rows[:used], self)


class Fit(Outcome):
    """The maximum marginal likelihood estimate. Check `converged`, and read `message` if not.

    Attributes:
        status: How the iteration ended.
        model: The model with every unknown filled in; of several, the first.
        params: The estimates by name, in their own units.
        monte_carlo_error: The standard deviation of each estimate over seeds, in the same units.
        standard_error: Their standard deviation over data sets, if the model is right; None unless
            asked for. It is 0 for a component that is held, and infinite if the data do not
            determine it.
        steps: The number of updates made.
        trace: The iterates.
        position: The chain's last sample, a good start for further sampling. Of several models,
            each one's along a first axis.
    """

    model: Model = eqx.field(repr=False)
    params: dict[str, Array]
    monte_carlo_error: dict[str, Array]
    standard_error: dict[str, Array] | None
    steps: Int[Array, ""]
    trace: Trace = eqx.field(repr=False)
    position: PyTree[Array] = eqx.field(repr=False)
    _key_data: Array = eqx.field(repr=False)
    _settings: Recipe = eqx.field(repr=False)
    # A text with `{}` where the knee goes, which may be traced, or differ within a batch.
    _prior: str = eqx.field(repr=False, static=True, default="")
    _knee: Array | None = eqx.field(repr=False, default=None)

    @property
    def prior(self) -> str:
        """In words, the prior that the estimates belong to: as written, or how it was smoothed."""
        if self._knee is None:
            return self._prior
        return self._prior.replace("{}", brief(np.unique(self._knee).squeeze()))

    @property
    def sampler(self) -> Sampler | None:
        """The sampler used, whose smoothing the estimates belong to; None if read from a file."""
        return getattr(self._settings, "sampler", None)

    def plot(self) -> Any:
        """A Matplotlib figure of the iterates."""
        from jaxsapg import plots

        return plots.iterates(self)

    def to_dataframe(self) -> Any:
        """A pandas table with one row for each fit of a batch from `vmap` or `replicate`.

        Each unknown has a column, such as `theta`, and beside it `theta_monte_carlo_error` and any
        `theta_standard_error`. An array has them for each entry, as in `theta[0]`. Then come
        `steps`, `converged` and the name of the `status`. The index has one level for each axis of
        the batch.
        """
        if not self._is_known:
            raise TypeError("a table needs values; return the fits from jit or vmap, then make it")
        return as_dataframe(self, names_of(self.status))

    def _repr_html_(self) -> str | None:
        from jaxsapg import _display

        if not self._is_known:
            return None
        return (_display.fits if np.ndim(self.steps) else _display.fit)(self, self._verdict)

    def __repr__(self) -> str:
        if not self._is_known:
            return super().__repr__()
        parts = [f"{name}={brief(value)}" for name, value in self.params.items()]
        verdict = "; for ".join(filter(None, [self._verdict, self.prior]))
        return f"Fit({', '.join(parts)}, steps={brief(self.steps)}, {verdict})"


def _estimated_point(loop: Loop, run: Run) -> Named:
    history, penalties = loop.history(run), loop.algorithm._score.penalties
    window = history.window(loop.averaging)
    point = window.mean(history.points)
    # A proximal penalty's zeros survive the rare iterates that noise has pushed off them.
    zeros = window.mean({name: history.points[name] == 0 for name in penalties})
    return point | {name: jnp.where(share > 0.5, 0, point[name]) for name, share in zeros.items()}


@filter_jit
def standard_errors_of(loop: Loop, run: Run) -> Named:
    score, progress, point = loop.algorithm._score, loop.progress(run), _estimated_point(loop, run)
    steps, chains = jnp.clip(progress.steps // 2, 30, 500), run.state._chains
    return standard_errors(
        run.key, score, point, chains, progress.information, progress.held, steps
    )


@brief_jit
def summarise(key: PRNGKeyArray, loop: Loop, run: Run) -> Fit:
    """Without the standard errors, and without what the caller knows, such as the model."""
    score, chains, history = loop.algorithm._score, run.state._chains, loop.history(run)
    coordinates, window = score.coordinates, history.window(loop.averaging)
    point, progress = _estimated_point(loop, run), loop.progress(run)

    status = Status.where(run.awaited >= run.rows, Status.unmixed, Status.max_steps)
    status = Status.where(run.stopped, Status.converged, status)
    if loop.stop.unmixed_share is not None:
        status = Status.where(run.stopped & is_overcorrected(loop, run), Status.biased, status)
        status = Status.where(_is_at_rounding(score, point, chains), Status.at_rounding, status)
    status = Status.where(jnp.any(ravel_pytree(progress.on_bound)[0]), Status.on_bound, status)
    status = Status.where(run.diverged, Status.diverged, status)

    used = history.step_numbers <= history.steps
    padded = jax.tree.map(
        lambda rows, at: jnp.where(along(0, rows.ndim, used), rows, at[None]), history.points, point
    )
    moves = jax.tree.map(lambda rows, at: rows - at[None], padded, point)
    spread = window.joint_error(coordinates.decode_moves(point, moves))
    had_a_choice, params = run.stopped & (window.count > LEAST_ROWS), coordinates.decode(point)
    spread = scaled(jnp.where(had_a_choice, _STOPPED_LOW, 1), spread)
    if score.is_exact:
        # What is left is rounding. It blurs a maximum over the root of the precision.
        spread = jax.tree.map(
            lambda e, p: e + jnp.finfo(p.dtype).eps ** 0.5 * abs(p), spread, params
        )
    return build(
        Fit,
        status=status,
        model=None,
        params=params,
        monte_carlo_error=spread,
        standard_error=None,
        steps=history.steps,
        trace=Trace(
            history.step_numbers * used, coordinates.decode(padded), scaled(-1, history.gradients)
        ),
        position=score.position(chains),
        _key_data=jax.random.key_data(key),
        _settings=None,
        _prior="",
        _knee=None,
    )


def _is_at_rounding(score: Score, point: Named, chains: Chains) -> Bool[Array, ""]:
    """Whether the posterior is narrower than the spacing of the numbers in x."""
    model, x = score.model_at(point), score.packed(chains)
    spread = jax.lax.rsqrt(Target(model, Huber(), walls=False).curvature.largest)
    return spread < _SPACINGS * jnp.finfo(x.dtype).eps * length(x) / math.sqrt(x.size)
