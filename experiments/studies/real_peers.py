"""Other people's denoisers on the real measurements, each told the noise that the reference shows.

BM3D gets the spectrum of the noise in each opponent colour, which suits it far better than one
level does where the noise is correlated. Non-local means takes only a level, so it gets the best
of three strengths for each image. `restore` is told nothing; `real_data` has its results.
"""

from typing import Any, Literal

import numpy as np
import scipy.fft
import scipy.ndimage
import skimage

from experiments import denoisers
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import mean_by, mse_db, psnr
from experiments.real_sets import Case, cases


class Settings(Schema):
    # By a folder of the data, patterns of the images to take; "simulated" needs none.
    sets: dict[str, list[str]]
    peers: list[Literal["bm3d", "nl_means"]]


def _bm3d(case: Case) -> np.ndarray:
    # The cosine transform of red, green and blue is the opponent transform that BM3D uses.
    y, noise = (
        scipy.fft.dct(np.atleast_3d(image), norm="ortho")
        for image in (case.y, case.y - case.reference)
    )
    periodogram = np.abs(np.fft.fft2(noise - noise.mean((0, 1)), axes=(0, 1))) ** 2
    # BM3D resolves 32 frequencies along an axis.
    spectrum = scipy.ndimage.uniform_filter(periodogram, len(y) // 32 | 1, mode="wrap", axes=(0, 1))
    found = denoisers.bm3d_under(y.squeeze(), spectrum.squeeze())
    return scipy.fft.idct(np.atleast_3d(found), norm="ortho").reshape(case.y.shape)


def _nl_means(case: Case) -> np.ndarray:
    sigma, axis = np.std(case.y - case.reference), -1 if case.y.ndim == 3 else None
    tries = (
        skimage.restoration.denoise_nl_means(
            case.y, h=factor * sigma, sigma=sigma, channel_axis=axis, preserve_range=True
        )
        for factor in (0.4, 0.8, 1.6)
    )
    return min(tries, key=lambda image: mse_db(image, case.reference))


def _cases(name: str, settings: Settings, bench: Bench) -> Any:
    if name != "simulated":
        return cases(name, bench, settings.sets[name])
    scene, rng = bench.image("skimage:camera", 64), np.random.default_rng(settings.seed)
    return [Case("camera", scene + rng.normal(0, 20, scene.shape), scene)]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    peers, rows = {"bm3d": _bm3d, "nl_means": _nl_means}, []
    for name in settings.sets:
        for case in _cases(name, settings, bench):
            images = {"input": case.y} | {peer: peers[peer](case) for peer in settings.peers}
            scores = {key: psnr(mse_db(image, case.reference)) for key, image in images.items()}
            rows.append({"set": name} | scores)
    with bench.figure("example", 1, len(images)) as axes:
        for ax, (title, image) in zip(axes, images.items(), strict=True):
            show(ax, image.clip(0, 255) / 255, title, limits=(0, 1))
    return {"summary": {column: mean_by(rows, column, "set") for column in images}}
