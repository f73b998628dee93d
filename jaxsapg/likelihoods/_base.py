"""What samplers and solvers ask of a likelihood."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, squared_norm, total
from jaxsapg._core.modules import replace
from jaxsapg._core.naming import merged_parts
from jaxsapg._core.random import normal
from jaxsapg._core.shaped import Shaped
from jaxsapg.operators import Basis, Gram, Operator

_POWER_ITERATIONS = 6
# The Hessian is seen at one point only, and through a short power iteration.
_MARGIN = 2.0
Measure = Callable[[Operator, Array | None], Operator]


class Likelihood(Shaped):
    """The density of the data given the signal: p(y | x) = exp(−energy(x) − log_normaliser).

    A subclass needs `shape`, which is that of x, and `energy`. For noise on a linear measurement,
    subclass `Observation`. `a + b` is their `Sum`.
    """

    is_smooth: ClassVar[bool] = True
    """False if `smoothed_energy` differs from `energy`."""

    @property
    def is_non_negative(self) -> bool:
        """Whether x must not be negative."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether the signal is complex. The x of these methods then holds its two parts."""
        return False

    @abc.abstractmethod
    def energy(self, x: Array) -> Scalar:
        """f(x): the part of −log p(y | x) that depends on x."""

    def smoothed_energy(self, x: Array) -> Scalar:
        """A stand-in for f with a Lipschitz gradient, for Langevin samplers. Default: f."""
        return self.energy(x)

    def grad(self, x: Array) -> Array:
        """The gradient of `smoothed_energy`."""
        return jax.grad(self.smoothed_energy)(x)

    def curvature(self) -> Gram:
        """An upper bound on its Hessian, which sets every step size.

        Default: a guess, twice the Hessian's largest eigenvalue at `initial_position`.
        """
        _, hessian_times = jax.linearize(self.grad, self.initial_position())
        vector = normal(jax.random.key(0), self.shape)
        for _ in range(_POWER_ITERATIONS):
            vector = hessian_times(vector * jax.lax.rsqrt(squared_norm(vector)))
        return Gram(_MARGIN * jnp.sqrt(squared_norm(vector)), exact=False)

    def data_curvature(self) -> Gram:
        """The curvature from which a smoothing of the prior takes its scale. Default: the same."""
        return self.curvature()

    def curvature_factors(self) -> list[tuple[Operator, Gram]] | None:
        """That bound as Σ AᵀWA, in pairs of A and W, from which a small problem gets its matrix.

        Default: None, and the model is never treated as dense.
        """
        return None

    def log_normaliser(self) -> Scalar:
        """The part of −log p(y | x) that does not depend on x. Unknown noise levels need it."""
        return jnp.zeros(())

    def initial_position(self) -> Array:
        """A signal that roughly explains the data. Default: zeros."""
        return jnp.zeros(self.shape)

    def with_starts(self) -> Self:
        """A copy in which each `Unknown` that had no start has one, chosen from the data."""
        return self

    def majorant(self, x: Array) -> "Likelihood | None":
        """If f is not convex, a convex likelihood that, but for a constant, lies above it and
        touches it at x. `solve_map` then minimises one after another.
        """
        return None

    def in_basis(self, basis: Basis) -> "Likelihood":
        """The energies and `grad` as functions of the coordinates of x.

        Override it where that saves a transform.
        """
        return _Transformed(self, basis)

    def with_measured_operators(self, measure: Measure) -> Self:
        """A copy with `measure(A, weights)` for each operator A that gives `curvature` as AᵀWA.

        The weights are the diagonal of W up to a factor, or None if it is even. Default: no change.
        """
        return self

    def __add__(self, other: "Likelihood") -> "Sum":
        return Sum(**merged_parts((self, other), Sum))

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`


class Sum(Likelihood):
    """Independent data sets of one signal, whose energies add: `Sum(wide=first, zoom=second)`.

    Each has its own operator and noise. The names tell equally named unknowns apart:
    `"wide.sigma"`. With `+` or `sum` they are `"gaussian"`, `"gaussian_2"` and so on.
    """

    parts: dict[str, Likelihood]

    def __init__(self, **parts: Likelihood):
        if not parts or not all(isinstance(part, Likelihood) for part in parts.values()):
            given = ", ".join(type(part).__name__ for part in parts.values()) or "nothing"
            raise TypeError(
                f"a Sum of likelihoods cannot be made of {given}; a prior goes beside it, in "
                "Model(likelihood, prior)"
            )
        if len({(part.shape, part.is_complex) for part in parts.values()}) > 1:
            kinds = {
                n: f"{'complex ' * p.is_complex}{p.shape[p.is_complex :]}" for n, p in parts.items()
            }
            raise ValueError(
                f"the likelihoods must describe one signal, not {kinds}; give each an operator "
                "that starts from the same shape and dtype"
            )
        self.parts = dict(sorted(parts.items()))

    @property
    def _all(self) -> list[Likelihood]:
        return list(self.parts.values())

    def _mapped(self, function: Callable[[Likelihood], Likelihood]) -> Self:
        return replace(self, parts={name: function(part) for name, part in self.parts.items()})

    @property
    def shape(self) -> Shape:
        return self._all[0].shape

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return all(part.is_smooth for part in self._all)

    @property
    def is_non_negative(self) -> bool:
        return any(part.is_non_negative for part in self._all)

    @property
    def is_complex(self) -> bool:
        return self._all[0].is_complex

    def energy(self, x: Array) -> Scalar:
        return total(part.energy(x) for part in self._all)

    def smoothed_energy(self, x: Array) -> Scalar:
        return total(part.smoothed_energy(x) for part in self._all)

    def grad(self, x: Array) -> Array:
        return total(part.grad(x) for part in self._all)

    def curvature(self) -> Gram:
        return total(part.curvature() for part in self._all)

    def data_curvature(self) -> Gram:
        return total(part.data_curvature() for part in self._all)

    def curvature_factors(self) -> list[tuple[Operator, Gram]] | None:
        each = [part.curvature_factors() for part in self._all]
        return None if None in each else [pair for pairs in each for pair in pairs or ()]

    def log_normaliser(self) -> Scalar:
        return total(part.log_normaliser() for part in self._all)

    def initial_position(self) -> Array:
        return total(part.initial_position() for part in self._all) / len(self.parts)

    def with_starts(self) -> Self:
        return self._mapped(lambda part: part.with_starts())

    def majorant(self, x: Array) -> Likelihood | None:
        above = {name: part.majorant(x) for name, part in self.parts.items()}
        if not any(above.values()):
            return None
        return replace(self, parts={name: above[name] or self.parts[name] for name in above})

    def in_basis(self, basis: Basis) -> Self:
        return self._mapped(lambda part: part.in_basis(basis))

    def with_measured_operators(self, measure: Measure) -> Self:
        return self._mapped(lambda part: part.with_measured_operators(measure))


class _Transformed(Likelihood):
    likelihood: Likelihood
    basis: Basis

    @property
    def shape(self) -> Shape:
        return self.likelihood.shape

    def energy(self, x: Array) -> Scalar:
        return self.likelihood.energy(self.basis.synthesise(x))

    def smoothed_energy(self, x: Array) -> Scalar:
        return self.likelihood.smoothed_energy(self.basis.synthesise(x))

    def grad(self, x: Array) -> Array:
        return self.basis.analyse(self.likelihood.grad(self.basis.synthesise(x)))
