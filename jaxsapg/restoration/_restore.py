"""The front door: arrays in, restored image out."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.lazy import is_lazy
from jaxsapg._core.observed import real_array
from jaxsapg._storage.limits import check_size
from jaxsapg.priors import PatchMixture
from jaxsapg.psf import Parametric, clean, prepare
from jaxsapg.restoration import _concerns, _not_data
from jaxsapg.restoration._result import Restoration, RestorationWarning
from jaxsapg.restoration._run import restored, unchanged
from jaxsapg.restoration._settings import Settings, optional_number, optional_scale
from jaxsapg.restoration._source import Source
from jaxsapg.restoration._tiles import obstacle_to_tiles, tiled


def restore(
    y: ArrayLike,
    *,
    psf: ArrayLike | str | Parametric | None = None,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    theta: float | None = None,
    prior: Literal["tv", "auto", "learned", "smooth", "points", "wavelet", "tgv"]
    | PatchMixture = "tv",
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
    trust_psf: bool = False,
    tile: int | Iterable[int] | Literal["auto"] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Restoration:
    """Deblur, denoise or inpaint an image, with the regularisation chosen from the image itself.

    The noise is measured in the image, by `noise.measure`. By default the result minimises
    ‖y − Ax‖²/2σ² + θ·g(x), with g total variation; where the noise level σᵢ varies, each σ² becomes
    σσᵢ. θ starts from the maximum of the marginal likelihood p(y | θ), and moves on to the least
    estimated error. Nothing depends on the scale of y. A filled border or a no-data value is left
    as it is, with a warning.

    Args:
        y: A signal, image or stack of any real type; also as a Dask or Zarr array.
        psf: The blur: a kernel centred at index `n // 2`, as in `scipy.ndimage.convolve`. It is
            scaled to sum 1. A text such as `"gaussian:1.5"` goes to `psf.parse`. The name of a
            `psf.Parametric` family, such as `"gaussian"`, has its size estimated. Default: no blur.
        mask: True where a pixel was observed. Default: all were.
        sigma: The standard deviation of the noise, in the units of y, which is then taken to be
            white and Gaussian. It may be an array with one for each pixel. Default: estimated.
        theta: The weight of the prior, in 1 / (units of y); for `"learned"` and `"points"` see
            `Restoration.theta`. Default: estimated.
        prior: `"auto"` blends the next four for the least estimated error. `"tv"`, isotropic total
            variation, is the fastest. `"learned"` fits a model of patches to the image, or takes
            a `priors.PatchMixture` that is given in its place. `"smooth"` is the norm of the
            Hessian, and `"points"` has sources on a smooth background. `"wavelet"` is the ℓ1 norm
            of undecimated Haar details, and `"tgv"` total generalised variation.
        noise: `"auto"` finds out whether it grows with the signal, is correlated or is clipped.
            `"gaussian"` takes it to be white. `"impulsive"` allows outliers and maps them.
            `"poisson"` takes it to be independent photon noise, and removes from the result the
            `background`, or else the `offset`, if one was given.
        boundary: `"unknown"` for a real picture; `"periodic"` if the blur wrapped around.
        channel_axis: The axis of colours or channels, if there is one.
        uncertainty: Whether to find `std`, the error of each pixel.
        seed: Seeds the samplers.
        spacing: The size of a pixel along each spatial axis, for `"tv"`, `"smooth"` and `"tgv"`;
            only the ratios count.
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
            yes, unless the PSF is estimated, the noise is impulsive, the image belies the noise
            that was stated, or most of a volume's light is out of focus.
        uncertainty_steps: The length of the chain behind `std`, which `"learned"` and `"points"`
            do not use. Default: 1,600, and if that proves too short, 7,500.
        patches_above: With more values than this, the parameters are estimated on representative
            patches that hold about half as many. When θ is refined, at most 2¹⁷ counts here.
        progress: Whether to show a progress bar.
        trust_psf: Whether to use a kernel as it is. By default one with a background or noise goes
            through `psf.clean`, and each is compared with its narrower and its mirrored variants.
        tile: Restore overlapping tiles on Dask, with one noise model and one θ. It is the longest
            side that is kept of a tile, or one for each spatial axis; `"auto"` takes about 1 GB for
            each. Default: `"auto"` if the job does not fit in memory, and otherwise no tiles.
        checkpoint: A folder for the finished tiles, if there are any, from which a later call
            resumes. The result's arrays are then Dask arrays that read from it.

    Returns:
        A `Restoration`.

    Raises:
        MemoryError: At once, if the job fits in memory neither whole nor in tiles.

    Warns:
        RestorationWarning: If an iteration did not converge, the residual does not look like the
            noise, or the input looks wrong.
    """
    noise_map = sigma if sigma is not None and math.prod(np.shape(sigma)) > 1 else None
    settings = Settings(
        psf_name=psf if isinstance(psf, str) else None,
        prior="learned" if isinstance(prior, PatchMixture) else prior,
        mixture=prior if isinstance(prior, PatchMixture) else None,
        noise=noise,
        boundary=boundary,
        sigma=None if noise_map is not None else optional_scale("sigma", sigma),
        has_noise_map=noise_map is not None,
        theta=optional_scale("theta", theta),
        gain=optional_scale("gain", gain),
        offset=optional_number("offset", offset),
        background=optional_number("background", background),
        nonnegative=nonnegative,
        refine=refine,
        uncertainty=uncertainty,
        uncertainty_steps=uncertainty_steps,
        patches_above=patches_above,
        seed=seed,
        progress=progress,
        trust_psf=trust_psf,
    )
    lengths = None if spacing is None else tuple(spacing)
    y = y if hasattr(y, "shape") else real_array("the image", y)
    source = Source(y, mask, noise_map, channel_axis, lengths, nan_is_missing, settings)
    try:
        result = _whole(source, psf) if tile is None else None
    except MemoryError as error:
        if obstacle := obstacle_to_tiles(settings):
            raise MemoryError(f"{error}. It could be restored in tiles, but {obstacle}") from None
        result = None
    if result is None:
        kernel, notes = _prepared(psf, len(source.space), settings)
        result = tiled(dataclasses.replace(source, psf=kernel), tile, checkpoint)
        result = dataclasses.replace(result, warnings=(*notes, *result.warnings))
    notes = [*filter(None, [result.misfit]), *result.warnings]
    for note in notes:
        warnings.warn(note, RestorationWarning, stacklevel=2)
    return dataclasses.replace(result, warnings=tuple(notes))


def _prepared(psf: Any, ndim: int, settings: Settings) -> tuple[Any, list[str]]:
    """The PSF as a model takes it, and what was done to it."""
    if psf is None:
        return None, []
    if not (settings.trust_psf or isinstance(psf, str | Parametric)) and (bead := clean(psf)):
        return prepare(bead.kernel, ndim), [_concerns.about_bead(bead)]
    return prepare(psf, ndim), []


def _whole(source: Source, psf: Any) -> Restoration:
    settings, y = source.settings, source.y
    check_size(y.shape, settings.memory_cost)
    y = np.asarray(y) if is_lazy(y) else y
    observed, notes = source.observe(y, source.mask, source.noise_map), []
    if source.mask is not None and _not_data.looks_inverted(real_array("the image", y), observed):
        notes.append(_concerns.about_inverted_mask(observed.values.size / observed.y.size))
    kernel, about_psf = _prepared(psf, len(observed.space), settings)
    rest, places = source.without_filler(dataclasses.replace(observed, psf=kernel))
    notes += about_psf + [_concerns.about_filler(observed.y[place]) for place in places]
    result = (unchanged if rest.is_constant else restored)(rest, settings)
    for place in places:
        result.image[place] = observed.y[place]
    return dataclasses.replace(result, warnings=(*notes, *result.warnings))
