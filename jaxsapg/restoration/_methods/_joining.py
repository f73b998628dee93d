"""Turning deblurring or inpainting into denoising, by joining the data with a first scene."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsapg._core.arrays import Shape, as_float
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.host import on_host, xp
from jaxsapg._core.patches import channels_last
from jaxsapg._core.spectra import patch_covariance
from jaxsapg.denoisers import Noise
from jaxsapg.likelihoods import Observation
from jaxsapg.operators import Gram
from jaxsapg.restoration._methods._problem import Problem

# Of the data's precision. With more, noise that has been removed would count as data.
_MOST_TRUST = 0.05
# The preconditioner is exact but for the frame, any gaps and an uneven noise level. With photons,
# the fewer iterations would lose 0.13 dB.
_ITERATIONS, _UNEVEN_ITERATIONS = 4, 20


class Round(NamedTuple):
    """Both are in units of a typical step between the scene's pixels."""

    # The precision that the scene so far is given beside the data.
    trust: float
    # The variance of that scene's error.
    error: float


@dataclasses.dataclass(frozen=True)
class Joiner:
    """`std` is the noise to assume, and `step` a typical one between the pixels of `first`."""

    problem: Problem
    std: Any
    step: Any
    first: Any

    def joined(self, x: Any, trust: Any) -> Any:
        """The minimiser of the data term plus trust·‖u − x‖² / 2·step²."""
        is_even = not self.problem.hints.missing and np.ndim(self.std) == 0
        iterations = np.int32(_ITERATIONS if is_even else _UNEVEN_ITERATIONS)
        weight = as_float(trust / self.step**2)
        return on_host(newton_step(self._likelihood, as_float(x), as_float(x), weight, iterations))

    def noisy(self, x: Any, now: Round) -> tuple[Any, Noise]:
        """The joined scene, and its error as a noise."""
        problem, variances, share = self.problem, self.std**2, 1 - self.problem.hints.missing
        blur, mean_variance = problem.blur_power(is_coarse=True), xp.mean(variances)
        noise_power = problem.detector.power_grid(blur.shape)
        trust = xp.minimum(now.trust / self.step**2, _MOST_TRUST / mean_variance)
        error = now.error * self.step**2

        def spectra(variance: Any) -> tuple[Any, Any]:
            """Of what is left of noise with this variance, and of the scene's error."""
            precision = share * blur / variance
            total = (precision + trust) ** 2
            return precision * noise_power / total, error * trust**2 / total

        if problem.is_blurred or problem.observed is None:
            of_noise, of_scene = spectra(mean_variance)
            tried = xp.geomspace(xp.min(variances), xp.max(variances), 8)
            level = xp.interp(
                variances, tried, xp.stack([xp.add(*spectra(v)).mean() for v in tried])
            )
        else:
            of_noise, of_scene = share * mean_variance * noise_power, (1 - share) * error * blur
            level = xp.where(problem.observed, variances, error)

        def correlation(sides: Shape, _: int) -> Any:
            noise, scene = (
                patch_covariance(p[..., None, None], sides) for p in (of_noise, of_scene)
            )
            both = xp.kron(noise, problem.detector.channel_correlation) + xp.kron(
                scene, self._between
            )
            return both / xp.mean(of_noise + of_scene)

        return self.joined(x, trust * self.step**2), Noise(xp.sqrt(level), correlation)

    @functools.cached_property
    def _likelihood(self) -> Observation:
        return self.problem.likelihood(self.std)

    @functools.cached_property
    def _between(self) -> Any:
        """The correlation of the channels' errors, for which that of their details stands in."""
        steps = xp.diff(self.first, axis=self.problem.space[-1])
        steps = channels_last(steps, self.problem.channel_axis)
        steps = steps.reshape(-1, steps.shape[-1])
        products = steps.T @ steps + 1e-12 * np.eye(steps.shape[1])
        return products / xp.mean(xp.diag(products))


@filter_jit
def newton_step(
    likelihood: Observation, x: Array, centre: Array, weight: Array, iterations: Any
) -> Array:
    """From x towards the minimiser of f(u) + weight·‖u − centre‖²/2, by conjugate gradients."""
    slope, curvature = jax.linearize(likelihood.grad, x)
    bound = likelihood.curvature() + Gram(weight)
    move, _ = jax.scipy.sparse.linalg.cg(
        lambda v: curvature(v) + weight * v,
        slope + weight * (x - centre),
        M=lambda v: bound.times(v, lambda values: 1 / values),
        maxiter=iterations,
    )
    return x - move
