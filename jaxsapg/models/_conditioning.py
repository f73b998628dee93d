"""Finding structure for operators that have none, once before a run."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import Shape, concrete, held, reciprocal, total
from jaxsapg._core.eigenvalues import slowest_rate
from jaxsapg._core.modules import Wrapped
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.likelihoods import Likelihood, Observation
from jaxsapg.operators import Basis, Composition, Diagonal, Gram, Operator, Probed, Tabulated
from jaxsapg.priors import Prior

Purpose = Literal["sampling", "solving", "tiny"]
# Entries of x up to which an SVD is made: at next to no cost; in a second; for want of any other
# structure, in a few; and for a problem that is seen to need it.
_TINY, _SMALL, _MODEST, _LARGEST = 512, 1024, 2560, 4096
_MOST_IN_TINY_MATRIX, _MOST_IN_MATRIX = 2**22, 2**26
# Below these rates the default number of steps is too few, even with momentum.
_SLOW = {"sampling": 5e-4, "solving": 3e-5}
# A run costs as much as the SVD's d³ if it has this many times 1/√rate gradients' operations.
_GRADIENTS = {"sampling": 700, "solving": 7}


class Survey(NamedTuple):
    """Whether any operator has only a bound for `gram`, or no basis; and if all were measured."""

    is_loose: bool
    is_blank: bool
    is_measured: bool


@eqx.filter_jit
def survey(likelihood: Likelihood) -> Survey:
    grams, innermost = [], []

    def note(operator: Operator, weights: Array | None) -> Operator:
        grams.append(_loose_gram(operator, weights))
        innermost.append(Composition(operator).factors[-1])
        return operator

    likelihood.with_measured_operators(note)
    loose = [gram for gram in grams if gram is not None]
    is_blank = any(gram.is_diagonal_in(Basis()) for gram in loose)
    return Survey(bool(loose), is_blank, all(isinstance(a, Probed | Tabulated) for a in innermost))


def conditioned(
    likelihood: Likelihood, prior: Prior, x: Array | None, purpose: Purpose
) -> Likelihood:
    """For a loose likelihood, and a prior that has no unknowns. x is the start, if one is given."""
    found, is_sampled = survey(likelihood), purpose == "sampling"
    is_tiny = _fits(likelihood, _TINY, _MOST_IN_TINY_MATRIX)
    if found.is_measured or (purpose == "tiny" and not is_tiny):
        return likelihood
    if is_tiny and purpose != "solving":
        return _tabulated(likelihood, is_weighted=is_sampled)
    fitted = _probed(likelihood, held(prior), jnp.asarray(is_sampled))
    if not _fits(likelihood, _LARGEST, _MOST_IN_MATRIX):
        return fitted
    is_slow = _is_seen_to_be_slow(fitted, prior, x, purpose)
    if is_slow is None:
        most = _MODEST if found.is_blank else _SMALL
        is_slow = is_sampled and _fits(likelihood, most, _MOST_IN_MATRIX)
    return _tabulated(likelihood) if is_slow else fitted


def _is_seen_to_be_slow(
    fitted: Any, prior: Prior, x: Array | None, purpose: Purpose
) -> bool | None:
    """None under a transformation, and for an unknown noise level, whose start may be far off."""
    arrays = jax.tree.leaves((fitted, prior, x))
    if find_unknowns(fitted) or any(concrete(array) is None for array in arrays):
        return None
    break_even = _GRADIENTS[purpose] * _operations(fitted.operator) / math.prod(fitted.shape) ** 3
    limit = min(max(_SLOW[purpose], break_even**2), 0.25)
    rate = concrete(_rate(fitted, prior, x, jnp.asarray(4 / math.sqrt(limit))))
    return None if rate is None else bool(rate < limit)


def _fits(likelihood: Likelihood, entries: int, in_matrix: int) -> bool:
    size = math.prod(likelihood.shape)
    is_small = isinstance(likelihood, Observation) and size * likelihood.y.size <= in_matrix
    return is_small and size <= entries


def _operations(operator: Operator) -> float:
    """In one product with AᵀA, by XLA's count, which takes the body of a loop once."""
    lowered = _normal_product.lower(Wrapped(operator), jnp.zeros(operator.shape))
    return (lowered.cost_analysis() or {}).get("flops", 0.0)


@jax.jit
def _normal_product(operator: Wrapped, x: Array) -> Array:
    return operator.unwrapped().adjoint(operator(x))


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


@eqx.filter_jit
def _tabulated(likelihood: Any, *, is_weighted: bool = True) -> Likelihood:
    def measure(operator: Operator, weights: Array | None) -> Operator:
        if not is_weighted:
            weights = jax.tree.map(lambda mask: mask.astype(float), likelihood.observed)
        if _loose_gram(operator, weights) is None:
            return operator
        return _rebuilt(Tabulated, operator, weights)

    return likelihood.with_measured_operators(measure)


@eqx.filter_jit
def _probed(likelihood: Likelihood, prior: Prior, is_weighted: Array) -> Likelihood:
    """ADMM splits the data off, and then needs AᵀA with its mask but without its weights."""
    bound = _prior_bound(prior, likelihood.shape)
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


@eqx.filter_jit
def _rate(likelihood: Likelihood, prior: Prior, x: Array | None, most_steps: Array) -> Scalar:
    bound = _prior_bound(prior, likelihood.shape)
    metric = likelihood.curvature() + bound
    return slowest_rate(
        lambda at: likelihood.grad(at) + bound.times(at),
        likelihood.initial_position() if x is None else x,
        lambda vector: metric.times(vector, reciprocal),
        most_steps,
    )
