"""The pure run of an instrument's plan."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.host import on_host, xp
from jaxsapg._core.status import Status
from jaxsapg.restoration._instrument._level import fitted_level
from jaxsapg.restoration._instrument._setup import Setup
from jaxsapg.restoration._methods import Parameters
from jaxsapg.restoration._run import Restored, has_converged, solved


class Rescaling(NamedTuple):
    """From a method's scene to the caller's."""

    scale: Any
    is_complex: bool

    def __call__(self, x: Any, *, is_spread: bool = False) -> Any:
        values = xp.asarray(on_host(x), float) * self.scale
        if not self.is_complex:
            return values
        return xp.hypot(*values) if is_spread else values[0] + 1j * values[1]


class Details(NamedTuple):
    """What judging and reporting need, beside the result itself."""

    level_fit: Parameters | None
    parameters: Parameters
    status: Status
    std_status: Status
    # The residual, whitened and over σ.
    misfit: Any
    offsets: Any


def run(setup: Setup, key: PRNGKeyArray, y: Any) -> Restored:
    data, sigma, fit = setup.data, setup.sigma, setup.fit
    if y is not data.y:
        data = data.of(y)
        if not data.stated_sigma:
            sigma, fit = fitted_level(key, setup, data)
    whitening = setup.form.whitening(data)
    problem = setup.posed(data, sigma, whitening)
    parameters, estimate, std, std_status = solved(key, data.options, problem)

    back, unit = Rescaling(problem.scale, problem.hints.is_complex), data.rms(data.y)
    prediction = on_host(problem.predicted((estimate.scene + estimate.unshown).astype(np.float32)))
    left = (problem.y - prediction) * data.observed
    residual, offsets = left, None
    if whitening is not None:
        residual = on_host(whitening.undone(left))
        offsets = on_host(whitening.offsets(residual))
    if offsets is not None:
        residual, offsets = (residual - offsets[..., None]) * data.observed, offsets * unit
    image, std = back(estimate.scene), None if std is None else back(std, is_spread=True)
    return Restored(
        image=image,
        theta=xp.asarray(parameters.theta, float)[()],
        sigma=xp.asarray(sigma, float)[()],
        converged=has_converged(image, std, [fit, parameters, estimate]),
        std=std,
        residual=residual * unit,
        outliers=None,
        details=Details(fit, parameters, estimate.status, std_status, left / problem.std, offsets),
        sources=None if estimate.background is None else image - back(estimate.background),
    )
