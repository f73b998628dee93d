"""Our own speed and memory, beside an FFT pair and scikit-image. Run it on an idle machine."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from typing import Any

import jax
import numpy as np
import skimage
from PIL import Image
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import (
    add_noise,
    fft_pairs,
    in_own_process,
    median_seconds,
    mse_db,
    peak_gigabytes,
    timed,
)
from experiments.mixing import advance
from experiments.scenes import cropped_blur, periodic_blur
from experiments.studies import mixed_noise

S = js.samplers
_STEPS = 50


class Settings(Schema):
    images: list[str]
    size: int = 512
    repeats: int = 5
    # Each is restored in a process of its own, to measure its peak memory.
    shapes: list[list[int]]
    command: bool = True


def _steps(settings: Settings, truth: np.ndarray) -> dict[str, Any]:
    key = jax.random.key(settings.seed)
    data = periodic_blur(truth, js.psf.box(9), 30, np.random.default_rng(settings.seed))
    tv = js.Model(data, js.priors.TotalVariation(0.03))
    mixture = mixed_noise.mixture_model(truth, js.psf.box(9), mixed_noise.Settings(sweeps={}))
    kernels = {
        "default": (tv, S.preconditioned()),
        "myula": (tv, S.myula()),
        "auxv1": (mixture, S.gibbs()),
    }
    work = {
        name: functools.partial(advance, key, m, s, s.init(m), _STEPS)
        for name, (m, s) in kernels.items()
    }
    work |= {
        "fft pair": functools.partial(fft_pairs, data.y, _STEPS),
        "bare fft pair": functools.partial(fft_pairs, data.y, _STEPS, bare=True),
    }
    seconds = median_seconds(work, settings.repeats)
    return {
        name: {"ms": 1e3 * t / _STEPS, "fft_pairs": t / seconds["fft pair"]}
        for name, t in seconds.items()
    }


def _restorations(settings: Settings, truth: np.ndarray) -> dict[str, Any]:
    psf, rng = js.psf.box(9), np.random.default_rng(settings.seed)
    data = periodic_blur(truth, psf, 30, rng)
    y, sigma = np.asarray(data.y, float), float(data.sigma)
    blurred, _ = cropped_blur(np.pad(truth, 16, "reflect"), psf, truth.shape)
    real, _ = add_noise(blurred, 30, rng)
    work = {
        "unsupervised_wiener": lambda: (
            255 * skimage.restoration.unsupervised_wiener(y / 255, psf, clip=False, rng=0)[0]
        ),
        "periodic, known sigma": lambda: (
            js.restore(y, psf=psf, sigma=sigma, boundary="periodic").image
        ),
        "all defaults": lambda: js.restore(real, psf=psf).image,
    }
    seconds = median_seconds(work, settings.repeats)
    return {
        name: {
            "seconds": t,
            "ratio": t / seconds["unsupervised_wiener"],
            "mse_db": mse_db(work[name](), truth),
        }
        for name, t in seconds.items()
    }


def _uncertainty(settings: Settings, truth: np.ndarray) -> float:
    y, _ = add_noise(
        cropped_blur(truth, js.psf.box(5), (256, 256))[0], 40, np.random.default_rng(settings.seed)
    )
    with warnings.catch_warnings(action="ignore", category=js.RestorationWarning):
        return median_seconds({"": lambda: js.restore(y, psf="box:5", uncertainty=True).std}, 1)[""]


def _command(truth: np.ndarray) -> dict[str, Any]:
    """A child's peak memory starts from its parent's, so call this in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        y, _ = add_noise(
            cropped_blur(np.pad(truth, 16, "reflect"), js.psf.box(9), truth.shape)[0],
            30,
            np.random.default_rng(0),
        )
        Image.fromarray(y.round().clip(0, 255).astype(np.uint8)).save(f"{folder}/y.png")
        environment = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {
            "XDG_CACHE_HOME": folder
        }

        def call(*arguments: str) -> dict[str, float]:
            command = [
                sys.executable,
                "-m",
                "jaxsapg",
                *arguments,
                "--out",
                f"{folder}/out",
                "--force",
            ]
            (_, status, usage), seconds = timed(
                lambda: os.wait4(
                    subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL).pid, 0
                )
            )
            assert status == 0
            return {"seconds": seconds, "peak_gb": usage.ru_maxrss / 1e6}

        restore = ("restore", f"{folder}/y.png", "--psf", "box:9")
        return {
            "demo, nothing cached": call("demo"),
            "first run": call(*restore),
            "second run": call(*restore),
        }


def _scaling(shape: list[int]) -> dict[str, Any]:
    """On the cameraman, mirrored to fill the plane and shifted from slice to slice."""
    rows, columns = shape[-2:]
    scene = np.pad(skimage.data.camera(), (0, max(rows, columns)), "symmetric")[:rows, :columns]
    scene = np.stack([np.roll(scene, i, 1) for i in range(shape[0])]) if shape[2:] else scene
    y = ndimage.gaussian_filter(scene.astype(np.float32), 1.5)
    y += 2 * np.random.default_rng(0).standard_normal(shape, np.float32)
    repeats = 3 if y.size <= 2**20 else 2 if y.size <= 2**22 and y.ndim == 2 else 1
    runs = [timed(lambda: js.restore(y, psf="gaussian:1.5").converged) for _ in range(repeats)]
    seconds = min(time for _, time in runs)
    row = {"shape": shape, "converged": runs[0][0], "first_seconds": runs[0][1], "seconds": seconds}
    return row | {"microseconds_per_pixel": 1e6 * seconds / y.size, "peak_gb": peak_gigabytes()}


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    truths = {name: bench.image(name, settings.size) for name in settings.images}
    first = truths[settings.images[0]]
    summary: dict[str, Any] = {
        "steps": _steps(settings, first),
        "restore": {name: _restorations(settings, truth) for name, truth in truths.items()},
    }
    if settings.command:
        summary |= {
            "command": in_own_process(_command, first),
            "uncertainty_256_seconds": _uncertainty(settings, first),
        }
    summary["scaling"] = [bench.log(in_own_process(_scaling, shape)) for shape in settings.shapes]
    with bench.figure("steps") as (ax,):
        ax.barh(list(summary["steps"]), [row["ms"] for row in summary["steps"].values()])
        ax.set(xlabel="ms per step")
    return {"summary": summary}
