"""The level of an instrument's noise, by marginal likelihood under total variation."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsapg import noise
from jaxsapg._core.host import scalar, xp
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import Unknown
from jaxsapg.estimation import Settled
from jaxsapg.likelihoods import Gaussian
from jaxsapg.models import has_unknown_operator
from jaxsapg.restoration._instrument._data import Data
from jaxsapg.restoration._instrument._setup import Setup
from jaxsapg.restoration._methods import TOTAL_VARIATION, Parameters, precision

# Of the data's size. In less noise a chain in single precision hardly moves.
_LEAST_NOISE = 2e-4
# The flattest patches give σ to about this, over the root of the number of values.
_DOUBT = 2.0
# Of σ. The result does not notice so much.
_TOLERANCE = 0.03
# A σ that has not settled by then is creeping towards the patches' level, and is near enough.
# Without patches it is creeping towards 0.
_STEPS_ABOVE_A_BOUND, _STEPS = 600, 2000


def fitted_level(key: PRNGKeyArray, setup: Setup, data: Data) -> tuple[Any, Parameters]:
    """σ, and the fit, which has any unknowns of the operator too.

    Where a scene can explain all of the data, the likelihood is greatest for no noise at all. So
    what the patches of picture-like data show is a lower bound.
    """
    unit, stated, detector = data.rms(data.y), data.stated_sigma, setup.form.detector
    least = _LEAST_NOISE * unit
    if detector is not None:
        surely = max(1 - _DOUBT / data.count**0.5, 0)
        least = xp.maximum(least, surely * detector.sigma * _change(setup, data, detector))
    problem = setup.posed(data, stated or least, None)
    sigma = problem.std if stated else Unknown(lower=problem.std)
    likelihood = Gaussian(problem.y, problem.masked_operator, sigma)
    options: dict[str, Any] = {}
    is_known = not has_unknown_operator(likelihood)
    is_bounded = is_known and detector is not None
    if is_known:
        stop = Settled(precision(problem, _TOLERANCE), min_steps=30, confirm=False)
        options = {"stop": stop, "max_steps": _STEPS_ABOVE_A_BOUND if is_bounded else _STEPS}
    fit = TOTAL_VARIATION.sapg(key, problem, likelihood, **options)
    found = stated or scalar(fit.learned["sigma"] * unit)
    # σ may rest on its bound, but an unknown of the operator may not.
    may_rest = is_known | ((not stated) & (found < (1 + _TOLERANCE) * least))
    is_fine = may_rest & (fit.status == Status.on_bound)
    is_fine |= is_bounded & (fit.status == Status.max_steps)
    return found, fit._replace(status=Status.where(is_fine, Status.converged, fit.status))


def _change(setup: Setup, data: Data, detector: noise.Detector) -> Any:
    """Of the noise in the patches, from the data that were planned for."""
    if data.y is setup.data.y:
        return 1.0
    now, planned = (
        noise.level(each.y, detector, mask=data.observed) for each in (data, setup.data)
    )
    return now / planned
