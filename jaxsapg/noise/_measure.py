"""Fitting the simplest noise model that explains an image.

- `_fine_detail` reads the level, and `_law` fits a gain and an offset to it by brightness.
- `_verdict` and `_correlated` find any spectrum, by the likelihood in `_noise_floor`.
- `_blurred_spectrum`, `_enlargement` and `_jpeg` add what patches cannot show.
- The background is the darkest patch if much of the image is dark, and otherwise the offset.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxsapg._core.checks import check_choice, check_finite
from jaxsapg._core.clipping import clipping
from jaxsapg._core.observed import observe
from jaxsapg._core.threads import one_blas_thread
from jaxsapg._core.unknown import at_starts
from jaxsapg.noise._departure import Departure, departure_from
from jaxsapg.noise._detector import Detector, Readings
from jaxsapg.noise._enlargement import enlarged, enlargement, reduced
from jaxsapg.noise._fine_detail import Level, fine_detail
from jaxsapg.noise._law import Law, fit_law, levels_by_brightness
from jaxsapg.noise._patches import FEWEST_PATCHES, Frame, Patches, UnmeasurableError
from jaxsapg.psf import Blind, Parametric, prepare

# They give σ to about 1 %.
_MOST_PATCHES = 6000
# Channels whose variances are all within this factor share one.
_ALIKE = 1.4


class _Channel(NamedTuple):
    law: Law
    levels: list[Level]
    # The excess of the middle patterns over the weak ones, which white noise leaves level.
    texture: float
    darkest: float
    has_dark_ground: bool


@one_blas_thread()
def measure(
    y: ArrayLike,
    *,
    psf: ArrayLike | str | Parametric | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    form: Literal["auto", "white", "photon"] = "auto",
    offset: float | None = None,
    nan_is_missing: bool = False,
) -> Detector:
    """Measure a detector's noise from one image of any scene.

    Args:
        y: A signal, image or stack of any real type.
        psf: The blur, as for `restore`. Knowing it helps to tell the noise from the scene.
        mask: True where a pixel was observed. Default: all were.
        channel_axis: The axis of colours or channels, if there is one.
        form: `"auto"` picks the simplest form that the image supports. `"white"` gives one level
            for all pixels, and `"photon"` independent noise that grows with the signal.
        offset: The value that the detector records in no light, in the units of y, if it is known.
        nan_is_missing: Whether NaN and infinite pixels are unobserved, and not an error.

    Returns:
        A `Detector`.

    Raises:
        UnmeasurableError: If the image is too small, too sparsely observed or free of noise.
    """
    check_choice("form", form, ("auto", "white", "photon"))
    if offset is not None:
        check_finite("offset", offset)
    observed = observe(y, mask, None, channel_axis, None, nan_is_missing)
    prepared = None if psf is None else prepare(psf, len(observed.space))
    psf = None if isinstance(prepared, Blind) else prepared
    (origin, unit), (lower, upper) = observed.moments, clipping(observed)
    if unit == 0:
        raise UnmeasurableError("the image is constant, so it shows no noise")
    if form == "auto" and psf is None and (factor := enlargement(observed)):
        small = measure(reduced(observed, factor), channel_axis=channel_axis, offset=offset)
        shape = tuple(observed.y.shape[axis] for axis in observed.space)
        return dataclasses.replace(enlarged(small, factor, shape), lower=lower, upper=upper)
    frame = Frame.of(observed, lower, upper)
    kernel = np.asarray(at_starts(psf).kernel(), float) if isinstance(psf, Parametric) else psf
    ndim, least = len(observed.space), (observed.least_noise / unit) ** 2

    photons = {"auto": None, "white": False, "photon": True}[form]
    dark = None if offset is None else (offset - origin) / unit
    patches = frame.largest_patches(kernel is not None, _varying, _MOST_PATCHES)
    channels = [
        _channel(frame, patches, index, kernel, photons, dark, least)
        for index in range(frame.values.shape[-1])
    ]
    laws = _shared([channel.law for channel in channels], always=form == "white")
    means = np.array([np.mean(law(patches.values[:, c].mean(1))) for c, law in enumerate(laws)])

    departure = Departure(np.maximum(1, least / means), np.zeros(len(means)))
    if form == "auto":
        texture = float(np.mean([channel.texture for channel in channels]))
        departure = departure_from(laws, means, texture, frame, observed, psf)
    factors = departure.shares + departure.added / means
    laws = [
        law.scaled(share).raised(added)
        for law, share, added in zip(laws, departure.shares, departure.added, strict=True)
    ]
    spectrum, variation = departure.spectrum, departure.variation
    zero = -origin / unit if dark is None else dark
    gain, offsets, read_noise, background = np.array(
        [
            _figures(law, channel, zero, offset is not None)
            for law, channel in zip(laws, channels, strict=True)
        ]
    ).T
    index, brightness, variance = (
        np.array(
            [(c, *level[:2]) for c, channel in enumerate(channels) for level in channel.levels]
        )
        .reshape(-1, 3)
        .T
    )

    def reported(values: np.ndarray) -> np.ndarray | float:
        return values.item() if observed.channel_axis is None else values

    def in_image_units(level: np.ndarray) -> np.ndarray:
        # Zero must come back as exactly zero.
        return (level - zero) * unit + (offset or 0.0)

    return Detector(
        sigma=unit * math.sqrt(np.mean(factors * means)),
        gain=reported(gain * unit),
        offset=reported(in_image_units(offsets)),
        read_noise=reported(read_noise * unit),
        spectrum=spectrum and spectrum.bands,
        lower=lower,
        upper=upper,
        background=reported(in_image_units(background)),
        ndim=ndim,
        channel_axis=observed.channel_axis_from_end,
        readings=Readings(
            index.astype(int),
            in_image_units(brightness),
            variance * factors[index.astype(int)] * unit**2,
            departure.correlation,
            departure.power,
        ),
        anisotropy=spectrum and spectrum.anisotropy,
        variation=variation,
        jpeg_sigma=unit * math.sqrt(np.mean(departure.added)),
        rival_sigma=departure.rival and unit * math.sqrt(departure.rival * np.mean(means)),
    )


def _varying(patches: Patches) -> int:
    return int(np.ptp(patches.values, axis=2).any(1).sum())


def _channel(
    frame: Frame,
    patches: Patches,
    index: int,
    psf: np.ndarray | None,
    photons: bool | None,
    offset: float | None,
    least: float,
) -> _Channel:
    values = patches.values[:, index]
    darkest, quartile, brightest = np.quantile(values.mean(1), [0, 0.25, 1])
    darkest = float(darkest)
    has_dark_ground = quartile - darkest < 0.1 * (brightest - darkest)
    if np.count_nonzero(usable := frame.usable(values)) < FEWEST_PATCHES:
        return _Channel(Law(0.0, least, least), [], 0.0, darkest, has_dark_ground)
    detail = fine_detail(values[usable], patches.sides, psf, patches.worth)
    levels = levels_by_brightness(detail)
    law = fit_law(detail, levels, photons=photons, offset=offset)
    if law.gain == 0:
        law = Law(0.0, *[max(law.intercept, least)] * 2)
    # Correlated noise shows at every brightness, and a scene only at some.
    texture = float(np.quantile([level.texture for level in levels], 0.25))
    return _Channel(law, levels, texture, darkest, has_dark_ground)


def _shared(laws: list[Law], *, always: bool) -> list[Law]:
    variances = np.array([law.intercept for law in laws])
    if always or (not any(law.gain for law in laws) and variances.max() < _ALIKE * variances.min()):
        return [Law(0.0, variances.mean(), variances.mean())] * len(laws)
    return laws


def _figures(
    law: Law, channel: _Channel, zero: float, is_known: bool
) -> tuple[float, float, float, float]:
    """The gain, offset, read noise and background, where `zero` is the offset to prefer."""
    offset = zero
    if law.gain:
        offset = max(zero if is_known else min(zero, channel.darkest), -law.intercept / law.gain)
    read_noise = math.sqrt(max(law.gain * offset + law.intercept, 0))
    background = max(offset, channel.darkest) if channel.has_dark_ground else offset
    if not law.gain:
        background = min(offset, channel.darkest)
    return law.gain, offset, read_noise, background
