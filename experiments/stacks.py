"""Widefield stacks with photon noise, beside two programs for Richardson–Lucy."""

import functools
import warnings
from typing import Any

import numpy as np
import skimage
from scipy import signal

import jaxsapg as js
from experiments.bench import Bench, show
from experiments.measures import median_seconds
from experiments.scenes import widefield_stack

_ITERATIONS = 100


def _psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    """At the best scale, since a published truth need not have the units of its data."""
    estimate = np.asarray(estimate, float)
    scaled = estimate * np.vdot(estimate, truth) / np.vdot(estimate, estimate)
    return float(10 * np.log10(truth.max() ** 2 / np.mean((scaled - truth) ** 2)))


def _best_iterate(y: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> tuple[int, np.ndarray]:
    """Among the first 300 of the iteration that scikit-image makes, which does not show them."""
    x, best = np.full(y.shape, 0.5, np.float32), (-np.inf, 0, y)
    for count in range(1, 3 * _ITERATIONS + 1):
        ratio = y / (signal.fftconvolve(x, psf, "same") + 1e-12)
        x = x * signal.fftconvolve(ratio, np.flip(psf), "same")
        best = max(best, (_psnr(x, truth), count, x), key=lambda each: each[0])
    return best[1:]


def _stack(name: str, bench: Bench, seed: int) -> list[np.ndarray]:
    """`SIDE:PHOTONS` is a simulated cube, and any other name three files of the data."""
    if ":" in name:
        side, photons = map(int, name.split(":"))
        return list(widefield_stack((side,) * 3, photons, np.random.default_rng(seed)))
    files = (bench.file(f"{name}{part}.tif") for part in ("", "-psf", "-reference"))
    return [js.io.read_image(file).values.astype(float) for file in files]


def compare(
    name: str, bench: Bench, seed: int, repeats: int, with_redlionfish: bool
) -> dict[str, Any]:
    data, kernel, truth = _stack(name, bench, seed)
    y, psf = data.astype(np.float32), (kernel / kernel.sum()).astype(np.float32)
    work = {
        "jaxsapg": lambda: js.restore(y, psf=psf).image,
        "scikit-image": functools.partial(
            skimage.restoration.richardson_lucy, y, psf, _ITERATIONS, clip=False
        ),
    }
    if with_redlionfish:
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as deconvolve

        work["RedLionfish"] = lambda: deconvolve(y, psf, niter=_ITERATIONS, method="cpu")
    with warnings.catch_warnings(action="ignore", category=js.RestorationWarning):
        seconds = median_seconds(work, repeats)
        images = {method: f() for method, f in work.items()}
    count, best = _best_iterate(y, psf, truth)
    images["best iteration"] = best
    shown = {
        "truth": truth,
        "data": y,
        "jaxsapg": images["jaxsapg"],
        f"Richardson–Lucy, {count}": best,
    }
    with bench.figure(f"stack-{name.replace(':', '-').rpartition('/')[2]}", 2, 4) as axes:
        for column, (title, volume) in enumerate(shown.items()):
            show(axes[column], volume.max(0), title)
            show(axes[column + 4], volume.max(1), "from the side")
    psnrs = {method: _psnr(image, truth) for method, image in images.items()}
    return {"stack": name, "seconds": seconds, "psnr": psnrs, "best_iteration": count}
