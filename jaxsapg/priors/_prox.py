"""The proximal map of a sum of terms."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import add_scaled, scaled, total
from jaxsapg.priors._infimal import InfimalConvolution
from jaxsapg.priors._penalties import Field, Term

# Short runs, as inside a sampler, are unrolled: the zero start then costs nothing.
_LONGEST_UNROLLED = 3
_PENALTY_PER_STEP = 8.0


def has_closed_form(terms: tuple[Term, ...]) -> bool:
    return len(terms) == 1 and terms[0].operator._orthogonal


def proximal_point(terms: tuple[Term, ...], x: Array, step: Scalar, iterations: int) -> Array:
    """argminᵤ Σ φ(Lu) + ‖u − x‖² / (2·step)."""
    if not terms:
        return x
    if has_closed_form(terms):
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
            term.penalty.dual_prox(add_scaled(p, rate, term.operator(u)), rate)
            for term, p in zip(terms, duals, strict=True)
        ]

    duals = [term.penalty.dual_prox(scaled(rate, term.operator(x)), rate) for term in terms]
    if iterations <= _LONGEST_UNROLLED:
        for _ in range(iterations - 1):
            duals = ascend(duals)
        return primal(duals)

    def accelerated(k: Array, pair: tuple[list[Field], list[Field]]) -> tuple[list, list]:
        now, before = pair
        momentum = jnp.asarray((k - 1) / (k + 2), float)
        return ascend(add_scaled(now, momentum, add_scaled(now, -1, before))), now

    return primal(jax.lax.fori_loop(1, iterations, accelerated, (duals, duals))[0])
