"""What a stopping rule sees."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsapg._core.printing import text_of
from jaxsapg.estimation._coordinates import Coordinates, Named
from jaxsapg.estimation._history import Averaging, History

# A combination of unknowns may be as slow as the run is long, and then looks quick by chance at one
# of the many checks. So a rule sees its correlation this many standard errors high.
_DOUBT = 2.0


class Progress:
    """A run of `estimate` so far. Its dicts are by the unknowns' names.

    Means and errors are over the averaging window, and all but `params` are on the optimiser's
    scale, where the error of a logarithm is a relative one.

    Attributes:
        steps: The updates made.
        stride: The updates that one row of the trace stands for.
        averaged: The rows in the window.
        information: The curvature of −log p(x, y) in each unknown.
    """

    def __init__(
        self, history: History, averaging: Averaging, coordinates: Coordinates, information: Named
    ):
        self._history, self._averaging, self._coordinates = history, averaging, coordinates
        self._window = history.window(averaging)
        self.steps: Int[Array, ""] = history.steps
        self.stride: Int[Array, ""] | int = history.stride
        self.averaged: Int[Array, ""] = self._window.count
        self.information: Named = information

    @property
    def params(self) -> Named:
        """The estimates, in their own units."""
        return self._coordinates.decode(self.point)

    @property
    def point(self) -> Named:
        """The same on the optimiser's scale."""
        return self._window.mean(self._history.points)

    @property
    def previous_params(self) -> Named:
        """The same one row earlier."""
        earlier = self._history.window(self._averaging, omit=1)
        return self._coordinates.decode(earlier.mean(self._history.points))

    @property
    def error(self) -> Named:
        """The Monte Carlo standard error of the estimates; with several, a cautious one."""
        return self._window.joint_error(self._history.points, _DOUBT)

    @property
    def unit(self) -> Named:
        """What to divide `error` by to make it relative; 1 on the log scale."""
        return self._coordinates.unit(self.point, self.information)

    @property
    def score(self) -> Named:
        """The mean derivative of log p(x, y), which is 0 at the maximiser."""
        return jax.tree.map(jnp.negative, self._window.mean(self._history.gradients))

    @property
    def score_error(self) -> Named:
        """Its Monte Carlo standard error."""
        return self._window.error(self._history.gradients)

    @property
    def on_bound(self) -> Named:
        """Which components, other than fixed ones, spend their time pressed against a bound."""

        def share(rows: Array, gradients: Array, low: Array, high: Array, unit: Array) -> Array:
            slack = 1e-5 * jnp.abs(rows) + 1e-7 * unit[None]
            below, above = rows <= low[None] + slack, rows >= high[None] - slack
            return ((below & (gradients > 0)) | (above & (gradients < 0))) & (low < high)[None]

        history, bounds = self._history, self._coordinates.bounds()
        pressed = jax.tree.map(share, history.points, history.gradients, *bounds, self.unit)
        return jax.tree.map(lambda part: part > 0.5, self._window.mean(pressed))

    @property
    def held(self) -> Named:
        """Which components are fixed or `on_bound`, so that their score need not vanish."""
        fixed = jax.tree.map(jnp.equal, *self._coordinates.bounds())
        return jax.tree.map(jnp.logical_or, fixed, self.on_bound)

    def __repr__(self) -> str:
        return f"Progress(steps={text_of(self.steps)}, params={text_of(self.params)})"
