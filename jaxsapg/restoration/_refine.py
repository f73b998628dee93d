"""Moving θ to where the estimated error of the MAP estimate is least.

Stein's estimate of ‖W(Ax̂ − Ax)‖² is, up to a constant, ‖W(y − Ax̂)‖² + 2·E⟨Wn, W·(∂Ax̂/∂y)·n⟩ for
the detector's noise n, with all its correlations. W undoes part of the blur, which brings that
nearer to the error of x̂ itself.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxsapg._core.arrays import inner
from jaxsapg._core.modules import replace
from jaxsapg.likelihoods import Observation
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._noise_models import NoiseModel

# The size of the step along n that stands in for the derivative, in units of the noise.
_NUDGE = 0.2
# W² = 1 / (|Ĥ|² + this).
_DAMPING = 0.02
# Small images get several draws of n, up to this many values in all.
_PROBED_VALUES, _MOST_PROBES = 2**13, 8
# The flattest patches show less of a real detector's noise than there is, and too little costs more
# than too much. So its variance is raised by these shares: for photon noise, and for a camera's,
# which varies with hue, in proportion to the correlation of neighbours.
_PHOTON_CAUTION, _COLOUR_CAUTION = 0.1, 0.16
# In log θ. The risk has a narrower minimum where there is no blur.
_SHARP_STRIDE, _BLURRED_STRIDE, _REACH = 0.33, 0.5, math.log(400)


def least_risk(
    model_at: Callable[[float], Model],
    solve: Callable[[Model], Array],
    start: float,
    noise: NoiseModel,
    grid: Grid,
    seed: int,
) -> float | None:
    """The θ of the minimum nearest to `start`; None if there is none within a factor 400."""
    assert noise.detector is not None
    count = min(max(_PROBED_VALUES // grid.observed.values.size, 1), _MOST_PROBES)
    probes = [_probe(noise, grid, np.random.default_rng([seed, n])) for n in range(count)]
    stride = _SHARP_STRIDE if grid.observed.psf is None else _BLURRED_STRIDE

    @functools.cache
    def risk(strides: int) -> float:
        model = model_at(start * math.exp(stride * strides))
        likelihood, x = model.likelihood, solve(model)
        assert isinstance(likelihood, Observation)
        risks = []
        for probe in probes:
            nudged = replace(likelihood, y=jnp.asarray(np.asarray(likelihood.y) + _NUDGE * probe))
            nudged_x = solve(replace(model, likelihood=nudged))
            risks.append(_risk(likelihood, nudged.y, x, nudged_x))
        return float(np.mean(risks))

    direction = 1 if risk(1) < risk(0) else -1
    if direction < 0 and grid.observed.psf is not None and risk(-1) < risk(0):
        # Noise that was missed looks like detail worth keeping, and deblurring would amplify it.
        return start * math.exp(-stride * (noise.detector.spectrum is None))
    for here in range(0, direction * round(_REACH / stride), direction):
        if risk(here + direction) >= risk(here):
            before, middle, after = (risk(here + step) for step in (-1, 0, 1))
            vertex = (before - after) / (2 * (before - 2 * middle + after) or math.inf)
            return start * math.exp(stride * (here + vertex))
    return None


def _probe(noise: NoiseModel, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """A draw with the noise's covariance, in the model's units; 0 where the data cannot move."""
    image, detector = grid.observed, noise.detector
    assert detector is not None
    levels = noise.levels(image)
    if detector.counts_photons:
        # For counts, Stein's identity weights a photon less by the count and a photon more by
        # the mean. The derivative lies between the two.
        levels = np.sqrt((detector.std(image.y) ** 2 + levels**2) / 2)
    if image.psf is None:
        caution = (
            _PHOTON_CAUTION * detector.counts_photons,
            _COLOUR_CAUTION * detector.correlation() * (image.channel_axis is not None),
        )
        levels = levels * math.sqrt(1 + max(caution))
    probe = levels * detector.correlate(rng.integers(2, size=image.y.shape) * 2.0 - 1)
    for limit in (detector.lower, detector.upper):
        # A spectrum is measured on the data as they were recorded, so it allows for clipping.
        if limit is not None and detector.spectrum is None:
            probe[image.y == limit] = 0
    if image.mask is not None:
        probe *= image.mask
    return np.pad((probe / grid.units.scale).astype(np.float32), grid.padding)


@eqx.filter_jit
def _risk(likelihood: Observation, nudged_y: Array, x: Array, nudged_x: Array) -> Scalar:
    operator, blur = likelihood.operator, likelihood.operator.gram()

    def weighted(field: Array) -> Array:
        return Gram(1 / (blur.values + _DAMPING), blur.basis).times(field)

    residual = likelihood.masked(likelihood.y - operator(x))
    response = inner(likelihood.masked(operator(nudged_x - x)), weighted(nudged_y - likelihood.y))
    return inner(residual, weighted(residual)) + 2 * response / _NUDGE**2
