"""The detector of an image: as stated, as measured, or some of each."""

import dataclasses
import math
from typing import Literal

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg.noise import Detector, UnmeasurableError, measure

# Whole numbers are taken for plain counts if their variance is within this factor of their mean.
_PLAIN_COUNTS = 1.6


def white(observed: Observed, sigma: float) -> Detector:
    axis = observed.channel_axis
    zero = 0.0 if axis is None else np.zeros(observed.y.shape[axis])
    return Detector(
        sigma,
        gain=zero,
        offset=zero,
        read_noise=zero + sigma,
        background=zero,
        ndim=len(observed.space),
        channel_axis=observed.channel_axis_from_end,
    )


def measured(
    observed: Observed, form: Literal["auto", "white", "photon"], offset: float | None = None
) -> Detector | None:
    """None if the image cannot show its noise."""
    try:
        return measure(
            observed.y,
            psf=observed.psf,
            mask=observed.mask,
            channel_axis=observed.channel_axis,
            form=form,
            offset=offset,
        )
    except UnmeasurableError:
        return None


def photon_counter(observed: Observed, gain: float | None, offset: float | None) -> Detector:
    """Whatever is not given is measured, unless the data are plain counts of photons."""
    if offset is None and observed.values.min() < 0:
        raise ValueError(
            "with photon noise the data cannot be negative. If a level was subtracted from them, "
            "or there is read noise, state the offset (--offset) or choose noise='auto'"
        )
    step, light = gain or 1.0, observed.values - (offset or 0)
    if light.mean() <= 0:
        raise ValueError(f"the offset, {offset:g}, is not below the image's mean; lower it")
    dark = white(observed, math.sqrt(step * light.mean()))
    counter = dataclasses.replace(
        dark,
        gain=dark.gain + step,
        offset=dark.offset + (offset or 0),
        read_noise=dark.gain,
        background=dark.offset + (offset or 0),
    )
    found = measured(observed, "photon", offset)
    if found is None or not found.counts_photons:
        return counter
    is_whole = light.min() >= 0 and np.allclose(light / step, np.rint(light / step), 1e-6, 1e-3)
    if is_whole and abs(math.log(found.sigma / counter.sigma)) < math.log(_PLAIN_COUNTS) / 2:
        return dataclasses.replace(counter, upper=found.upper, readings=found.readings)
    if gain is None:
        return found
    # The measurement still tells the offset and the read noise, unless it contradicts the gain.
    ratio = gain / np.max(found.gain)
    return found.scaled(math.sqrt(ratio)) if 1 / _PLAIN_COUNTS < ratio < _PLAIN_COUNTS else counter


def bears_out(found: Detector | None, sigma: float | None, observed: Observed) -> bool:
    """Whether the noise that was found, if any, is the independent noise that was assumed."""
    if found is None or sigma is None:
        return True
    if observed.noise_map is not None:
        return found.spectrum is None
    allowed = max(0.15, 5 / math.sqrt(observed.values.size))
    return found.kind == "white" and abs(math.log(found.sigma / sigma)) < allowed
