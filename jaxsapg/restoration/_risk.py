"""Estimating the error of restorations without the truth.

Stein's estimate of ‖W(Ax̂ − Ax)‖² is, up to a constant, ‖W(y − Ax̂)‖² + 2·E⟨Wn, W·(∂Ax̂/∂y)·n⟩ for
the detector's noise n, with all its correlations. W undoes part of the blur, which brings that
nearer to the error of x̂ itself.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsapg._core.arrays import inner
from jaxsapg._core.modules import replace
from jaxsapg._storage.programs import kept_jit
from jaxsapg.likelihoods import Observation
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


def nudges(
    noise: NoiseModel, grid: Grid, seed: int, residual: np.ndarray | None = None
) -> list[np.ndarray]:
    """The small steps in the data from which the response of an estimate is read.

    They have the spectrum of the detector's noise, or of a `residual` that is nothing but noise.
    """
    count = min(max(_PROBED_VALUES // grid.observed.values.size, 1), _MOST_PROBES)
    return [
        _NUDGE * _probe(noise, grid, np.random.default_rng([seed, n]), residual)
        for n in range(count)
    ]


def nudged(likelihood: Any, nudge: np.ndarray | None) -> Observation:
    if nudge is None:
        return likelihood
    return replace(likelihood, y=jnp.asarray(np.asarray(likelihood.y) + nudge))


@kept_jit
def risk_terms(
    likelihood: Observation, nudge: np.ndarray, scenes: Sequence[Any], nudged_scenes: Sequence[Any]
) -> tuple[Float[Array, "scenes scenes"], Float[Array, " scenes"]]:
    """M and t, such that the blend of the scenes with shares s has the risk sᵀMs + tᵀs."""
    operator, blur = likelihood.operator, likelihood.operator.gram()
    weighted = Gram(1 / (blur.values + _DAMPING), blur.basis).times
    residuals = [likelihood.masked(likelihood.y - operator(x)) for x in scenes]
    moves = [likelihood.masked(operator(b - a)) for a, b in zip(scenes, nudged_scenes, strict=True)]
    return (
        jnp.array([[inner(a, b) for a in residuals] for b in map(weighted, residuals)]),
        jnp.array([inner(move, weighted(jnp.asarray(nudge))) for move in moves]) * 2 / _NUDGE**2,
    )


def _probe(
    noise: NoiseModel, grid: Grid, rng: np.random.Generator, residual: np.ndarray | None
) -> np.ndarray:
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
    signs = rng.integers(2, size=image.y.shape) * 2.0 - 1
    if residual is None:
        probe = levels * detector.correlate(signs)
    else:
        standardised = grid.crop(residual) * grid.units.scale / noise.levels(image)
        phases = np.exp(1j * np.angle(np.fft.fftn(signs)))
        probe = levels * np.fft.ifftn(np.fft.fftn(standardised) * phases).real
    for limit in (detector.lower, detector.upper):
        # A spectrum is measured on the data as they were recorded, so it allows for clipping.
        if limit is not None and detector.spectrum is None:
            probe[image.y == limit] = 0
    if image.mask is not None:
        probe *= image.mask
    return np.pad((probe / grid.units.scale).astype(np.float32), grid.padding)
