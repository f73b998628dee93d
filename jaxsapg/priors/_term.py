"""Terms φ(Lx), and the proximal map of their sum."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import add_scaled, held, shapes_in, squared_norm, total
from jaxsapg._core.checks import check_kind
from jaxsapg._core.printing import Printed
from jaxsapg.operators import Basis, Complex, Gram, Identity, Operator
from jaxsapg.priors._infimal import InfimalConvolution
from jaxsapg.priors._penalties import Field, Penalty, SmoothPenalty, Square

# Short runs, as inside a sampler, are unrolled: the zero start then costs nothing.
_LONGEST_UNROLLED = 3
_PENALTY_PER_STEP = 8.0


class Term(Printed):
    """One term φ(Lx) of a prior's energy: a penalty behind an operator.

    Attributes:
        penalty: φ.
        operator: L.
    """

    penalty: Penalty
    operator: Operator

    @property
    def is_smooth(self) -> bool:
        """Whether φ is a `SmoothPenalty`, as `grad` and `curvature` need."""
        return isinstance(self.penalty, SmoothPenalty)

    @property
    def is_box(self) -> bool:
        """Whether it holds each entry of x between two bounds."""
        is_entrywise = isinstance(self.operator, Identity) and self.penalty.is_constraint
        return is_entrywise and self.penalty.inset(jnp.zeros(())) is not None

    def value(self, x: Array) -> Scalar:
        """φ(Lx)."""
        return self.penalty.value(self.operator(x))

    def grad(self, x: Array) -> Array:
        """Lᵀ∇φ(Lx)."""
        assert isinstance(self.penalty, SmoothPenalty)
        return self.operator.adjoint(self.penalty.grad(self.operator(x)))

    def curvature(self) -> Gram:
        """An upper bound on the Hessian in x."""
        return self.operator.pull_back(self.factors()[1])

    def factors(self) -> tuple[Operator, Gram]:
        """L and W, for which that bound is LᵀWL."""
        assert isinstance(self.penalty, SmoothPenalty)
        bound = self.penalty.curvature()
        check_kind("a penalty's curvature", bound, Gram, "Gram(2.0, exact=False)")
        return self.operator, bound

    def prox(self, x: Array, step: Scalar, iterations: int = 100) -> Array:
        """argminᵤ φ(Lu) + ‖u − x‖² / (2·step): exact if L is orthogonal, and else iterated."""
        return proximal_point((self,), x, step, iterations)

    def on_parts(self) -> "Term":
        """The same of a complex x, as a function of its two parts along a first axis."""
        if self.operator.is_complex:
            raise ValueError("give a prior its operator as for a real signal, without `Complex`")
        ndim = len(shapes_in(self.operator.output_shape)[0])
        return Term(self.penalty.on_parts(ndim), Complex(self.operator).on_parts)

    def in_basis(self, basis: Basis) -> Penalty | None:
        """φ(Lx) as a function of the coordinates of x, where that needs no transform of them."""
        square = self.penalty
        if type(square) is not Square or square.weight.ndim or type(self.operator) is not Identity:
            return None
        return Square(square.weight, basis.analyse(jnp.full(self.operator.shape, square.centre)))

    def enveloped(self, width: Scalar, iterations: int) -> "Term":
        """The smooth term minᵤ φ(Lu) + ‖u − x‖² / (2·width), through `prox`."""
        return Term(_Envelope(self, width, iterations), Identity(self.operator.shape))


class _Envelope(SmoothPenalty):
    term: Term
    width: Scalar
    iterations: int = eqx.field(static=True)

    def value(self, u: Array) -> Scalar:
        nearest = held(self.term.prox(u, self.width, self.iterations))
        size = self.term.penalty.monitored(self.term.operator(nearest))
        return size + squared_norm(u - nearest) / (2 * self.width)

    def monitored(self, u: Array) -> Scalar:
        """The score uses the energy without its envelope, as published."""
        penalty, operator = self.term.penalty, self.term.operator
        if not isinstance(penalty, InfimalConvolution):
            return penalty.monitored(operator(u))
        # This energy is itself a minimum, so it is read off the proximal map's own solution.
        nearest, (dual,) = primal_dual((held(self.term),), u, held(self.width), self.iterations)
        return penalty.value_with(operator(nearest), dual.hidden)

    def grad(self, u: Array) -> Array:
        return (u - self.term.prox(u, self.width, self.iterations)) / self.width

    def curvature(self) -> Gram:
        return Gram(1 / self.width, exact=False)


def proximal_point(terms: tuple[Term, ...], x: Array, step: Scalar, iterations: int) -> Array:
    """argminᵤ Σ φ(Lu) + ‖u − x‖² / (2·step)."""
    if not terms:
        return x
    if len(terms) == 1 and terms[0].operator.is_orthogonal:
        operator = terms[0].operator
        return operator.adjoint(terms[0].penalty.prox(operator(x), step))
    if any(isinstance(term.penalty, InfimalConvolution) for term in terms):
        return primal_dual(terms, x, step, iterations)[0]
    return _dual_ascent(terms, x, step, iterations)


def primal_dual(
    terms: tuple[Term, ...], x: Array, step: Scalar, iterations: int
) -> tuple[Array, list[Any]]:
    """The proximal point and each term's dual state, by the method of Chambolle and Pock."""
    norm = total(term.operator.gram().largest for term in terms)
    rho = _PENALTY_PER_STEP / (step * norm)

    def iterate(_: int, state: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
        u, duals = state
        pairs = list(zip(terms, duals, strict=True))
        pull = total(term.operator.adjoint(term.penalty.multiplier(dual)) for term, dual in pairs)
        move = ((x - u) / step - pull) / (1 / step + rho * norm)
        return u + move, [t.penalty.dual_step(d, t.operator(u + 2 * move), rho) for t, d in pairs]

    start = [term.penalty.dual_start(term.operator(x)) for term in terms]
    return jax.lax.fori_loop(0, iterations, iterate, (x, start))


def _dual_ascent(terms: tuple[Term, ...], x: Array, step: Scalar, iterations: int) -> Array:
    rate = 1 / (step * total(term.operator.gram().largest for term in terms))

    def primal(duals: list[Field]) -> Array:
        return x - step * total(t.operator.adjoint(p) for t, p in zip(terms, duals, strict=True))

    def ascend(duals: list[Field]) -> list[Field]:
        u = primal(duals)
        return [
            term.penalty.dual_step(p, term.operator(u), rate)
            for term, p in zip(terms, duals, strict=True)
        ]

    duals = [term.penalty.envelope_grad(term.operator(x), rate) for term in terms]
    if iterations <= _LONGEST_UNROLLED:
        for _ in range(iterations - 1):
            duals = ascend(duals)
        return primal(duals)

    def accelerated(k: Array, pair: tuple[list[Field], list[Field]]) -> tuple[list, list]:
        now, before = pair
        momentum = jnp.asarray((k - 1) / (k + 2), float)
        return ascend(add_scaled(now, momentum, add_scaled(now, -1, before))), now

    return primal(jax.lax.fori_loop(1, iterations, accelerated, (duals, duals))[0])
