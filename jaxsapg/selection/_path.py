"""MAP estimates as a function of log θ, and searches along it."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from scipy import optimize

from jaxsapg._core.arrays import as_float
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import find_unknowns, limits_of, start_of
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Condition, Model
from jaxsapg.solvers import Solution, Solver, solve_map

Choice = tuple[np.ndarray, Status]
_STRIDE, _MOST_STRIDES = 0.8, 12
PRECISION = 0.04
# How far a solution can be from the minimiser, in tolerances of the solver.
_SOLVER_ERROR = 10.0
_LARGEST_DENSE = 512
_MOST_KEPT = 8


class Path:
    """A model's unknown weights as one vector of logarithms."""

    def __init__(self, key: PRNGKeyArray, model: Model, solver: Solver | None, tolerance: float):
        self.key, self.model, self.solver, self.tolerance = key, model, solver, tolerance
        unknowns = find_unknowns(model.with_starts(model.start()))
        starts = {name: start_of(unknown) for name, unknown in unknowns.items()}
        _, self.unravel = ravel_pytree(starts)
        # The start from blurred data, which is smoother than the truth, is several times too high.
        given = all(unknown.initial is not None for unknown in find_unknowns(model).values())
        self.lower, self.upper = (
            _logs({name: limits_of(u)[side] for name, u in unknowns.items()}) for side in (0, 1)
        )
        self.start = self.clipped(_logs(starts) - (0 if given else math.log(4)))
        self._values: dict[bytes, Array] = {}

    def clipped(self, point: ArrayLike) -> np.ndarray:
        return np.clip(np.asarray(point, float), self.lower, self.upper)

    def params_at(self, point: ArrayLike) -> dict[str, Array]:
        return self.unravel(jnp.exp(as_float(point)).reshape(-1))

    def model_at(self, point: ArrayLike) -> Model:
        return self.model.given(**self.params_at(point))

    def solve(self, model: Model) -> Solution:
        # A search takes dozens of solutions, and each would factorise a dense problem again.
        is_costly = (
            math.prod(model.shape) > _LARGEST_DENSE and model.preconditioner("solving") == "dense"
        )
        condition: Condition = "probed" if is_costly else True
        return solve_map(model, self.solver, tolerance=self.tolerance, condition=condition)

    def value(self, point: ArrayLike) -> Array:
        name = np.asarray(point, float).tobytes()
        if name not in self._values:
            self._values[name] = self.solve(self.model_at(point)).value
            if len(self._values) > _MOST_KEPT:
                del self._values[next(iter(self._values))]
        return self._values[name]

    def are_distinct(self, first: ArrayLike, second: ArrayLike) -> bool:
        """Whether two MAP estimates differ by more than the solver's own error."""
        gap = self.model.pack(self.value(first) - self.value(second))
        curvature = self.model.likelihood.curvature()
        return bool(jnp.mean(gap * curvature.times(gap)) > (_SOLVER_ERROR * self.tolerance) ** 2)

    def judged(self, point: np.ndarray) -> Choice:
        """An optimum is none if it lies on a bound, or if no larger weight changes anything."""
        is_free = self.lower < self.upper
        is_inside = (self.lower + PRECISION < point) & (point < self.upper - PRECISION)
        is_real = np.all(is_inside[is_free]) and self.are_distinct(point, point + _STRIDE * is_free)
        return point, Status.converged if is_real else Status.on_bound

    @property
    def count(self) -> float:
        """The number of measurements."""
        assert isinstance(self.model.likelihood, Observation)
        return float(self.model.likelihood.count_observed())

    @property
    def scalar_start(self) -> float:
        if self.start.size != 1:
            raise ValueError(
                f"this rule chooses one weight, not {self.model.unknowns}; give the others"
            )
        return self.start.item()

    def root(self, rising: Callable[[float], float]) -> Choice:
        """Where an increasing function of log θ crosses zero."""
        rising, here = functools.cache(rising), self.scalar_start
        for there in self._strides(-math.copysign(1, rising(here))):
            if rising(here) * rising(there) <= 0:
                found = optimize.brentq(rising, here, there, xtol=PRECISION / 2)
                return np.array([found]), Status.converged
            here = there
        return np.array([here]), Status.on_bound

    def minimum(self, function: Callable[[float], float]) -> Choice:
        """The nearest local minimum of a function of log θ. A plateau is crossed, and is none."""
        function, tried = functools.cache(function), [self.scalar_start]
        untried = {side: self._strides(side) for side in (1, -1)}
        while True:
            best = min(tried, key=function)
            # A side is closed by a point that is worse for a reason, and not by rounding.
            open_sides = [
                side
                for side, end in ((1, tried[-1]), (-1, tried[0]))
                if function(end) <= function(best) or not self.are_distinct(end, best)
            ]
            if not (sides := [side for side in open_sides if untried[side]]):
                break
            side = max(sides, key=lambda side: len(untried[side]))
            tried = sorted([*tried, untried[side].pop(0)])

        place = tried.index(best)
        around = tried[max(place - 1, 0)], tried[min(place + 1, len(tried) - 1)]
        search = optimize.minimize_scalar(function, bounds=around, options={"xatol": 2 * PRECISION})
        if not open_sides:
            return np.array([search.x]), Status.converged
        # The last stride before a bound may still hold the minimum.
        is_inside = search.fun < function(best) and best in (self.lower, self.upper)
        return (
            self.judged(np.array([search.x])) if is_inside else (np.array([best]), Status.on_bound)
        )

    def _strides(self, side: float) -> list[float]:
        """The points to try on one side of the start, as far as the bound."""
        points = self.clipped(self.start + side * _STRIDE * np.arange(_MOST_STRIDES + 1))
        return list(dict.fromkeys(points.tolist()))[1:]


def _logs(values: dict[str, Array]) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(ravel_pytree(values)[0], float).clip(0))
