"""Turning arrays of any shape and units into pictures, for reports and plots."""

import base64
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsapg._core.arrays import widened
from jaxsapg._core.lazy import loaded_centre

LINE_COLOUR = "#1f5fa8"
_CHANNEL_COLOURS = ("#c0392b", "#2b7a3d", "#1f5fa8", "#b5530a", "#7d3c98", "#555555")


class Series(NamedTuple):
    across: np.ndarray
    values: np.ndarray
    colour: str = LINE_COLOUR
    is_dots: bool = False


class Panel(NamedTuple):
    title: str
    values: np.ndarray
    low: float
    high: float


def upright(field: np.ndarray, axes: str) -> tuple[np.ndarray, int | None]:
    """With its axes in the order Z, Y, X, C; and the axis of its channels, if it has one."""
    order = sorted(range(len(axes)), key=lambda axis: "ZYXC".index(axes[axis]))
    return field.transpose(order), -1 if "C" in axes else None


def plane(field: np.ndarray, channel_axis: int | None) -> np.ndarray:
    """What to show: a volume's middle slice; three channels as colour, others as their mean."""
    values = field[..., None] if channel_axis is None else np.moveaxis(field, channel_axis, -1)
    if values.ndim == 4:
        values = values[len(values) // 2]
    return values if values.ndim == 3 and values.shape[-1] == 3 else values.mean(-1)


def one_view(signal: Any) -> np.ndarray:
    """One picture or line of a signal: the middle slice of a stack, or a pytree laid end to end."""
    leaves = [_real(np.asarray(leaf)) for leaf in jax.tree.leaves(signal)]
    values = leaves[0] if len(leaves) == 1 else np.concatenate([leaf.ravel() for leaf in leaves])
    while values.ndim > 3:
        values = values[len(values) // 2]
    return values.mean(-1) if values.ndim == 3 and values.shape[-1] <= 4 else plane(values, None)


def shades(values: np.ndarray, low: float, high: float, depth: type = np.uint8) -> np.ndarray:
    """Whole numbers from black at `low` to white at `high`; NaN is black."""
    share = np.nan_to_num((values - low) / ((high - low) or 1))
    return np.rint(np.clip(share, 0, 1) * np.iinfo(depth).max).astype(depth)


def png(pixels: np.ndarray) -> bytes:
    import imagecodecs

    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels), level=1))


def thumbnail(panel: Panel, side: int) -> tuple[str, int]:
    """A PNG in base 64 with at most this side, and the stride between the pixels that it keeps.

    Averaging them would hide the noise.
    """
    stride = math.ceil(max(panel.values.shape) / side)
    pixels = shades(panel.values[::stride, ::stride], panel.low, panel.high)
    return base64.b64encode(png(pixels)).decode(), stride


def extreme_places(line: np.ndarray, count: int) -> np.ndarray:
    """At most so many: those of the least and greatest in each stretch, so no spike is lost."""
    runs = np.array_split(np.arange(len(line)), min(len(line), count // 2))
    known = np.nan_to_num(line, nan=np.nanmedian(line))
    return np.unique([run[[known[run].argmin(), known[run].argmax()]] for run in runs])


def excerpt(result: Any, most_values: int) -> Any:
    """A `Restoration` whose arrays are in memory: itself, or else its middle."""
    if result.plain_inverse is not None:
        return result
    space = tuple(a for a in range(result.image.ndim) if a != result.settings["channel_axis"])
    names = "image", "data", "residual", "std", "outliers", "sources", "nonzero"
    fields = {name: getattr(result, name) for name in names}
    return dataclasses.replace(
        result, **{name: loaded_centre(f, space, most_values) for name, f in fields.items()}
    )


def percentiles(field: np.ndarray) -> np.ndarray:
    """The values to show as black and as white."""
    if not (values := field[np.isfinite(field)]).size:
        return np.zeros(2)
    return np.percentile(values[:: values.size // 100_003 + 1], [0.1, 99.9])


def _real(field: np.ndarray) -> np.ndarray:
    return abs(field) if np.iscomplexobj(field) else field


def _of_picture(result: Any) -> list[tuple]:
    # Where there are no data, the image may hold a no-data value of any size.
    seen = result.image[np.isfinite(result.data)]
    limits = percentiles(seen)
    # Deblurring can gather so much light that the data would look black on the result's scale.
    own = percentiles(result.data)
    return [
        ("Data", result.data, *(own if np.ptp(own) < 0.4 * np.ptp(limits) else limits)),
        ("Restored", result.image.clip(seen.min(), seen.max()), *limits),
        ("Residual", result.residual, -3 * result.sigma, 3 * result.sigma),
    ]


def _of_instrument(result: Any) -> list[tuple]:
    """The data need not be a picture, so the plain inverse stands in for them."""
    plain, image = _real(result.plain_inverse), _real(result.image)
    limits, reach = percentiles(image), abs(percentiles(plain - image)).max()
    return [
        ("Plain inverse", plain, *limits),
        ("Restored", image, *limits),
        ("Inverse − restored", plain - image, -reach, reach),
    ]


def measurement_panels(result: Any) -> list[Panel]:
    """Under an operator, the data and the residual in their own layout: of a stack, the middle."""
    if result.plain_inverse is None:
        return []

    def flat(field: np.ndarray) -> np.ndarray:
        axis = result.settings["channel_axis"]
        if axis is not None and field.ndim >= result.image.ndim:
            field = field.mean(axis - result.image.ndim)
        while field.ndim > 2:
            field = field[len(field) // 2]
        return field

    data, title, reach = result.data, "Measurements", 3 * result.sigma
    if is_complex := np.iscomplexobj(data):
        data, title = np.log10(abs(data) + result.sigma), "Measurements, log₁₀ of the modulus"
    return [
        Panel(title, flat(data), *percentiles(data)),
        Panel("Residual", flat(_real(result.residual)), 0 if is_complex else -reach, reach),
    ]


def psf_panels(result: Any) -> list[Panel]:
    """A PSF that came from the data, in a square; of a stack's, the middle plane."""
    if result.provenance.get("psf") in (None, "given"):
        return []
    if (kernel := plane(result.psf, None)).ndim == 1:
        return [Panel("PSF", kernel, 0.0, float(kernel.max()))]
    square = widened(kernel, [max(kernel.shape) + 2] * 2)
    # The faint parts of a shake would not show otherwise.
    return [
        Panel("Square root of the PSF", np.sqrt(square.clip(0)), 0.0, float(kernel.max() ** 0.5))
    ]


def maps(result: Any, cut: Callable[[np.ndarray], np.ndarray]) -> list[Panel]:
    """What is cut from a `Restoration`'s data, image, residual and further maps, with its range."""

    shown = _of_picture(result) if result.plain_inverse is None else _of_instrument(result)
    if result.std is not None:
        shown.append(("Standard deviation", result.std, *percentiles(result.std)))
    if result.outliers is not None:
        shown.append(("Outlier probability", result.outliers, 0, 1))
    if result.nonzero is not None:
        shown.append(("Spike probability", result.nonzero, 0, 1))
    return [Panel(title, cut(field), float(low), float(high)) for title, field, low, high in shown]


def panels(result: Any) -> list[Panel]:
    return maps(excerpt(result, 2**22), lambda f: plane(f, result.settings["channel_axis"]))


def noise_curves(detector: Any) -> list[tuple[str, str, list[Series]]]:
    """Each chart's title, what runs across it, and the readings with the fit to them."""
    if (readings := detector.readings) is None or not len(readings.variance):
        return []
    channels = np.unique(readings.channel[readings.channel < len(_CHANNEL_COLOURS)])
    variances = []
    for channel in channels:
        own = readings.channel == channel
        brightness = np.linspace(readings.brightness[own].min(), readings.brightness[own].max(), 50)
        gain, offset, read_noise = (
            np.ravel(part)[channel]
            for part in (detector.gain, detector.offset, detector.read_noise)
        )
        colour = _CHANNEL_COLOURS[channel] if len(channels) > 1 else LINE_COLOUR
        variances += [
            Series(readings.brightness[own], readings.variance[own], colour, is_dots=True),
            Series(brightness, gain * np.maximum(brightness - offset, 0) + read_noise**2, colour),
        ]
    lags = np.arange(max(len(readings.correlation), 6))
    correlations = [
        Series(lags[: len(readings.correlation)], readings.correlation, is_dots=True),
        Series(lags, np.array([detector.correlation(int(lag)) for lag in lags])),
    ]
    return [
        ("Noise variance", "signal", variances),
        ("Correlation", "distance in pixels", correlations),
    ]
