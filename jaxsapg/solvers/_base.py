"""The solver interface."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

from jaxtyping import Array, Int, Scalar

from jaxsapg._core.printing import Printed
from jaxsapg.models import Model


class Solver(Printed):
    """A method for minimising `model.energy`, as an iteration towards a fixed point.

    A subclass needs `step`. `solve_map` repeats it, and differentiates its fixed point.
    """

    iterations_per_step: ClassVar[int] = 1
    """How many iterations one `step` counts for."""

    def is_preconditioned(self, model: Model) -> bool:
        """Whether it uses more of the curvature than its norm, and so gains from `conditioned`."""
        return False

    def init(self, model: Model, x: Array) -> Any:
        """The state at x: any pytree of arrays. Default: x."""
        return x

    @abc.abstractmethod
    def step(self, model: Model, state: Any, done: Int[Array, ""]) -> tuple[Any, Scalar]:
        """The next state after `done` iterations, and a residual to compare with the tolerance.

        That is a root mean square move of the pixels, in posterior standard deviations.
        """

    def value(self, model: Model, state: Any) -> Array:
        """The x in a state. Default: the state."""
        return state

    def subgradient(self, model: Model, state: Any) -> Array | None:
        """Of `model.energy` at `value`, in pixels. Default: None, and the residual is trusted.

        Steps can be short far from the minimiser. `solve_map` checks with this that they are not.
        """
        return None

    def for_derivative(self, model: Model, state: Any) -> Any:
        """The last state with any adapted step sizes tamed, so that `step` contracts well there."""
        return state
