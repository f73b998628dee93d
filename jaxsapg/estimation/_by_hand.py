"""The score and the information at one sample, for a loop that you assemble yourself."""

from __future__ import annotations

from collections.abc import Mapping

from jaxtyping import ArrayLike

from jaxsapg._core.arrays import as_float, scaled
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import fill, find_unknowns
from jaxsapg.estimation._coordinates import Named
from jaxsapg.estimation._information import Information
from jaxsapg.estimation._normalisers import ClosedForm, has_closed_form
from jaxsapg.estimation._score import Chains, Score
from jaxsapg.models import Model
from jaxsapg.samplers import Sampler, State


def score(model: Model, params: Mapping[str, ArrayLike], sampler: Sampler, state: State) -> Named:
    """The gradient of log p(x, y | unknowns) at a chain's sample; its mean is ∇ log p(y).

    It is taken on each unknown's own scale: for a weight, in log θ. It includes the sampler's
    smoothing and its `score_correction`.

    Args:
        model: With its unknowns, and a prior whose log Z has a closed form. For others use `sapg`.
        params: A value for each unknown, in its own units.
        sampler: The kernel that made the sample.
        state: Its state.
    """
    at = _score_at(model, params, sampler, state)
    return scaled(-1, at.gradient(at.coordinates.start(), Chains(state, None)))


def information(
    model: Model, params: Mapping[str, ArrayLike], sampler: Sampler, state: State
) -> Named:
    """The curvature of −log p(x, y) in each unknown: what to divide the `score` by.

    It is d/α for the logarithm of a weight, and 2n for that of σ with n measurements. For other
    unknowns it is measured at the sample, by ten products with the Hessian. The arguments are
    those of `score`.
    """
    return Information.start(_score_at(model, params, sampler, state), Chains(state, None)).values


def _score_at(
    model: Model, params: Mapping[str, ArrayLike], sampler: Sampler, state: State
) -> Score:
    if set(params) != set(model.unknowns):
        raise ValueError(
            f"params names {sorted(params)}, but the model's unknowns are {model.unknowns}; pass "
            "the model as it was before `given`, and a value for each"
        )
    starts = {
        name: replace(unknown, initial=as_float(params[name]), lower=None, upper=None)
        for name, unknown in find_unknowns(model).items()
    }
    started = fill(model, starts).with_starts(state.position)
    if not has_closed_form(started):
        raise ValueError(
            "this prior's log Z has no closed form, so its score needs a second chain; "
            "`estimation.sapg` runs one"
        )
    return Score(started, sampler, ClosedForm(), {})
