"""Any smooth forward model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import (
    Shape,
    all_finite,
    as_float,
    as_number,
    held,
    joined,
    parts_of,
    reciprocal,
    squared_norm,
)
from jaxsapg._core.checks import check_finite, check_kind, check_positive
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.modules import as_pytree, replace
from jaxsapg._core.printing import Printed, text_of
from jaxsapg._core.unknown import at_starts, find_unknowns
from jaxsapg.likelihoods._base import Likelihood, Measure
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.operators import Composition, Gram, Operator

# The first step aims to remove this share of the energy.
_DESCENTS, _FIRST_SHARE = 40, 0.1
# At a rough sample, this share of the curvature may reach directions that the start hides.
_LEAKED = 0.05


class _Forward(Printed):
    """The user's function between real arrays."""

    function: Callable[[Array], Array]
    takes_complex: bool = eqx.field(static=True)
    gives_complex: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        is_in_parts = self.takes_complex and not jnp.iscomplexobj(x)
        output = self.function(joined(x) if is_in_parts else x)
        return parts_of(output) if self.gives_complex else output

    def __repr__(self) -> str:
        return text_of(self.function)


class _Tangent(Operator):
    forward: _Forward
    position: Array

    @property
    def shape(self) -> Shape:
        return self.position.shape

    def __call__(self, x: Array) -> Array:
        return jax.jvp(self.forward, (self.position,), (x,))[1]

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.forward, self.position)[1](y)[0]


@filter_jit
def _downhill(likelihood: Observation, forward: _Forward, x: Array) -> Array:
    """Gradient descent that needs no curvature: a step that fails is undone and shortened."""
    slope = jax.value_and_grad(lambda at: likelihood.smoothed_energy(forward(at)))

    def attempt(_: int, now: tuple) -> tuple:
        (x, energy, gradient), length = now
        moved = x - length * gradient
        trial = moved, *slope(moved)
        is_better = (trial[1] < energy) & all_finite(trial)
        kept = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), trial, now[0])
        return kept, length * jnp.where(is_better, 2, 0.25)

    energy, gradient = slope(x)
    length = _FIRST_SHARE * jnp.abs(energy) * reciprocal(squared_norm(gradient))
    return held(jax.lax.fori_loop(0, _DESCENTS, attempt, ((x, energy, gradient), length))[0][0])


class Nonlinear(Likelihood):
    """The likelihood of forward(x), for any smooth function written in JAX.

    `Nonlinear(Gaussian(y, blur), jnp.exp, start)` has y = blur(eˣ) + noise. Runs start a few steps
    downhill from `position`, and take their step sizes from the model linearised there. If it is
    not convex, results lie near that start.

    Args:
        likelihood: An `Observation` whose signal is the output of `forward`. If its loss is not
            smooth, as Poisson's, MAP estimates too use the smoothed one.
        forward: To give it `Unknown`s, make it a `jax.tree_util.Partial` or an Equinox module.
        position: A first x, real or complex.
        margin: How many times more curved f may become than it is there. Raise it if a run
            ends as `diverged`.
    """

    likelihood: Observation
    forward: _Forward
    position: Array
    margin: Scalar
    # The linearised map from x to the prediction, once its structure has been measured.
    _tangent: Operator | None

    def __init__(
        self,
        likelihood: Observation,
        forward: Callable[[Array], Array],
        position: ArrayLike,
        *,
        margin: float = 2.0,
    ):
        check_kind("likelihood", likelihood, Observation, "likelihoods.Gaussian(y)")
        start, function = as_number(position), as_pytree("forward", forward)
        self.likelihood, self.margin, self._tangent = likelihood, as_float(margin), None
        self.forward = _Forward(function, jnp.iscomplexobj(start), likelihood.is_complex)
        self.position = parts_of(start) if self.is_complex else start
        check_positive("margin", self.margin)
        output = at_starts(self.forward)(self.position)
        if output.shape != likelihood.shape or jnp.iscomplexobj(output):
            raise ValueError(
                f"forward gives {output.dtype} of shape {output.shape}, but the likelihood takes "
                f"real values of shape {likelihood.shape}; for complex ones, give it the operator "
                "Complex(Identity(shape))"
            )
        check_finite("forward(position)", output, "Start where the model is defined.")
        self.position = _downhill(
            at_starts(likelihood.with_starts()), at_starts(self.forward), self.position
        )

    @property
    def shape(self) -> Shape:
        return self.position.shape

    @property
    def is_complex(self) -> bool:
        return self.forward.takes_complex

    def energy(self, x: Array) -> Scalar:
        return self.likelihood.smoothed_energy(self.forward(x))

    def curvature(self) -> Gram:
        bound = self._linearised().curvature()
        return (bound + Gram(_LEAKED * bound.largest)).scaled(self.margin, exact=False)

    def _linearised(self) -> Observation:
        tangent = Composition(self.likelihood.operator, _Tangent(self.forward, self.position))
        return replace(self.likelihood, operator=self._tangent or tangent)

    def log_normaliser(self) -> Scalar:
        return self.likelihood.log_normaliser()

    def initial_position(self) -> Array:
        return self.position

    def with_starts(self) -> Self:
        return replace(self, likelihood=self.likelihood.with_starts())

    def with_measured_operators(self, measure: Measure) -> Self:
        if find_unknowns((self.forward, self.likelihood.operator)):
            return self
        return replace(self, _tangent=self._linearised().with_measured_operators(measure).operator)
