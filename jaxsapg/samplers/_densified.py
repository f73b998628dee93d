"""Which dense kernel stands in for the default sampler."""

from typing import Any

from jaxtyping import Array

from jaxsapg._core.arrays import as_float
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.unknown import at_starts
from jaxsapg._core.whitening import Whitening
from jaxsapg.models import Model, traits_of
from jaxsapg.samplers._base import Sampler
from jaxsapg.samplers._billiard import Billiard
from jaxsapg.samplers._dense import DenseLangevin, Smoothed
from jaxsapg.samplers._exact import Exact
from jaxsapg.samplers._smoothing import Smoothing

# Near the rate at which Hamiltonian Monte Carlo is most efficient.
_ACCEPTANCE = 0.7


def densified(plain: Any, model: Model, position: Array | None) -> tuple[Sampler, Model]:
    """For a `preconditioned` sampler: the kernel, and the model to run it on."""
    traits = traits_of(model)
    if traits.rows is None:
        raise ValueError(
            f"a {type(model.likelihood).__name__} likelihood has no `curvature_factors`, so it "
            "cannot be treated as dense; leave `condition` out"
        )
    if traits.has_unknown_operator and not traits.is_gaussian:
        raise ValueError(
            "only a Gaussian model can be treated as dense while an operator has unknowns; leave "
            "`condition` out"
        )
    if traits.has_corners:
        model = model.conditioned(position)  # their knee is set from the data's least curvature
    whitening = _whitening(model, plain.smoothing, position)
    parts = {"smoothing": plain.smoothing, "whitening": whitening, "plain": plain}
    if traits.is_gaussian:
        return Exact(**parts, is_diagonal=traits.is_scaled), model
    if traits.is_bounded:
        return Billiard(**parts, target_acceptance=as_float(_ACCEPTANCE)), model
    return DenseLangevin(**parts, factor=plain.factor, corrected=plain.corrected), model


@filter_jit
def _whitening(model: Model, smoothing: Smoothing, position: Array | None) -> Whitening:
    known = at_starts(model.with_starts(model.start(position)))
    return Whitening(Smoothed(known, smoothing).sides, model.shape)
