"""Independent answers to test against, and the pictures that tests share."""

import functools
import inspect

import jax
import numpy as np
import skimage
from scipy import ndimage, optimize, signal

PSF = np.outer([1, 3, 4, 2, 1], [1, 4, 6, 3, 1]) / 165
SIGMA = 2.0


def flat(tree):
    """As one real vector."""
    parts = [np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)]
    return np.concatenate(
        [np.r_[p.real, p.imag] if np.iscomplexobj(p) else p for p in parts]
    ).astype(float)


def dense(function, shape):
    """The matrix of a linear function."""
    units = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    images = jax.jit(jax.vmap(lambda unit: function(unit)))(units)
    parts = [np.asarray(leaf) for leaf in jax.tree.leaves(images)]
    return np.stack([flat(column) for column in zip(*parts, strict=True)], 1)


def circulant(kernel, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([ndimage.convolve(unit, kernel, mode="wrap").ravel() for unit in units], 1)


def mse_db(estimate, truth):
    return 10 * np.log10(np.mean((np.asarray(estimate, float) - truth) ** 2))


@functools.cache
def photograph(seed=0):
    """A 64×72 crop of a larger blurred scene, with noise; and the sharp crop."""
    scene = skimage.data.camera()[80:240, 170:330].astype(float)
    inside = np.s_[40:104, 40:112]
    noise = SIGMA * np.random.default_rng(seed).standard_normal((64, 72))
    return ndimage.convolve(scene, PSF)[inside] + noise, scene[inside]


def moments(energy, grid):
    """Mean and standard deviation of each entry under exp(−energy), on a grid of two dimensions."""
    points = np.stack(np.meshgrid(grid, grid, indexing="ij"))
    weights = np.exp(-energy(points))
    weights /= weights.sum()
    mean = (points * weights).sum((1, 2))
    return mean, np.sqrt((points**2 * weights).sum((1, 2)) - mean**2)


def assert_gaussian(draws, mean, covariance):
    """Independent draws have these moments, within 4.5 standard errors of each entry."""
    draws, spread = np.asarray(draws, float).reshape(len(draws), -1), np.sqrt(np.diag(covariance))
    assert np.all(np.abs(draws.mean(0) - mean) <= 4.5 * spread / np.sqrt(len(draws)) + 1e-5)
    error = np.sqrt((np.outer(spread, spread) ** 2 + covariance**2) / len(draws))
    assert np.all(np.abs(np.cov(draws.T) - covariance) <= 4.5 * error + 1e-5)


def filtered_noise(rng, shape):
    """Of variance 1, under a Gaussian of width 0.7 along the last two axes."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), 0.7, mode="wrap", axes=(-2, -1))
    return noise / noise.std()


def assert_all_classes(package, base, examples):
    """Every concrete public subclass has an example."""
    members = (getattr(package, name) for name in package.__all__)
    kinds = {kind for kind in members if isinstance(kind, type) and issubclass(kind, base)}
    assert {kind for kind in kinds if not inspect.isabstract(kind)} <= set(map(type, examples))


def maximiser(loss, start):
    """Where a smooth loss of positive parameters is least."""
    found = optimize.minimize(lambda logs: loss(*np.exp(logs)), np.log(start), method="Nelder-Mead")
    return np.exp(found.x)


def hook():
    """A shake of 9 pixels that differs from its reverse, with its centroid near the centre."""
    track = np.zeros((15, 15))
    track[2:11, 5], track[10, 5:12] = 1, 0.7
    return ndimage.gaussian_filter(track, 0.4) / track.sum()


def likeness(a, b):
    """The correlation of two kernels at their best shift, after smoothing over a pixel."""
    a, b = (ndimage.gaussian_filter(np.pad(np.asarray(k, float), 4), 0.8) for k in (a, b))
    overlaps = ndimage.zoom(signal.correlate(a, b), 4)  # to a quarter of a pixel
    return overlaps.max() / np.linalg.norm(a) / np.linalg.norm(b)
