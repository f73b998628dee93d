"""Choosing how to precondition a model, from its shapes and the kinds of its parts alone."""

import math
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxsapg._core.checks import check_choice
from jaxsapg._core.compiling import brief_jit
from jaxsapg._core.unknown import at_starts, find_unknowns, is_unknown
from jaxsapg.likelihoods import Observation
from jaxsapg.models._conditioning import survey
from jaxsapg.operators import Basis, Matrix, Operator
from jaxsapg.priors import Quadratic

Purpose = Literal["sampling", "solving", "tiny"]
Preconditioner = Literal["dense", "tabulated", "probed"]
Condition = bool | Preconditioner
# Entries of x up to which matrices are factorised: at next to no cost; in a second or two; and
# for want of any other structure, in a quarter of a minute.
_TINY, _SMALL, _MODEST = 512, 1024, 2560
_MOST_IN_TINY_MATRIX, _MOST_IN_MATRIX = 2**22, 2**26


class Traits(NamedTuple):
    """What decides whether and how a model is treated as a dense problem."""

    # The rows of the root of its curvature; None if the likelihood cannot give that root.
    rows: int | None
    # Whether an operator is a matrix or has no basis; and whether the parts' bases differ.
    is_blank: bool
    is_mixed: bool
    # Whether the prior's curvature is alike in all directions, so that the data's basis suits it.
    has_even_prior: bool
    has_gaussian_noise: bool
    is_gaussian: bool
    is_bounded: bool
    # Whether a penalty has a corner or a wall in x itself, or in orthonormal coefficients.
    has_corners: bool
    # Whether any penalty other than a constraint has a corner.
    is_rough: bool
    has_unknown_operator: bool
    # Whether the unknowns change each of the two curvatures only by a factor.
    is_scaled: bool


def check_condition(condition: Condition) -> None:
    """Raise unless it is True, False or the name of a preconditioner."""
    if not isinstance(condition, bool | np.bool_):
        check_choice("condition, unless True or False,", condition, get_args(Preconditioner))


def has_unknown_operator(tree: Any) -> bool:
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Operator))
    return bool(find_unknowns([node for node in nodes if isinstance(node, Operator)]))


@brief_jit
def traits_of(model: Any) -> Traits:
    """Nothing that is computed here is returned, so none of it is compiled."""
    known = at_starts(model.with_starts(jnp.ones(model.shape)) if model.unknowns else model)
    data, terms = known.likelihood.curvature_factors(), known.terms()
    free = [term for term in terms if not term.is_box]
    priors = [term.curvature() if term.is_smooth else term.operator.gram() for term in free]
    grams = [*(operator.pull_back(weights) for operator, weights in data or ()), *priors]
    bases = [gram.basis for gram in grams if not gram.is_scalar] or [Basis()]
    operators = [operator for operator, _ in data or ()] + [term.operator for term in free]
    nodes = jax.tree.leaves(operators, lambda node: isinstance(node, Matrix))
    images = jax.tree.leaves([operator(jnp.zeros(model.shape)) for operator in operators])
    has_gaussian_noise = data is not None and all(weights.exact for _, weights in data)
    return Traits(
        None if data is None else sum(image.size for image in images),
        survey(known.likelihood).is_blank
        or any(isinstance(node, Matrix) and node.shape == node.matrix.shape[1:] for node in nodes)
        or any(not (own := term.operator.gram()).exact and own.is_scalar for term in free),
        not all(gram.is_diagonal_in(bases[0]) for gram in grams),
        all(gram.is_scalar and gram.exact for gram in priors),
        has_gaussian_noise,
        has_gaussian_noise and all(t.is_smooth and t.factors()[1].exact for t in terms),
        len(free) < len(terms),
        any(not term.is_smooth and term.operator.is_orthogonal for term in terms),
        any(not term.is_smooth and not term.penalty.is_constraint for term in terms),
        has_unknown_operator(model),
        _is_scaled(model, data),
    )


def _is_scaled(model: Any, data: Any) -> bool:
    likelihood, prior = model.likelihood, model.prior
    has_one_level = isinstance(likelihood, Observation) and data and data[0][1].is_scalar
    has_one_weight = isinstance(prior, Quadratic) and not is_unknown(prior.weights)
    return bool(
        not has_unknown_operator(model)
        and (has_one_level or not find_unknowns(likelihood))
        and (has_one_weight or not find_unknowns(prior))
    )


def suits_dense(model: Any, purpose: Purpose) -> bool:
    """Whether the whole curvature is worth its d³ operations once, and d² at each step."""
    size = math.prod(model.shape)
    if size > _MODEST or purpose == "tiny":
        return False
    found, own = traits_of(model), survey(model.likelihood)
    is_irregular = found.is_blank or own.is_loose
    if found.rows is None or found.rows * size > _MOST_IN_MATRIX or own.is_measured:
        return False
    if purpose == "solving":
        # Where one basis is exact for all parts, ADMM lacks only a good penalty for a bound.
        gains = own.is_loose or found.is_mixed or (found.is_bounded and size <= _TINY)
        is_wanted = is_irregular and found.has_gaussian_noise and gains
        return is_wanted and size <= (_MODEST if found.is_blank else _SMALL)
    if found.is_gaussian and (found.is_scaled or size <= _SMALL):
        return (is_irregular or found.is_mixed) and (found.is_blank or size <= _SMALL)
    if found.has_unknown_operator:
        return False
    if found.is_bounded:
        return is_irregular and size <= _TINY  # each step takes d³ operations
    if found.has_even_prior:
        return False
    return size <= (
        _MODEST if found.is_blank else _SMALL if is_irregular else _TINY * found.is_mixed
    )


def for_operators(model: Any, purpose: Purpose) -> Preconditioner | None:
    """How to measure the likelihood's operators; None if they need it not, or are not to be."""
    found, size = survey(model.likelihood), math.prod(model.shape)

    def fits(entries: int, in_matrix: int) -> bool:
        is_one = isinstance(model.likelihood, Observation)
        return is_one and size <= entries and size * model.likelihood.y.size <= in_matrix

    if not found.is_loose or found.is_measured:
        return None
    if purpose == "tiny":
        return "tabulated" if fits(_TINY, _MOST_IN_TINY_MATRIX) else None
    is_small = fits(_MODEST if found.is_blank else _SMALL, _MOST_IN_MATRIX)
    return "tabulated" if is_small and purpose == "sampling" else "probed"
