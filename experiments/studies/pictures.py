"""The manual's pictures of PSFs, and of real photographs that anyone may copy."""

from typing import Any, Literal

import numpy as np
import skimage

import jaxsapg as js
from experiments.bench import Bench, centre, show
from experiments.config import Schema

# By scikit-image's name: the crop, and the arguments of `restore`.
_REAL: dict[str, tuple[Any, dict[str, Any]]] = {
    "hubble_deep_field": (np.s_[300:460, 420:580], {"prior": "auto", "channel_axis": -1}),
    "microaneurysms": (np.s_[:, :], {"prior": "auto"}),
    # The streak's length is read from the spacing of the dark bands in the picture's spectrum.
    "clock": (np.s_[55:255, 110:310], {"psf": "motion:36,0"}),
}
# Brightens the faint sky, so that its noise shows.
_SKY_GAMMA = 0.6
_PSF_SIDE = 15


class Settings(Schema):
    photographs: list[Literal["hubble_deep_field", "microaneurysms", "clock"]]
    psfs: list[str]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows = []
    for name in settings.photographs:
        crop, options = _REAL[name]
        y = getattr(skimage.data, name)()[crop].astype(float)
        out = js.restore(y, **options)
        row = {"image": name, "noise": out.noise.kind, "warnings": len(out.warnings)}
        rows.append(bench.log(row | {"removed_sigmas": float(np.std(y - out.image) / out.sigma)}))
        with bench.figure(name, 1, 2) as axes:
            for ax, title, image in zip(axes, ("data", "restored"), (y, out.image), strict=True):
                shown = (image.clip(0, 255) / 255) ** _SKY_GAMMA if y.ndim == 3 else image
                show(ax, shown, title, limits=(y.min(), y.max()))

    kernels = {text: js.psf.parse(text) for text in settings.psfs}
    with bench.figure("psfs", 1, len(kernels)) as axes:
        for ax, (text, kernel) in zip(axes, kernels.items(), strict=True):
            show(ax, centre(np.pad(kernel, _PSF_SIDE), (_PSF_SIDE,) * 2), text)
    return {"summary": rows}
