"""MAP estimates as a function of log θ, and searches along it."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from scipy import optimize

from jaxsapg._core.arrays import as_float
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Model
from jaxsapg.solvers import Solution, Solver, solve_map

Choice = tuple[np.ndarray, Status]
_STRIDE, _MOST_STRIDES = 0.8, 12
PRECISION = 0.04


class Path:
    """A model's unknown weights as one vector of logarithms."""

    def __init__(self, key: PRNGKeyArray, model: Model, solver: Solver | None, tolerance: float):
        self.key, self.model, self.solver, self.tolerance = key, model, solver, tolerance
        unknowns = find_unknowns(model.with_starts(model.start()))
        start, self.unravel = ravel_pytree({name: u.initial for name, u in unknowns.items()})
        # The start from blurred data, which is smoother than the truth, is several times too high.
        given = all(unknown.initial is not None for unknown in find_unknowns(model).values())
        self.start = np.log(np.asarray(start, float)) - (0 if given else math.log(4))

    def params_at(self, point: ArrayLike) -> dict[str, Array]:
        return self.unravel(jax.numpy.exp(as_float(point)).reshape(-1))

    def model_at(self, point: ArrayLike) -> Model:
        return self.model.given(**self.params_at(point))

    def solve(self, model: Model) -> Solution:
        return solve_map(model, self.solver, tolerance=self.tolerance)

    def value(self, point: ArrayLike) -> Array:
        return self.solve(self.model_at(point)).value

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
        stride = -math.copysign(_STRIDE, rising(here))
        for _ in range(_MOST_STRIDES):
            if rising(here) * rising(here + stride) <= 0:
                return np.array(
                    [optimize.brentq(rising, here, here + stride, xtol=PRECISION / 2)]
                ), Status.converged
            here += stride
        return np.array([here]), Status.on_bound

    def minimum(self, function: Callable[[float], float]) -> Choice:
        """The nearest local minimum of a function of log θ."""
        function, here = functools.cache(function), self.scalar_start
        stride = _STRIDE if function(here + _STRIDE) < function(here) else -_STRIDE
        for _ in range(_MOST_STRIDES):
            if function(here + stride) >= function(here):
                bounds, options = (here - _STRIDE, here + _STRIDE), {"xatol": 2 * PRECISION}
                return np.array(
                    [optimize.minimize_scalar(function, bounds=bounds, options=options).x]
                ), Status.converged
            here += stride
        return np.array([here]), Status.on_bound
