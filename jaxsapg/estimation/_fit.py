"""What `estimate` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from jaxsapg._model import Model
from jaxsapg._status import Outcome, Status
from jaxsapg.estimation._loop import Loop, Run
from jaxsapg.samplers import Sampler


class Trace(eqx.Module):
    """The path of the iterates, in arrays of fixed length so that it can leave `jit`.

    Runs that may exceed 4096 steps are recorded as means of several consecutive steps.

    Attributes:
        step: The last step that each row covers; 0 in the rows after the run stopped.
        params: Each unknown in its own units. The unused rows hold the final estimate.
        score: The derivative of log p(x, y) in each unknown, on its log or linear scale.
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
        model: The model with every unknown filled in.
        params: The estimates by name, in their own units.
        monte_carlo_error: The standard deviation of each estimate over seeds, in the same units.
        steps: The number of updates made.
        trace: The iterates.
        position: The chain's last sample, a good start for further sampling.
        sampler: The sampler used, which records the smoothing that the estimates belong to.
    """

    model: Model
    params: dict[str, Array]
    monte_carlo_error: dict[str, Array]
    steps: Int[Array, ""]
    trace: Trace = eqx.field(repr=False)
    position: Array = eqx.field(repr=False)
    sampler: Sampler = eqx.field(repr=False)


def summarise(loop: Loop, run: Run) -> Fit:
    history, coordinates = run.history, loop.coordinates
    window = history.window(loop.recipe.averaging)
    point = window.mean(history.points)

    _, on_bound = loop.progress(run.iterate, history).held()
    status = Status.where(run.stopped, Status.converged, Status.max_steps)
    status = Status.where(jnp.any(ravel_pytree(on_bound)[0]), Status.on_bound, status)
    status = Status.where(run.diverged, Status.diverged, status)

    used = history.step_numbers <= history.steps
    padded = jax.tree.map(lambda rows, at: jnp.where(used, rows.T, at.T[..., None]).T, history.points, point)
    score = jax.tree.map(jnp.negative, history.gradients)
    return Fit(
        status=status,
        model=loop.model_at(point),
        params=coordinates.decode(point),
        monte_carlo_error=coordinates.decode_error(point, window.error(history.points)),
        steps=history.steps,
        trace=Trace(history.step_numbers * used, coordinates.decode(padded), score),
        position=run.iterate.chain.position,
        sampler=loop.recipe.sampler,
    )
