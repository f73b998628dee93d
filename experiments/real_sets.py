"""Reading the real measurements, and bringing a result onto its reference."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import UserError
from experiments.measures import mse_db

_BORDER, _REACH = 15, 10


class Case(NamedTuple):
    name: str
    y: np.ndarray
    reference: np.ndarray
    psf: np.ndarray | None = None


def cases(name: str, bench: Bench, patterns: Sequence[str] = ("*",)) -> Iterator[Case]:
    files = sorted({f for p in patterns for f in (bench.data / name).glob(p)}) if bench.data else []
    images = [file for file in files if not file.stem.endswith(("-reference", "-psf"))]
    if not images:
        raise UserError(
            f"this study needs the folder {name} in the one given with --data "
            "(experiments/README.md says where it is published); --quick runs without it"
        )

    def read(stem: str, suffix: str) -> np.ndarray:
        return js.io.read_image(bench.file(f"{name}/{stem}{suffix}")).values.astype(float)

    for file in images:
        scene, shake = file.stem.split("-") if name == "shake" else (file.stem, None)
        psf = None if shake is None else read(f"{shake}-psf", file.suffix)
        yield Case(
            file.stem, read(file.stem, file.suffix), read(f"{scene}-reference", file.suffix), psf
        )


def aligner(image: np.ndarray, case: Case) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """What brings a result onto the reference, and the part of the reference that it then covers.

    A shake has no known centre, so the shift that fits best is found, to a quarter pixel.
    """
    if case.psf is None:
        return lambda field: field, case.reference
    inside = np.s_[_BORDER:-_BORDER, _BORDER:-_BORDER]

    def shifted(field: np.ndarray, shift: np.ndarray) -> np.ndarray:
        if np.all(shift % 1 == 0):  # which is quicker
            return np.roll(field, shift.astype(int), (0, 1))[inside]
        return ndimage.shift(field, shift, order=1)[inside]

    shift = np.zeros(2)
    for spacing, count in ((1.0, 2 * _REACH + 1), (0.25, 7)):
        tried = shift + spacing * (np.array(list(np.ndindex(count, count))) - count // 2)
        shift = tried[np.argmin([mse_db(shifted(image, s), case.reference[inside]) for s in tried])]
    return lambda field: shifted(field, shift), case.reference[inside]
