"""The front door: arrays in, restored image out."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.checks import check_choice, check_count, check_finite, check_positive
from jaxsapg._core.observed import Observed, observe, real_array
from jaxsapg._core.unknown import Unknown, find_unknowns
from jaxsapg._storage.limits import check_size
from jaxsapg.psf import Parametric, prepare
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._detectors import bears_out, measured, photon_counter
from jaxsapg.restoration._disk_start import disk_radius
from jaxsapg.restoration._noise_models import GaussianNoise, ImpulsiveNoise, NoiseModel
from jaxsapg.restoration._priors import PRIORS
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._result import Restoration, RestorationWarning
from jaxsapg.restoration._run import run, unchanged


def restore(
    y: ArrayLike,
    *,
    psf: ArrayLike | str | Parametric | None = None,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    theta: float | None = None,
    prior: Literal["tv", "wavelet", "tgv"] = "tv",
    noise: Literal["auto", "gaussian", "impulsive", "poisson"] = "auto",
    boundary: Literal["unknown", "periodic"] = "unknown",
    channel_axis: int | None = None,
    uncertainty: bool = False,
    seed: int = 0,
    spacing: Iterable[float] | None = None,
    nan_is_missing: bool = False,
    gain: float | None = None,
    offset: float | None = None,
    background: float | None = None,
    nonnegative: bool | None = None,
    refine: bool | None = None,
    uncertainty_steps: int | None = None,
    patches_above: int = 2**19,
    progress: bool = False,
) -> Restoration:
    """Deblur, denoise or inpaint an image, with the regularisation chosen from the image itself.

    The noise is measured in the image, by `noise.measure`. With white noise the result minimises
    ‖y − Ax‖²/2σ² + θ·g(x); where the noise level σᵢ varies, each σ² becomes σσᵢ. θ starts from the
    maximum of the marginal likelihood p(y | θ), and moves on to the least estimated error. Nothing
    depends on the scale of y.

    Args:
        y: A signal, image or stack of any real type.
        psf: The blur: a kernel centred at index `n // 2`, as in `scipy.ndimage.convolve`. It is
            scaled to sum 1. A text such as `"gaussian:1.5"` goes to `psf.parse`. The name of a
            `psf.Parametric` family, such as `"gaussian"`, has its size estimated. Default: no blur.
        mask: True where a pixel was observed. Default: all were.
        sigma: The standard deviation of the noise, in the units of y, which is then taken to be
            white and Gaussian. It may be an array with one for each pixel. Default: estimated.
        theta: The weight of the prior, in 1 / (units of y). Default: estimated.
        prior: g: isotropic total variation, the ℓ1 norm of undecimated Haar details, or total
            generalised variation.
        noise: `"auto"` finds out whether it grows with the signal, is correlated or is clipped.
            `"gaussian"` takes it to be white. `"impulsive"` allows outliers and maps them.
            `"poisson"` takes it to be independent photon noise, and removes from the result the
            `background`, or else the `offset`, if one was given.
        boundary: `"unknown"` for a real picture; `"periodic"` if the blur wrapped around.
        channel_axis: The axis of colours or channels, if there is one.
        uncertainty: Whether to sample the posterior for `std`.
        seed: Seeds the samplers.
        spacing: The size of a pixel along each spatial axis, for `"tv"` and `"tgv"`; only the
            ratios count.
        nan_is_missing: Whether NaN and infinite pixels are unobserved, and not an error.
        gain: For Poisson noise, units of y per photon. Default: 1 for plain counts, and otherwise
            estimated.
        offset: The value of y in no light at all. Default: estimated.
        background: The mean of y where there is no source. Default: estimated for photon noise,
            and otherwise 0.
        nonnegative: Whether the scene stays at or above the background. Default: where there is
            photon noise.
        refine: Whether to move θ on from the marginal likelihood's choice to the least estimated
            error. It matters in heavy or correlated noise, for photons and for cartoons. Default:
            yes, unless the PSF is estimated, the noise is impulsive, or the image belies the noise
            that was stated.
        uncertainty_steps: The length of the chain behind `std`. Default: 1,500, and if that proves
            too short, 7,500.
        patches_above: With more values than this, the parameters are estimated on representative
            patches that hold about half as many. When θ is refined, at most 2¹⁷ counts here.
        progress: Whether to show a progress bar.

    Returns:
        A `Restoration`.

    Raises:
        MemoryError: At once, if the job cannot fit in memory.

    Warns:
        RestorationWarning: If an iteration did not converge, the residual does not look like the
            noise, or the input looks wrong.
    """
    check_choice("prior", prior, tuple(PRIORS))
    check_choice("noise", noise, ("auto", "gaussian", "impulsive", "poisson"))
    check_choice("boundary", boundary, ("unknown", "periodic"))
    check_count("seed", seed, 0)
    check_count("patches_above", patches_above, 1024)
    if uncertainty_steps is not None:
        check_count("uncertainty_steps", uncertainty_steps, 20)
    if refine and noise == "impulsive":
        raise ValueError("refine needs Gaussian or Poisson noise")
    theta, gain = _optional_scale("theta", theta), _optional_scale("gain", gain)
    offset, background = _optional("offset", offset), _optional("background", background)
    cost = PRIORS[prior].cost + 0.5 * uncertainty
    check_size(getattr(y, "shape", ()), cost)
    noise_map = sigma if sigma is not None and np.size(sigma) > 1 else None
    observed = observe(y, mask, noise_map, channel_axis, spacing, nan_is_missing)
    if psf is not None:
        observed = dataclasses.replace(observed, psf=prepare(psf, len(observed.space)))
    level = None if noise_map is not None else _optional_scale("sigma", sigma)
    _check_noise_options(noise, sigma, gain)
    settings = {
        "psf": psf if psf is None or isinstance(psf, str) else _described(observed.psf),
        "prior": prior,
        "noise": noise,
        "boundary": boundary,
        "channel_axis": observed.channel_axis,
        "spacing": observed.spacing and list(observed.spacing),
        "gain": gain or 1.0,
        "offset": offset,
        "background": background or 0.0,
        "nonnegative": bool(nonnegative),
        "refine": theta is None and noise != "impulsive" and (refine is None or bool(refine)),
        "uncertainty": bool(uncertainty),
        "uncertainty_steps": uncertainty_steps and int(uncertainty_steps),
        "patches_above": int(patches_above),
        "seed": int(seed),
    }
    if observed.is_constant:
        return _announced(unchanged(observed, settings))

    noise_model = _noise_model(noise, observed, level, gain, offset)
    if isinstance(psf, str) and psf.strip().lower() == "disk":
        noise_model = _with_disk_start(noise_model)
    floor = _floor(noise_model, nonnegative, offset, background)
    settings["nonnegative"] = floor is not None
    is_assumed = noise == "gaussian" or (noise == "auto" and sigma is not None)
    # An assumption is checked in order to warn of it, or to decide whether to refine.
    is_checked = is_assumed and (sigma is None or (theta is None and refine is None))
    found = measured(observed, "auto") if is_checked else None
    # The error can be estimated only as well as the noise and the blur are known.
    is_blind = isinstance(observed.psf, Parametric) and bool(find_unknowns(observed.psf))
    if refine is None and (is_blind or not bears_out(found, noise_model.sigma, observed)):
        settings["refine"] = False
    problem = Problem(
        noise_model,
        PRIORS[prior],
        theta,
        floor,
        boundary == "periodic",
        patches_above,
        bool(settings["refine"]),
    )
    check_size(problem.grid.shape, cost)
    result = run(
        problem, settings, measured_noise=sigma is None and noise != "poisson", progress=progress
    )
    if noise == "poisson":
        removed = (offset or 0) if background is None else background
        result = dataclasses.replace(result, image=result.image - removed)
    elif sigma is None and result.misfit is None:
        result = dataclasses.replace(result, misfit=_concerns.about_white_noise(found))
    return _announced(result)


def _announced(result: Restoration) -> Restoration:
    notes = result.warnings if result.misfit is None else (result.misfit, *result.warnings)
    for note in notes:
        warnings.warn(note, RestorationWarning, stacklevel=3)
    return dataclasses.replace(result, warnings=notes)


def _optional(name: str, value: Any) -> float | None:
    if value is None:
        return None
    number = real_array(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be a single number, not an array of shape {number.shape}")
    check_finite(name, number)
    return number.item()


def _optional_scale(name: str, value: Any) -> float | None:
    if (number := _optional(name, value)) is not None:
        check_positive(name, number, "Leave it out to have it estimated.")
    return number


def _described(psf: Any) -> str:
    return psf.family if isinstance(psf, Parametric) else f"{'×'.join(map(str, psf.shape))} kernel"


def _check_noise_options(noise: str, sigma: Any, gain: float | None) -> None:
    if noise != "poisson" and gain not in (None, 1):
        raise ValueError("gain applies only to Poisson noise; pass noise='poisson' with it")
    if sigma is not None and (noise == "poisson" or (noise == "impulsive" and np.size(sigma) > 1)):
        raise ValueError(f"{noise} noise takes no such sigma; leave it out")


def _noise_model(
    noise: str,
    observed: Observed,
    sigma: float | None,
    gain: float | None,
    offset: float | None,
) -> NoiseModel:
    if noise == "impulsive":
        return ImpulsiveNoise.measure(observed, sigma)
    if noise == "poisson":
        return GaussianNoise(observed, photon_counter(observed, gain, offset))
    if sigma is not None or observed.noise_map is not None:
        return GaussianNoise.stated(observed, sigma)
    return GaussianNoise(
        observed, measured(observed, "auto" if noise == "auto" else "white", offset)
    )


def _floor(
    noise: NoiseModel, nonnegative: bool | None, offset: float | None, background: float | None
) -> np.ndarray | float | None:
    """The least value of the scene, if it has one."""
    detector = noise.detector
    has_photons = detector is not None and detector.counts_photons
    if not (has_photons if nonnegative is None else nonnegative):
        return None
    if background is not None:
        return background
    if detector is None or not has_photons:
        return offset or 0.0
    found = detector.per_channel(detector.background, noise.observed.y.ndim)
    # Whoever asks for it expects nothing below zero, even of data that dip there.
    return np.maximum(found, offset or 0.0) if nonnegative else found


def _with_disk_start(noise: NoiseModel) -> NoiseModel:
    observed = noise.observed
    radius = disk_radius(observed, noise.sigma or observed.least_noise)
    # Early on x is still blurred, which would drag the radius down into another local maximum.
    nearby = Unknown(
        radius, lower=min(0.88 * radius, radius - 0.5), upper=max(1.12 * radius, radius + 0.5)
    )
    psf = Parametric("disk", ndim=len(observed.space), radius=nearby)
    return dataclasses.replace(noise, observed=dataclasses.replace(observed, psf=psf))
