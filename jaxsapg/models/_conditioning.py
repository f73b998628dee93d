"""Finding structure for operators that have none, once before a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsapg._core.arrays import Shape, held, reciprocal, total
from jaxsapg._core.compiling import brief_jit, filter_jit
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.likelihoods import Likelihood
from jaxsapg.operators import Basis, Composition, Diagonal, Gram, Operator, Probed, Tabulated
from jaxsapg.priors import Prior


class Survey(NamedTuple):
    """Whether any operator has only a bound for `gram`, or no basis; and if all were measured."""

    is_loose: bool
    is_blank: bool
    is_measured: bool


@brief_jit
def survey(likelihood: Likelihood) -> Survey:
    grams, innermost = [], []

    def note(operator: Operator, weights: Array | None) -> Operator:
        grams.append(_loose_gram(operator, weights))
        innermost.append(Composition(operator).factors[-1])
        return operator

    likelihood.with_measured_operators(note)
    loose = [gram for gram in grams if gram is not None]
    is_blank = any(gram.is_diagonal_in(Basis()) for gram in loose)
    is_measured = bool(innermost) and all(isinstance(a, Probed | Tabulated) for a in innermost)
    return Survey(bool(loose), is_blank, is_measured)


def _weighted(operator: Operator, weights: Array | None) -> Operator:
    if weights is None:
        return operator
    return Diagonal(jnp.sqrt(weights), operator.output_shape) @ operator


def _rebuilt(wrap: Callable[..., Operator], operator: Operator, weights: Array | None) -> Operator:
    """The same map, as W^(−1/2)·wrap(W^(1/2)·A)."""
    inverse = None if weights is None else reciprocal(held(weights))
    return _weighted(wrap(_weighted(operator, held(weights))), inverse)


def _loose_gram(operator: Operator, weights: Array | None) -> Gram | None:
    """Without its values. None if it is exact, or if the operator is not known."""
    if find_unknowns(operator):
        return None
    gram = jax.eval_shape(lambda: _weighted(operator, weights).gram())
    return None if gram.exact else gram


def _prior_bound(prior: Prior, shape: Shape) -> Gram:
    """The curvature of the smooth terms, and of the others rounded on their own scale."""
    bounds = [Gram(0.0)]
    for term in prior.terms(shape):
        if term.is_smooth:
            bounds.append(term.curvature())
        elif (stiffness := term.penalty.stiffness()) is not None:
            bounds.append(term.operator.pull_back(Gram(stiffness, exact=False)))
    return total(bounds)


@filter_jit
def tabulated(likelihood: Any, *, is_weighted: bool) -> Likelihood:
    def measure(operator: Operator, weights: Array | None) -> Operator:
        if not is_weighted:
            weights = jax.tree.map(lambda mask: mask.astype(float), likelihood.observed)
        if _loose_gram(operator, weights) is None:
            return operator
        return _rebuilt(Tabulated, operator, weights)

    return likelihood.with_measured_operators(measure)


@filter_jit
def probed(likelihood: Likelihood, prior: Prior, is_weighted: Array) -> Likelihood:
    """ADMM splits the data off, and then needs AᵀA with its mask but without its weights."""
    bound = _prior_bound(held(prior), likelihood.shape)
    basis = None if bound.is_diagonal_in(Basis()) else bound.basis

    def measure(operator: Operator, weights: Array | None) -> Operator:
        if weights is not None:
            weights = jnp.where(is_weighted, weights, weights > 0)
        if (own := _loose_gram(operator, weights)) is None:
            return operator
        if not Probed.keeps(own, basis):
            return _rebuilt(lambda whole: Probed(whole, basis), operator, weights)
        return operator if _loose_gram(operator, None) is None else Probed(operator, basis)

    return likelihood.with_measured_operators(measure)
