"""The priors of `restore` beside each other, and beside BM3D, DnCNN and Richardson–Lucy."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy import ndimage

import jaxsapg as js
from experiments import denoisers, sources
from experiments.bench import Bench, Rows, centre, show
from experiments.config import Schema
from experiments.measures import Z_90, add_noise, mean_by, median_seconds, mse_db, psnr, timed
from experiments.scenes import cropped_blur
from experiments.studies import real_data


class Settings(Schema):
    parts: list[Literal["denoising", "deblurring", "speed", "sources", "galaxy", "real", "gallery"]]
    photographs: list[str]
    size: int
    # On the photographs; and on stars, spectra and the galaxies.
    priors: list[str]
    source_priors: list[str]
    peers: list[Literal["bm3d", "dncnn"]]
    plug_and_play_weight: float
    sigmas: list[float]
    psfs: list[str]
    # These go round the cases of deblurring in turn.
    snr_db: list[float]
    real_sets: list[Literal["confocal", "camera", "shake"]] = Field(default_factory=list)


def _restored(y: np.ndarray, truth: np.ndarray, prior: Any, **options: Any) -> tuple[Any, dict]:
    # Total variation's error bars take a chain, and have a study of their own.
    out, seconds = timed(
        lambda: js.restore(y, prior=prior, uncertainty=prior == "learned", **options)
    )
    row = {"method": prior, "psnr": psnr(mse_db(out.image, truth)), "seconds": seconds}
    if out.std is not None:
        row["coverage"] = float(np.mean(np.abs(out.image - truth) < Z_90 * out.std))
    return out, row | {"blend": out.blend, "warnings": len(out.warnings)}


def _by_peer(name: str, restore: Callable[[], np.ndarray], truth: np.ndarray) -> dict[str, Any]:
    image, seconds = timed(restore)
    return {"method": name, "psnr": psnr(mse_db(image, truth)), "seconds": seconds}


def _denoising(settings: Settings, bench: Bench) -> Rows:
    rng, rows = np.random.default_rng(settings.seed), []
    for name, sigma in itertools.product(settings.photographs, settings.sigmas):
        truth = bench.image(name, settings.size)
        y = truth + sigma * rng.standard_normal(truth.shape)
        found = [_restored(y, truth, prior)[1] for prior in settings.priors]
        for peer in settings.peers:
            found.append(
                _by_peer(peer, functools.partial(getattr(denoisers, peer), y, sigma), truth)
            )
        rows += [bench.log({"image": name, "level": sigma} | row) for row in found]
    return rows


def _deblurring(settings: Settings, bench: Bench) -> Rows:
    rng, rows = np.random.default_rng(settings.seed), []
    cases = itertools.product(settings.psfs, settings.photographs)
    for (blur, name), snr in zip(cases, itertools.cycle(settings.snr_db)):
        psf = js.psf.parse(blur)
        blurred, truth = cropped_blur(bench.image(name), psf, (settings.size,) * 2)
        y, _ = add_noise(blurred, snr, rng)
        results, found = zip(
            *(_restored(y, truth, p, psf=psf) for p in settings.priors), strict=True
        )
        if "dncnn" in settings.peers:
            run = functools.partial(
                denoisers.plug_and_play, y, psf, results[0], settings.plug_and_play_weight
            )
            found += (_by_peer("dncnn", run, truth),)
        rows += [bench.log({"image": name, "level": blur, "snr_db": snr} | row) for row in found]
    return rows


def _compared(rows: Rows) -> dict[str, Any]:
    """Gains are those on the first method."""
    by_method = {m: [r for r in rows if r["method"] == m] for m in mean_by(rows, "psnr", "method")}
    scores = {m: np.array([row["psnr"] for row in own]) for m, own in by_method.items()}
    gains = {method: own - next(iter(scores.values())) for method, own in scores.items()}
    covered = [row["coverage"] for row in rows if "coverage" in row]
    return {
        "psnr": mean_by(rows, "psnr", "method", "level"),
        "gain_mean_least": {m: [own.mean(), own.min()] for m, own in gains.items()},
        "median_seconds": {
            m: np.median([r["seconds"] for r in own]) for m, own in by_method.items()
        },
        "coverage_mean_least_most": covered and [np.mean(covered), min(covered), max(covered)],
    }


def _speed(settings: Settings, bench: Bench) -> dict[str, float]:
    """Seconds after compilation: at `size` for denoising, and at twice that for deblurring."""
    rng, psf = np.random.default_rng(settings.seed), js.psf.parse(settings.psfs[0])
    small, large = (bench.image(settings.photographs[0], n * settings.size) for n in (1, 2))
    noisy = small + 20 * rng.standard_normal(small.shape)
    blurred, _ = add_noise(ndimage.convolve(large, psf), 30, rng)
    jobs: dict[str, Callable[[], Any]] = {}
    for prior in settings.priors:
        jobs[f"denoising, {prior}"] = functools.partial(js.restore, noisy, prior=prior)
        jobs[f"deblurring, {prior}"] = functools.partial(js.restore, blurred, psf=psf, prior=prior)
    if "bm3d" in settings.peers:
        jobs["denoising, bm3d"] = functools.partial(denoisers.bm3d, noisy, 20)
    return median_seconds(jobs, 3)


def _gallery(settings: Settings, bench: Bench) -> Rows:
    """One row of pictures for each kind of scene."""
    rng, psf, side = np.random.default_rng(settings.seed), js.psf.gaussian(1.5), settings.size // 2
    scenes = {
        "photograph": (bench.image("skimage:astronaut")[40:, 160:][:side, :side], 3.0),
        "cell": (centre(bench.image("skimage:cell")[::3, ::3], (side, side)), 8.0),
        "galaxies": (bench.image("skimage:hubble_deep_field")[260:, 420:][:side, :side], 2.0),
    }
    priors, rows = ["tv", "smooth", "points", "learned"], []
    with bench.figure("priors", len(scenes), len(priors) + 1) as axes:
        for row_of_axes, (name, (truth, sigma)) in zip(
            axes.reshape(len(scenes), -1), scenes.items(), strict=True
        ):
            y = ndimage.convolve(truth, psf) + sigma * rng.standard_normal(truth.shape)
            images = {name: y} | {p: js.restore(y, psf=psf, prior=p).image for p in priors}
            for ax, (title, image) in zip(row_of_axes, images.items(), strict=True):
                score = psnr(mse_db(image, truth))
                show(ax, image, f"{title}: {score:.1f} dB", limits=(0, np.quantile(truth, 0.995)))
                rows.append(bench.log({"scene": name, "method": title, "psnr": score}))
    return rows


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    warnings.simplefilter("ignore", js.RestorationWarning)
    summary: dict[str, Any] = {}
    cases, priors, seed = {}, settings.source_priors, settings.seed
    for part in settings.parts:
        if part in ("denoising", "deblurring"):
            cases[part] = (_denoising if part == "denoising" else _deblurring)(settings, bench)
            summary[part] = _compared(cases[part])
        elif part == "sources":
            summary["stars"] = sources.stars(priors, settings.size, seed, bench)
            summary["spectrum"] = sources.spectrum(priors, 8 * settings.size, seed, bench)
        elif part == "galaxy":
            summary[part] = sources.galaxy(priors, bench)
        elif part == "real":
            chosen = real_data.Settings(
                sets=settings.real_sets, uncertainty=["shake"], prior="auto"
            )
            real = real_data.run(chosen, bench)
            summary[part], cases[part] = real["summary"], real["cases"]
        else:
            summary[part] = (_speed if part == "speed" else _gallery)(settings, bench)
    return {"summary": summary, "cases": cases}
