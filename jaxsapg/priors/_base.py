"""What samplers and solvers ask of a prior, and sums of priors."""

from __future__ import annotations

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Shape, as_float, as_number, concrete, joined, parts_of, total
from jaxsapg._core.modules import replace
from jaxsapg._core.naming import merged_parts, named_parts
from jaxsapg._core.printing import Printed
from jaxsapg._core.unknown import at_starts, find_unknowns, require_known
from jaxsapg.priors._term import Term, proximal_point


class Prior(Printed):
    """A density of the signal: p(x) = exp(−energy(x) − log_normaliser). `a + b` is their `Sum`.

    A subclass needs `terms`. With one weight θ, subclass `Homogeneous`.
    """

    is_cone: ClassVar[bool] = False
    """Whether this is a constraint that scaling x leaves unchanged."""

    has_point_mass: ClassVar[bool] = False
    """Whether single values have a probability, which no sampler of a density can reach."""

    @abc.abstractmethod
    def terms(self, shape: Shape) -> tuple[Term, ...]:
        """The energy of signals of this shape, as a sum of terms φ(Lx)."""

    def energy(self, x: ArrayLike) -> Scalar:
        """θ·g(x), without units."""
        require_known(self)
        signal = as_number(x)
        if jnp.iscomplexobj(signal):
            return self.on_parts().energy(parts_of(signal))
        return total([jnp.zeros(()), *(term.value(signal) for term in self.terms(signal.shape))])

    def prox(self, x: ArrayLike, step: ArrayLike = 1.0, *, iterations: int = 100) -> Array:
        """argminᵤ energy(u) + ‖u − x‖² / (2·step), with `step` in the squared units of x.

        It is exact where a closed form exists, and otherwise takes `iterations` dual steps.
        """
        require_known(self)
        signal = as_number(x)
        if jnp.iscomplexobj(signal):
            return joined(self.on_parts().prox(parts_of(signal), step, iterations=iterations))
        return proximal_point(self.terms(signal.shape), signal, as_float(step), iterations)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        """log Z for signals of this shape, up to a constant; None if it has no closed form."""
        return None

    def has_normaliser(self, shape: Shape) -> bool:
        """Whether `log_normaliser` tells how Z depends on each `Unknown` that this prior holds.

        If not, `estimate` runs a second chain on the prior.
        """
        return jax.eval_shape(lambda: at_starts(self).log_normaliser(shape)) is not None

    def is_homogeneous(self) -> ArrayLike:
        """Whether energy(tx) = tᵅ·energy(x), so that a cone changes log Z only by a constant."""
        return self.is_cone

    def with_starts(self, x: Array) -> Self:
        """A copy in which each `Unknown` that had no start has one, chosen to suit the signal x."""
        return self

    def on_parts(self) -> "Prior":
        """The prior of a complex signal, as one on its two parts along a first axis.

        Sizes become moduli, so that θ·|x| does not depend on the phase.
        """
        return OnParts(self)

    def __add__(self, other: "Prior") -> "Sum":
        return Sum(**merged_parts((self, other), Sum))

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`


class OnParts(Prior):
    prior: Prior

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        return tuple(term.on_parts() for term in self.prior.terms(shape[1:]))

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns(self)


class TwiceOnParts(OnParts):
    """For a log Z that counts directions, of which the imaginary part brings as many again."""

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        real = self.prior.log_normaliser(shape[1:])
        return None if real is None else 2 * real

    def has_normaliser(self, shape: Shape) -> bool:
        return self.prior.has_normaliser(shape[1:])


class Sum(Prior):
    """The product of priors, whose energies add: `Sum(edges=TotalVariation(), sparse=L1())`.

    The names tell equally named unknowns apart: `"edges.theta"`. With `+` they are the classes'
    names, as in `"total_variation.theta"`. A sum has no closed-form log Z, unless it is
    `NonNegative` and one prior that is homogeneous about 0; see
    `estimation.PriorChain` and `estimation.PseudoLikelihood`.
    """

    parts: dict[str, Prior]

    def __init__(self, **parts: Prior):
        if strangers := [name for name, part in parts.items() if not isinstance(part, Prior)]:
            raise TypeError(f"the parts of a Sum must be priors, which {strangers} are not")
        if any(part.has_point_mass for part in parts.values()):
            raise ValueError(
                "SpikeAndSlab cannot be part of a Sum; for positive spikes pass nonnegative=True"
            )
        self.parts = parts

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        others, holds = self._other_than_cones(), self._keeps_log_normaliser()
        if len(others) > 1 or (concrete(holds) is not None and not holds):
            return None
        value = others[0].log_normaliser(shape) if others else jnp.zeros(())
        return None if value is None else value * jnp.where(holds, 1, jnp.nan)

    def has_normaliser(self, shape: Shape) -> bool:
        parts = (part.has_normaliser(shape) for part in self.parts.values())
        is_sure = bool(concrete(self._keeps_log_normaliser()))
        return is_sure and super().has_normaliser(shape) and all(parts)

    def is_homogeneous(self) -> ArrayLike:
        others = self._other_than_cones()
        return not others or (len(others) == 1 and others[0].is_homogeneous())

    def _other_than_cones(self) -> list[Prior]:
        return [part for part in self.parts.values() if not part.is_cone]

    def _keeps_log_normaliser(self) -> ArrayLike:
        return len(self._other_than_cones()) == len(self.parts) or self.is_homogeneous()

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        return tuple(term for _, part in named_parts(self, Sum) for term in part.terms(shape))

    def with_starts(self, x: Array) -> Self:
        return replace(self, parts={name: part.with_starts(x) for name, part in self.parts.items()})

    def on_parts(self) -> Prior:
        return replace(self, parts={name: part.on_parts() for name, part in self.parts.items()})
