"""The findings about an instrument's result."""

import numpy as np

from jaxsapg._core.status import Status
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect import FEWEST_VALUES
from jaxsapg.restoration._instrument._setup import Setup
from jaxsapg.restoration._judge import (
    EXCESS_LEVEL,
    OUTLIER_SIGMAS,
    check_not_diverged,
    poor_denoiser,
)
from jaxsapg.restoration._run import Restored

# A misfit is named once it makes up most of the residual. A scene takes up the smooth part of the
# noise, so in a good residual neighbours share nothing, or are opposed.
_MOST_SHARE = 0.5


def judge(setup: Setup, out: Restored) -> list[Finding]:
    details, data = out.details, setup.data
    fits = {"sigma": details.level_fit, "theta": details.parameters}
    endings = [details.status, details.std_status, *(fit.status for fit in fits.values() if fit)]
    check_not_diverged(endings, out.image, data.options.prior)
    findings = [*_misfits(setup, details.misfit), *poor_denoiser(details.parameters)]
    for name, fit in fits.items():
        if fit and fit.status != Status.converged:
            names = " and ".join(fit.learned) if name == "sigma" else name
            code = "at_limit" if fit.status == Status.on_bound else "unsettled"
            findings.append(finding("noise_unseen") if names == "sigma" else finding(code, names))
    findings += [finding("unsolved")] * bool(details.status != Status.converged)
    findings += [finding("few_samples")] * bool(details.std_status != Status.converged)
    if data.count < FEWEST_VALUES and not data.options.has_sigma:
        findings.append(finding("few_pixels", data.count))
    return findings


def _misfits(setup: Setup, misfit: np.ndarray) -> list[Finding]:
    data = setup.data
    if data.count < FEWEST_VALUES:
        return []
    level = float(data.rms(misfit))

    def correlation(axis: int) -> float:
        values, seen = (np.moveaxis(each, axis, 0) for each in (misfit, data.observed))
        pairs = seen[1:] & seen[:-1]
        if pairs.sum() < FEWEST_VALUES:
            return 0.0
        one, other = values[1:][pairs], values[:-1][pairs]
        return np.vdot(one, other).real / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-30)

    # The views of a sinogram share the offsets of its detectors, which do little harm.
    if (shared := max(map(correlation, range(misfit.ndim - data.is_tomography)))) > _MOST_SHARE:
        return [finding("operator_misfit", shared)]
    if level > EXCESS_LEVEL and (data.options.has_sigma or data.options.theta):
        return [finding("data_misfit", level)]
    squares = abs(misfit[data.observed]) ** 2
    is_far = squares > OUTLIER_SIGMAS**2
    is_dominant = squares[is_far].sum() > _MOST_SHARE * squares.sum()
    return [finding("bad_measurements", is_far.sum())] * bool(is_dominant)
