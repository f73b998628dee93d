"""Finding the form of an instrument's noise, from what a scene leaves unexplained.

A restoration takes up a part H of the noise. For noise of covariance v·(I + E), with E small, its
residual r then has E[rrᵀ] = v·(P + PEP), where P = I − H. Restoring once more, with a little white
noise n added, gives q = Pn, and from that the traces that are needed. Solving for E is a step of
restricted maximum likelihood.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.arrays import as_float
from jaxsapg._core.host import gaussian_filter, on_host
from jaxsapg._core.unknown import at_starts, fill, find_unknowns
from jaxsapg.noise import Detector, UnmeasurableError, measure
from jaxsapg.restoration._instrument._data import Data
from jaxsapg.restoration._instrument._level import fitted_level
from jaxsapg.restoration._instrument._setup import Setup
from jaxsapg.restoration._instrument._whitening import Form, attenuation
from jaxsapg.restoration._methods import (
    NUDGE,
    TOTAL_VARIATION,
    HeldOut,
    Problem,
    loss_at_worst,
    minimised,
)

# A part of the form is kept if it stands so many standard errors from 0.
_STANDARD_ERRORS = 3.0
# A step is exact only to first order, and the variance in a sinogram may span a factor of 100.
_SINOGRAM_STEPS = 4
# A longer first axis holds no coils.
_MOST_COILS = 64
# Of the variance of a smooth scene's data. Neighbours that differ by less form a picture; for
# independent values the figure is 2.
_ROUGHEST = 0.1
_PATCH_SIDE = 9
# Comparing scenes needs less precision than the result.
_LOOSER = 5.0


class _Residuals(NamedTuple):
    """r, n and q, whitened by the form so far and in units of σ."""

    left: np.ndarray
    added: np.ndarray
    passed: np.ndarray

    @property
    def variance(self) -> float:
        """v."""
        return float(np.vdot(self.left, self.left).real / np.vdot(self.added, self.passed).real)


def inspect(data: Data) -> Setup:
    key, stated = jax.random.key(data.options.seed), data.stated_sigma
    setup = Setup(data=data, form=Form(None if stated else _patch_noise(data)))
    if stated and not find_unknowns(data.operator):
        return dataclasses.replace(setup, sigma=stated)
    sigma, fit = fitted_level(key, setup, data)
    if unknowns := find_unknowns(data.operator):
        values = {name: fit.learned[name] for name in unknowns}
        data = dataclasses.replace(data, operator=fill(data.operator, values))
    setup = Setup(data=data, form=setup.form, sigma=sigma, fit=fit)
    if stated or (data.options.noise == "gaussian" and not data.options.remove_rings):
        return setup

    def residuals(form: Form) -> _Residuals:
        return _residuals(key, setup, form, fit.theta)

    is_shared = data.has_repeats and (data.observed == data.observed[:1]).all()
    if data.is_tomography:
        form = _of_sinogram(setup, residuals)
        if form.growth and not form.shared:
            form = form._replace(is_weighted=_predicts_better(setup, form, fit.theta))
        return dataclasses.replace(setup, form=form)
    if setup.form.detector is None and is_shared and 1 < len(data.y) <= _MOST_COILS:
        return dataclasses.replace(setup, form=_of_coils(residuals(setup.form)))
    return setup


def _patch_noise(data: Data) -> Detector | None:
    """None unless a smooth scene gives smooth data, in which flat patches show the noise."""
    operator, y = at_starts(data.operator), data.y
    if np.iscomplexobj(y) or operator.is_complex:
        return None
    scene = np.random.default_rng(0).normal(size=operator.shape)
    scene = gaussian_filter(scene, [operator.shape[a] / 16 for a in data.space], data.space)
    smooth = np.asarray(operator(as_float(scene / scene.std())), float)
    long_axes = [axis for axis, n in enumerate(y.shape) if n >= _PATCH_SIDE]
    steps = [np.mean(np.diff(smooth, axis=axis) ** 2) for axis in long_axes]
    if not steps or min(steps) > _ROUGHEST * smooth.var():
        return None
    axis = 0 if data.has_repeats else None
    if data.channel_axis is not None and y.ndim >= len(operator.shape):
        axis = data.channel_axis - len(operator.shape)
    if y.ndim - (axis is not None) > 3:
        return None
    is_white = data.is_tomography or data.options.noise == "gaussian"
    measured = functools.partial(measure, y, mask=data.observed, channel_axis=axis)
    try:
        found = measured(form="white" if is_white else "auto")
        # The data term has no place for correlations between pixels.
        if found.spectrum is None and found.variation is None:
            return found
        return measured(form="photon" if found.counts_photons else "white")
    except UnmeasurableError:
        return None


def _scene(problem: Problem, theta: float) -> Any:
    return minimised(problem, TOTAL_VARIATION.model(problem, theta), None, _LOOSER).scene


def _predicts_better(setup: Setup, form: Form, theta: float) -> bool:
    """Weights help only as far as the misfit is noise. Where it is the model's own, they harm."""
    whitenings = form.whitening(setup.data), None
    weighted, plain = (HeldOut.of(setup.posed(setup.data, setup.sigma, w)) for w in whitenings)
    left = [plain.residual(_scene(each.rest, theta)) for each in (weighted, plain)]
    return bool(loss_at_worst(*left) < 0)


def _residuals(key: PRNGKeyArray, setup: Setup, form: Form, theta: float) -> _Residuals:
    problem = setup.posed(setup.data, setup.sigma, form.whitening(setup.data))
    added = problem.white_noise(jax.random.fold_in(key, 3)) * problem.observed

    def left(y: np.ndarray) -> np.ndarray:
        own = dataclasses.replace(problem, y=y)
        return (y - on_host(own.predicted(_scene(own, theta)))) * own.observed / own.std

    first, second = left(problem.y), left(problem.y + NUDGE * problem.std * added)
    return _Residuals(first, added, (second - first) / NUDGE)


def _of_coils(found: _Residuals) -> Form:
    left, added, passed = (each.reshape(len(each), -1).astype(complex) for each in found)
    expected = passed @ added.conj().T
    values, vectors = np.linalg.eigh((expected + expected.conj().T) / 2)
    if values.min() <= 0:
        return Form()
    root = vectors / np.sqrt(values) @ vectors.conj().T
    covariance = root @ (left @ left.conj().T) @ root / found.variance
    values, k = np.linalg.eigvalsh(covariance), len(left)
    # A dead or a repeated coil leaves nothing to whiten by.
    if values[0] < np.finfo(np.float32).eps * values[-1]:
        return Form()
    # Under white noise, with as much error again from the one draw of n, this is χ² of k² degrees.
    departure = np.sum(np.log(values) ** 2) * np.trace(expected).real / k / 4
    if departure < k * (k + 2 * _STANDARD_ERRORS):
        return Form()
    return Form(covariance=covariance if np.iscomplexobj(found.left) else covariance.real)


def _of_sinogram(setup: Setup, residuals: Callable[[Form], _Residuals]) -> Form:
    """The variance exp(a + b·y) of a count's logarithm, and offsets that all views share."""
    data, form, variance = setup.data, setup.form._replace(growth=(0.0, 0.0), shared=0.0), None
    depth = attenuation(data)
    depth, unit = depth / np.ptp(depth), np.ptp(depth)
    values, is_kept = np.zeros(3), np.array([True, False, False])
    is_allowed = np.array([True, data.options.noise == "auto", data.options.remove_rings])
    for _ in range(_SINOGRAM_STEPS):
        found, whitening = residuals(form), form.whitening(data)
        assert whitening is not None
        weights = np.asarray(whitening.weights)
        weights = weights / np.sqrt(1 + values[2] * np.sum(weights**2, -1, keepdims=True))

        def changes(z: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            """Ez, for the E of each of the three."""
            parts = z, depth * z, weights * np.sum(weights * z, -1, keepdims=True)
            return np.reshape(parts, (3, -1))

        passed, variance = changes(found.passed), variance or found.variance
        score = changes(found.left) @ found.left.ravel() / variance - passed @ found.added.ravel()
        information = passed @ passed.T
        inverse = np.linalg.pinv(information * np.outer(is_allowed, is_allowed))
        # One part can hide another at first. Only noise that grows is physics.
        errors = 2 * np.sqrt(abs(np.diag(inverse)))
        is_kept |= is_allowed & (inverse @ score > _STANDARD_ERRORS * errors)
        if not is_kept[1:].any():
            return setup.form
        step = np.linalg.pinv(information * np.outer(is_kept, is_kept)) @ score
        values = np.maximum(values + step / max(1, np.abs(step[:2]).max() / 2), [-np.inf, 0, 0])
        shared = float(values[2]) if is_kept[2] else None
        form = form._replace(growth=(float(values[0]), float(values[1] / unit)), shared=shared)
    return form
