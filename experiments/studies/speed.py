"""Our own speed and memory, beside an FFT pair and scikit-image. Run it on an idle machine.

First calls are medians of three fresh processes with nothing cached, after importing JAX. The
setting `checkouts` times other releases too. Effective samples are counted over 12,000 gradients
from a start in equilibrium; BlackJAX has an identity mass matrix, and its tuning is not timed.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import skimage
from PIL import Image
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, show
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
from experiments.scenes import cropped_blur, periodic_blur, widefield_stack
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
    # Of `experiments.first_calls`; and folders with other checkouts to time them in too.
    first_calls: list[str] = []  # noqa: RUF012
    checkouts: list[str] = []  # noqa: RUF012
    # Beside BlackJAX: the gradients that each chain may take, and the replicates of each study.
    gradients: int = 0
    replicates: dict[str, int] = {}  # noqa: RUF012
    # Volumes to restore both whole and in tiles, and volumes to stream from disk.
    tiled: list[list[int]] = []  # noqa: RUF012
    streamed: list[list[int]] = []  # noqa: RUF012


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


def _first_call(name: str, checkouts: list[str]) -> dict[str, Any]:
    """The median of three fresh processes in each checkout, which take turns."""
    script = Path(__file__).parents[1] / "first_calls.py"
    folders = {"this": str(Path(js.__file__).parents[1])} | {each: each for each in checkouts}

    def once(folder: str) -> dict[str, float]:
        command = [sys.executable, "-P", "-W", "ignore", str(script), name]
        return json.loads(subprocess.check_output(command, env=_uncached(PYTHONPATH=folder)))

    rounds = [{label: once(folder) for label, folder in folders.items()} for _ in range(3)]
    return {
        label: {key: np.median([each[label][key] for each in rounds]) for key in rounds[0][label]}
        for label in folders
    }


def _projectors(side: int, repeats: int) -> dict[str, float]:
    """Seconds for 180 views, under `jit`."""
    shape, work = (side, side), {}
    beams = {
        "radon": js.operators.Radon(shape, np.arange(180)),
        "fan": js.operators.FanBeam(shape, 2 * np.arange(180), 2 * side, side),
    }
    for name, beam in beams.items():
        x, y = jax.device_put((np.ones(shape), np.ones(beam.output_shape)))
        work[name] = functools.partial(jax.jit(lambda x, beam=beam: beam(x)), x)
        work[f"{name} adjoint"] = functools.partial(jax.jit(lambda y, b=beam: b.adjoint(y)), y)
    return median_seconds(work, 3 * repeats)


def _uncertainty(settings: Settings, truth: np.ndarray) -> dict[str, Any]:
    """Beside a chain of 1,500 steps that are all recorded. A far longer one is the reference."""
    y, _ = add_noise(
        cropped_blur(truth, js.psf.box(5), (256, 256))[0], 40, np.random.default_rng(settings.seed)
    )
    options: dict[str, Any] = {"psf": "box:5", "refine": False}
    plain = js.restore(y, **options)
    seen = np.pad(np.ones(y.shape, bool), 4)
    blur = js.operators.Mask(seen) @ js.operators.Convolution(js.psf.box(5), seen.shape)
    data = js.likelihoods.Gaussian(np.pad(y, 4, "edge"), blur, plain.sigma)
    model, start = (
        js.Model(data, js.priors.TotalVariation(plain.theta)),
        np.pad(plain.image, 4, "edge"),
    )

    def chain(seed: int, **lengths: Any) -> np.ndarray:
        key = jax.random.key(settings.seed + seed)
        return js.sample(key, model, position=start, condition=False, **lengths).std[4:-4, 4:-4]

    work = {
        "restore": lambda: js.restore(y, uncertainty=True, **options).std,
        "every step": lambda: chain(1, steps=1500),
    }
    seconds = median_seconds(work | {"none": lambda: js.restore(y, **options)}, settings.repeats)
    seconds["restore"] -= seconds["none"]
    exact = chain(2, steps=40_000, thin=5, burn_in=1000)
    errors = {name: np.sqrt(np.mean(np.log(f() / exact) ** 2)) for name, f in work.items()}
    return {name: {"seconds": seconds[name], "error": float(errors[name])} for name in work}


def _uncached(**more: str) -> dict[str, str]:
    """The environment, with no cache of compiled code, and with Python's own as users have it."""
    unwanted = ("CACHE", "BYTECODE")
    return {n: v for n, v in os.environ.items() if not any(word in n for word in unwanted)} | more


def _run_python(folder: str, *arguments: str) -> dict[str, float]:
    """With its caches in the folder. A child's peak memory starts from that of its parent."""
    child = functools.partial(
        subprocess.Popen,
        [sys.executable, *arguments],
        env=_uncached(XDG_CACHE_HOME=folder),
        stdout=subprocess.DEVNULL,
    )
    (_, status, usage), seconds = timed(lambda: os.wait4(child().pid, 0))
    assert status == 0
    return {"seconds": seconds, "peak_gb": usage.ru_maxrss / 1e6}


def _run_command(folder: str, *arguments: str) -> dict[str, float]:
    return _run_python(folder, "-m", "jaxsapg", *arguments, "--out", f"{folder}/out", "--force")


def _pictures(folder: str, truth: np.ndarray, shapes: Any) -> list[str]:
    rng, names = np.random.default_rng(0), [f"{folder}/{n}.png" for n in range(len(shapes))]
    for name, shape in zip(names, shapes, strict=True):
        y, _ = add_noise(
            cropped_blur(np.pad(truth, 32, "reflect"), js.psf.box(9), shape)[0], 30, rng
        )
        Image.fromarray(y.round().clip(0, 255).astype(np.uint8)).save(name)
    return ["restore", *names, "--psf", "box:9"]


def _command(truth: np.ndarray, repeats: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        restore = _pictures(folder, truth, [truth.shape])
        rows = {"demo": _run_command(folder, "demo"), "first run": _run_command(folder, *restore)}
        work = {
            "import jax": lambda: _run_python(folder, "-c", "import jax"),
            "second run": lambda: _run_command(folder, *restore),
        }
        rows |= {name: {"seconds": t} for name, t in median_seconds(work, 3 * repeats).items()}
    changes = np.random.default_rng(0).integers(-32, 33, (20, 2))
    for name, shapes in {"20 of one size": 0 * changes, "20 sizes": changes}.items():
        with tempfile.TemporaryDirectory() as folder:
            restore = _pictures(folder, truth, shapes + truth.shape)
            rows[name] = _run_command(folder, *restore)
            rows[f"{name}, again"] = _run_command(folder, *restore)
    return rows


def _blurred(shape: list[int], planes: slice = slice(None)) -> np.ndarray:
    """The cameraman, mirrored to fill the plane and shifted from slice to slice; or some slices."""
    rows, columns = shape[-2:]
    scene = np.pad(skimage.data.camera(), (0, max(rows, columns)), "symmetric")[:rows, :columns]
    first, last, _ = planes.indices(shape[0])
    if shape[2:]:
        scene = np.stack([np.roll(scene, i, 1) for i in range(first - 6, last + 6)])
    y = ndimage.gaussian_filter(scene.astype(np.float32), 1.5)[slice(6, -6) if shape[2:] else ...]
    return y + 2 * np.random.default_rng(first).standard_normal(y.shape, np.float32)


def _scaling(shape: list[int]) -> dict[str, Any]:
    y = _blurred(shape)
    repeats = 4 if y.size <= 2**22 else 2
    runs = [timed(lambda: js.restore(y, psf="gaussian:1.5").converged) for _ in range(repeats)]
    seconds = float(np.median([time for _, time in runs[1:]]))
    row = {"shape": shape, "converged": runs[0][0], "first_seconds": runs[0][1], "seconds": seconds}
    return row | {"microseconds_per_pixel": 1e6 * seconds / y.size, "peak_gb": peak_gigabytes()}


def _streamed(shape: list[int]) -> dict[str, Any]:
    """The command on a Zarr volume of 16 bits."""
    import zarr

    with tempfile.TemporaryDirectory() as folder:
        stored = zarr.create_array(
            f"{folder}/y.zarr", shape=shape, chunks=(32, 128, 128), dtype="u2"
        )
        for first in range(0, shape[0], 32):
            planes = slice(first, first + 32)
            stored[planes] = np.rint(16 * _blurred(shape, planes) + 500)
        flags = "--psf", "gaussian:1.5", "--axes", "ZYX"
        row = _run_command(folder, "restore", f"{folder}/y.zarr", *flags)
        summary = json.loads(Path(folder, "out", "result.json").read_text())
    return row | {
        "shape": shape,
        "converged": summary["converged"],
        "tiles": summary["settings"].get("tiles"),
    }


def _seams(settings: Settings, bench: Bench, shape: list[int]) -> list[dict[str, Any]]:
    """Whole and in four tiles, under a Gaussian and a widefield blur."""
    rng, rows = np.random.default_rng(settings.seed), []
    volumes = {
        "gaussian": (_blurred(shape), "gaussian:1.5"),
        "widefield": widefield_stack((shape[0] // 2, *shape[1:]), 300, rng)[:2],
    }
    with bench.figure("seams", 2, 2) as axes:
        for (name, (y, psf)), (left, right) in zip(
            volumes.items(), axes.reshape(2, 2), strict=True
        ):
            whole = js.restore(y, psf=psf)
            tiled = js.restore(y, psf=psf, tile=(shape[0], shape[1] // 2, shape[2] // 2)).image
            gap = (tiled - whole.image) / whole.sigma
            show(left, tiled[len(y) // 2], f"{name}, in tiles")
            show(right, gap[len(y) // 2], "less the whole, over σ", bar=True)
            rows.append(bench.log({"blur": name, "rms_in_sigmas": float(np.sqrt(np.mean(gap**2)))}))
    return rows


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    truths = {name: bench.image(name, settings.size) for name in settings.images}
    first = truths[settings.images[0]]
    summary: dict[str, Any] = {
        "steps": _steps(settings, first),
        "restore": {name: _restorations(settings, truth) for name, truth in truths.items()},
    }
    summary["projector_seconds"] = bench.log(_projectors(settings.size // 2, settings.repeats))
    summary["first_calls"] = {n: _first_call(n, settings.checkouts) for n in settings.first_calls}
    if settings.gradients or settings.replicates:
        from experiments import beside_blackjax

        half, seed = bench.image(f"{settings.images[0]}@2", settings.size // 2), settings.seed
        summary["replicates"] = beside_blackjax.replicates(len(half), settings.replicates, seed)
        if settings.gradients:
            summary["samplers"] = beside_blackjax.effective_samples(half, settings.gradients, seed)
    if settings.command:
        summary |= {
            "command": in_own_process(_command, first, settings.repeats),
            "uncertainty_256": _uncertainty(settings, first),
        }
        for name, row in (summary["command"] | summary["uncertainty_256"]).items():
            bench.log({"timed": name} | row)
    summary["scaling"] = [bench.log(in_own_process(_scaling, shape)) for shape in settings.shapes]
    summary["seams"] = [_seams(settings, bench, shape) for shape in settings.tiled]
    summary["streamed"] = [bench.log(in_own_process(_streamed, s)) for s in settings.streamed]
    with bench.figure("steps") as (ax,):
        ax.barh(list(summary["steps"]), [row["ms"] for row in summary["steps"].values()])
        ax.set(xlabel="ms per step")
    return {"summary": summary}
