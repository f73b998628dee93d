"""The simulated hyperspectral scene of Iordache, Bioucas-Dias and Plaza (2012)."""

import itertools

import numpy as np
from scipy import io, ndimage

import jaxsapg as js
from experiments.bench import Bench
from experiments.measures import add_noise

_BACKGROUND = (0.1149, 0.0741, 0.2003, 0.2055, 0.4051)
_LEAST_ANGLE_DEGREES = 20


def _angles(spectra: np.ndarray) -> np.ndarray:
    unit = spectra / np.linalg.norm(spectra, axis=0)
    return np.degrees(np.arccos(np.clip(unit.T @ unit, -1, 1)))


def library(bench: Bench, source: str) -> np.ndarray:
    """Spectra as columns, at least 20° apart, the most alike first. `"synthetic"` needs no data."""
    if source == "synthetic":
        spectra = (
            np.exp(
                4 * ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(40, 8)), 3, 0)
            )
            / 3
        )
    else:
        table = io.loadmat(bench.file(source))["datalib"]
        spectra = table[np.argsort(table[:, 0]), 3:]
    angles, kept = _angles(spectra), [0]
    for index in range(1, spectra.shape[1]):
        if angles[index, kept].min() > _LEAST_ANGLE_DEGREES:
            kept.append(index)
    nearest = (angles[np.ix_(kept, kept)] + 180 * np.eye(len(kept))).min(0)
    return spectra[:, np.array(kept)[np.argsort(nearest, kind="stable")]]


def abundances(materials: int, cell: int) -> np.ndarray:
    """A 5×5 grid of squares, in which row r mixes r + 1 of the first five materials."""
    scene = np.zeros((materials, 5 * cell, 5 * cell))
    scene[:5] = np.reshape(_BACKGROUND, (5, 1, 1))
    for row, column in itertools.product(range(5), repeat=2):
        square = tuple(
            slice(i * cell + cell // 3, (i + 1) * cell - cell // 3) for i in (row, column)
        )
        scene[:, *square] = 0
        scene[(column + np.arange(row + 1)) % 5, *square] = 1 / (row + 1)
    return scene


def observe(
    spectra: np.ndarray, truth: np.ndarray, snr_db: float, rng: np.random.Generator
) -> js.likelihoods.Gaussian:
    y, sigma = add_noise(np.tensordot(spectra, truth, 1), snr_db, rng)
    return js.likelihoods.Gaussian(y, js.operators.Matrix(spectra, truth.shape), sigma)


def prior(tv: object = None, l1: object = None) -> js.priors.Prior:
    edges = js.priors.TotalVariation(tv, axes=(1, 2))
    return js.priors.Sum(tv=edges, l1=js.priors.L1(l1), positive=js.priors.NonNegative())
