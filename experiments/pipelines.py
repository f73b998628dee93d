"""Pictures that have been through what cameras, microscopes and programs do to them."""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

import jaxsapg as js

# All kernels get one size, so that the restorations share their compiled code.
_KERNEL_SIDE, _MARGIN = 21, 16
_BAYER = np.array([[0, 1], [1, 2]])


class Picture(NamedTuple):
    y: np.ndarray
    # The sharp scene, after the same resampling and tone curve.
    truth: np.ndarray
    psf: np.ndarray | None
    steps: list[str]


def to_light(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def to_srgb(light: np.ndarray) -> np.ndarray:
    light = light.clip(0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def drawn(photograph: np.ndarray, side: int, rng: np.random.Generator) -> Picture:
    """Of 8 bits, from a random crop of a photograph with values from 0 to 255."""
    steps: list[str] = []

    def happens(step: str, chance: float) -> bool:
        steps.extend([step] * (has_happened := bool(rng.random() < chance)))
        return has_happened

    whole = side + 2 * _MARGIN
    top, left = (rng.integers(n - whole + 1) for n in photograph.shape[:2])
    scene = np.atleast_3d(photograph[top : top + whole, left : left + whole] / 255)
    if scene.shape[2] > 1 and not happens("colour", 0.5):
        scene = scene.mean(2, keepdims=True)
    has_curve = happens("tone curve", 0.5)
    scene = to_light(scene) if has_curve else scene
    psf = _kernel(rng) if happens("blur", 0.5) else None
    light = scene if psf is None else ndimage.convolve(scene, psf[..., None])

    zoom = 2 if happens("enlarged", 0.15) else 1
    light = light.reshape(whole // zoom, zoom, whole // zoom, zoom, -1).mean((1, 3))
    # From 20 to 40 dB in white.
    photons = 10 ** rng.uniform(2, 4)
    read = rng.uniform(0.05, 0.3) / np.sqrt(photons)
    light = rng.poisson(photons * light.clip(0)) / photons + rng.normal(0, read, light.shape)
    if happens("row offsets", 0.15):
        light += rng.normal(0, rng.uniform(0.3, 1) / np.sqrt(photons), (len(light), 1, 1))
    if happens("hot pixels", 0.15):
        light.flat[rng.choice(light.size, 8, replace=False)] += rng.uniform(0.3, 1, 8)
    if light.shape[2] == 3 and happens("mosaic", 0.5):
        light = _demosaiced(light)
    if zoom > 1:
        light = ndimage.zoom(light, (zoom, zoom, 1), mode="reflect", grid_mode=True)
    if happens("registered", 0.15):
        shift = (*rng.uniform(0, 1, 2), 0)
        light, scene = ndimage.shift(light, shift, order=1), ndimage.shift(scene, shift)

    inside = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    y, truth = (255 * (to_srgb(v) if has_curve else v.clip(0, 1))[inside] for v in (light, scene))
    y, truth = y.round().astype(np.uint8).squeeze(), truth.squeeze()
    if happens("JPEG", 0.3):
        Image.fromarray(y).save(file := io.BytesIO(), "JPEG", quality=int(rng.integers(70, 96)))
        y = np.asarray(Image.open(file))
    return Picture(y, truth, psf, steps)


def _kernel(rng: np.random.Generator) -> np.ndarray:
    texts = (
        f"gaussian:{rng.uniform(1, 2)}",
        f"disk:{rng.uniform(2, 4)}",
        f"motion:{rng.uniform(5, 13)},{rng.uniform(0, 180)}",
    )
    kernel = np.asarray(js.psf.parse(texts[rng.integers(3)]), float)
    return np.pad(kernel, [((_KERNEL_SIDE - n) // 2,) * 2 for n in kernel.shape])


def _demosaiced(light: np.ndarray) -> np.ndarray:
    """Green by interpolation, and red and blue by that of their differences from it."""
    filters = np.tile(_BAYER, (len(light) // 2,) * 2)

    def spread(values: np.ndarray, colour: int) -> np.ndarray:
        weights, seen = np.outer([1, 2, 1], [1, 2, 1]), 1.0 * (filters == colour)
        mean = ndimage.convolve(values * seen, weights) / ndimage.convolve(seen, weights)
        return np.where(seen, values, mean)

    green = spread(light[..., 1], 1)
    red, blue = (green + spread(light[..., colour] - green, colour) for colour in (0, 2))
    return np.stack([red, green, blue], -1)
