"""The front door: arrays in, restored image out."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._arrays import check_count, check_positive
from jaxsapg._limits import check_size
from jaxsapg._unknown import Unknown
from jaxsapg.psf import Parametric
from jaxsapg.restoration._disk_start import disk_radius
from jaxsapg.restoration._noise import least_noise
from jaxsapg.restoration._noise_models import GaussianNoise, ImpulsiveNoise, PoissonNoise
from jaxsapg.restoration._observed import Observed, observe, real_array
from jaxsapg.restoration._priors import PRIORS
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._result import Restoration, RestorationWarning
from jaxsapg.restoration._run import run


def restore(
    y: ArrayLike,
    *,
    psf: ArrayLike | str | Parametric | None = None,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    theta: float | None = None,
    prior: Literal["tv", "wavelet", "tgv"] = "tv",
    noise: Literal["gaussian", "impulsive", "poisson"] = "gaussian",
    boundary: Literal["unknown", "periodic"] = "unknown",
    channel_axis: int | None = None,
    uncertainty: bool = False,
    seed: int = 0,
    spacing: Iterable[float] | None = None,
    nan_is_missing: bool = False,
    gain: float = 1.0,
    background: float = 0.0,
    refine: bool | None = None,
    uncertainty_steps: int | None = None,
    patches_above: int = 2**19,
    progress: bool = False,
) -> Restoration:
    """Deblur, denoise or inpaint an image, with the regularisation chosen from the image itself.

    With Gaussian noise the result minimises ‖y − Ax‖²/2σ² + θ·g(x). σ is measured in the image's
    flattest patches, and θ maximises the marginal likelihood p(y | θ). Nothing depends on the units
    of y.

    Args:
        y: A signal, image or stack of any real type.
        psf: The blur: a kernel centred at index `n // 2`, as in `scipy.ndimage.convolve`. It is
            scaled to sum 1. A text such as `"gaussian:1.5"` goes to `psf.parse`. The name of a
            `psf.Parametric` family, such as `"gaussian"`, has its size estimated. Default: no blur.
        mask: True where a pixel was observed. Default: all were.
        sigma: The standard deviation of the noise, in the units of y; for Gaussian noise it may be
            an array with one for each pixel. Default: estimated.
        theta: The weight of the prior, in 1 / (units of y). Default: estimated.
        prior: g: isotropic total variation, the ℓ1 norm of undecimated Haar details, or total
            generalised variation.
        noise: `"impulsive"` allows outliers and maps them. `"poisson"` is for photon counts, and
            gives a result that is not negative and has the background removed.
        boundary: `"unknown"` for a real picture; `"periodic"` if the blur wrapped around.
        channel_axis: The axis of colours or channels, if there is one.
        uncertainty: Whether to sample the posterior for `std`.
        seed: Seeds the samplers.
        spacing: The size of a pixel along each spatial axis, for `"tv"` and `"tgv"`; only the
            ratios count.
        nan_is_missing: Whether NaN and infinite pixels are unobserved, and not an error.
        gain: For Poisson noise, units of y per photon.
        background: For Poisson noise, the mean of y where there is no source.
        refine: Whether to move θ on from the marginal likelihood's choice to the least estimated
            error (`selection.sure`). It takes several times as long, and matters in very noisy
            images, which the former oversmooths. Default: only for Poisson noise.
        uncertainty_steps: The length of the chain behind `std`. Default: 1,500, and if that proves
            too short, 7,500.
        patches_above: With more values than this, the parameters are estimated on representative
            patches that hold about half as many.
        progress: Whether to show a progress bar.

    Returns:
        A `Restoration`.

    Raises:
        MemoryError: At once, if the job cannot fit in memory.

    Warns:
        RestorationWarning: If an iteration did not converge, or the input looks wrong.
    """
    _check_choice("prior", prior, tuple(PRIORS))
    _check_choice("noise", noise, ("gaussian", "impulsive", "poisson"))
    _check_choice("boundary", boundary, ("unknown", "periodic"))
    check_count("seed", seed, 0)
    check_count("patches_above", patches_above, 1024)
    if uncertainty_steps is not None:
        check_count("uncertainty_steps", uncertainty_steps, 20)
    if refine and noise == "impulsive":
        raise ValueError("refine needs Gaussian or Poisson noise")
    cost = PRIORS[prior].cost + 0.5 * uncertainty
    check_size(getattr(y, "shape", ()), cost)
    noise_map = sigma if sigma is not None and np.size(sigma) > 1 else None
    observed = observe(y, psf, mask, noise_map, channel_axis, spacing, nan_is_missing)
    level = None if noise_map is not None else _optional_scale("sigma", sigma)
    noise_model = _noise_model(noise, observed, level, gain, background)
    if isinstance(psf, str) and psf.strip().lower() == "disk":
        noise_model = _with_disk_start(noise_model)
    problem = Problem(
        noise_model,
        PRIORS[prior],
        _optional_scale("theta", theta),
        boundary == "periodic",
        patches_above,
    )
    check_size(problem.grid.shape, cost)
    settings = {
        "psf": psf if psf is None or isinstance(psf, str) else _described(observed.psf),
        "prior": prior,
        "noise": noise,
        "boundary": boundary,
        "channel_axis": observed.channel_axis,
        "spacing": observed.spacing and list(observed.spacing),
        "gain": float(gain),
        "background": float(background),
        "refine": theta is None and bool(noise == "poisson" if refine is None else refine),
        "uncertainty": bool(uncertainty),
        "uncertainty_steps": uncertainty_steps and int(uncertainty_steps),
        "patches_above": int(patches_above),
        "seed": int(seed),
    }
    result = run(
        problem, settings, measured_noise=sigma is None and noise != "poisson", progress=progress
    )
    for note in result.warnings:
        warnings.warn(note, RestorationWarning, stacklevel=2)
    return result


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _optional_scale(name: str, value: Any) -> float | None:
    if value is None:
        return None
    number = real_array(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be a single number, not an array of shape {number.shape}")
    check_positive(name, number, "Leave it out to have it estimated.")
    return number.item()


def _described(psf: Any) -> str:
    return psf.family if isinstance(psf, Parametric) else f"{'×'.join(map(str, psf.shape))} kernel"


def _noise_model(
    noise: str, observed: Observed, sigma: float | None, gain: float, background: float
) -> GaussianNoise:
    if noise != "poisson" and (gain != 1 or background != 0):
        raise ValueError("gain and background apply only to Poisson noise")
    if noise == "gaussian":
        return GaussianNoise.measure(observed, sigma)
    if observed.noise_map is not None or (noise == "poisson" and sigma is not None):
        raise ValueError(f"{noise} noise takes no such sigma; leave it out")
    if noise == "impulsive":
        return ImpulsiveNoise.measure(observed, sigma)
    check_positive("gain", gain)
    return PoissonNoise.counting(observed, gain, background)


def _with_disk_start(noise: GaussianNoise) -> GaussianNoise:
    observed = noise.observed
    radius = disk_radius(observed, noise.sigma or least_noise(observed))
    # Early on x is still blurred, which would drag the radius down into another local maximum.
    nearby = Unknown(
        radius, lower=min(0.88 * radius, radius - 0.5), upper=max(1.12 * radius, radius + 0.5)
    )
    psf = Parametric("disk", ndim=len(observed.space), radius=nearby)
    return dataclasses.replace(noise, observed=dataclasses.replace(observed, psf=psf))
