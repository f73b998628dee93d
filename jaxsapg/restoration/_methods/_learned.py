"""Restoring with a model of patches that is learned from the image.

Without a blur or gaps that is denoising. Otherwise it starts from total variation. Each round then
joins the data with the scene so far, and removes the error that this leaves as a noise. Under
any other operator that error is not alike everywhere, and non-local Bayes is plugged into ADMM.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg import denoisers
from jaxsapg._core.host import on_host, xp
from jaxsapg._core.modules import replace
from jaxsapg._core.patches import channels_back, channels_last
from jaxsapg._core.status import Status
from jaxsapg.denoisers import Noise
from jaxsapg.priors import PatchMixture
from jaxsapg.restoration._methods._base import Estimate, Method, Parameters
from jaxsapg.restoration._methods._joining import Joiner, Round
from jaxsapg.restoration._methods._penalised import TOTAL_VARIATION
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._splitting import Splitting, typical_step

# The rounds with a mixture, and then those of non-local Bayes with its patches. The scene is
# trusted more as it improves. They were chosen on simulated photographs.
_DEBLURRING = (Round(0.2, 0.4), Round(1.2, 0.3))
_INPAINTING = (Round(0.1, 2.0), Round(0.2, 1.0), Round(0.4, 0.5), Round(0.8, 0.25))
_GROUPED, _LAST_TRUST = (Round(0.25, 0.7), Round(0.7, 0.6)), 10.0
# Under a blur the smaller patches gain 0.1 dB.
_BLURRED_PATCHES: list[Any] = [
    {"pixels": n, "stride": 1.0, "nearby": 81, "raw": 0.0} for n in (64, 25)
]
_SHARP_PATCHES: list[Any] = [{"pixels": 121, "stride": 0.82, "nearby": 169, "raw": 0.0}, {}]
# With more than this share missing, filling in is the harder part of deblurring. At 30 % its
# rounds gain 0.05 dB.
_MOST_MISSING = 0.1
# Of ADMM: in comparing strengths, and for the result. Twice as many gain under 0.2 dB.
_TRIAL_STEPS, _STEPS = 6, 16
# The share by which the variance of a real detector's noise is raised. It varies across a picture
# in ways that are not measured, and the mixture would learn any excess as a pattern.
_NOISE_MARGIN = 0.2
# Whitening divides by a measured spectrum, whose weakest parts are mostly error. So this share of
# white noise is added to it.
_RIDGE = 0.08


class Learned(Method):
    """θ is a factor on the variance of the noise. A `mixture` that is given is used, not fitted.

    `Parameters.learned` has those of total variation, if it is needed, and the mixtures.
    """

    mixture: PatchMixture | None = None

    def fit(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        return self.fit_apply(key, problem)[0]

    def fit_apply(self, key: PRNGKeyArray, problem: Problem) -> tuple[Parameters, Estimate]:
        plain = dataclasses.replace(problem, theta=None)
        first = TOTAL_VARIATION.fit_apply(key, plain) if needs_start(problem) else (None, None)
        return self.continued(key, problem, *first)

    def continued(
        self, key: PRNGKeyArray, problem: Problem, tv: Any, first: Any
    ) -> tuple[Parameters, Estimate]:
        """`fit_apply`, from the parameters and the estimate of total variation."""
        theta, given = variance_factor(problem), self.mixture
        if given is not None:
            given = replace(
                given, covariances=on_host(given.covariances).astype(float) / problem.scale**2
            )
        if not problem.is_picture:
            splitting = _plugged(problem, given)
            fit = splitting.fit(problem, tv, searches_level=False)
            parameters = fit._replace(learned=(fit.learned, given))
            return parameters, splitting.apply(problem, fit, first.scene)
        if not needs_start(problem):
            y, noise = _picture(problem, problem.y), _noise(problem, theta)
            axis = _picture_axis(problem)
            mixtures = denoisers.fit_multiscale(key, y, noise, channel_axis=axis, mixture=given)
            parameters = Parameters(theta, (None, mixtures))
            return parameters, self.apply(problem, parameters)
        known = None if given is None else [[given]] * len(_rounds(problem))
        scene, mixtures = _in_rounds(key, problem, theta, tv, first.scene, known)
        return Parameters(
            theta, (tv._replace(trace=None), mixtures), raised_by=tv.raised_by
        ), Estimate(scene)

    def apply(self, problem: Problem, parameters: Parameters) -> Estimate:
        theta, (tv, mixtures) = parameters.theta, parameters.learned
        if not problem.is_picture:
            return _plugged(problem, mixtures).apply(problem, parameters._replace(learned=tv))
        if tv is not None:
            first = TOTAL_VARIATION.apply(problem, tv).scene
            return Estimate(_in_rounds(None, problem, theta, tv, first, mixtures)[0])
        x = denoisers.multiscale(
            _picture(problem, problem.y),
            _noise(problem, theta),
            mixtures,
            channel_axis=_picture_axis(problem),
            robust=variance_factor(problem) != 1,
        )
        return Estimate(_laid_out(problem, x))

    def std(
        self, key: PRNGKeyArray, problem: Problem, parameters: Parameters, estimate: Estimate
    ) -> tuple[Array, Status]:
        if problem.is_picture:
            problem = dataclasses.replace(problem, std=problem.std * parameters.theta**0.5)
        return super().std(key, problem, parameters, estimate)


def variance_factor(problem: Problem) -> float:
    """θ: as given, or with a margin for noise that is known only roughly.

    If the noise is correlated over n pixels, a class has n times fewer independent patches, and the
    margin is n times as wide. That n is the mean square of the noise's spectrum.
    """
    if problem.theta or not problem.hints.is_noise_rough:
        return problem.theta or 1.0
    power = problem.detector.power_grid((32,) * len(problem.space))
    return 1 + _NOISE_MARGIN * float(np.mean(power**2))


def needs_start(problem: Problem) -> bool:
    return problem.is_blurred or problem.hints.missing > 0


def _plugged(problem: Problem, mixture: PatchMixture | None) -> Splitting:
    """Each step's groups and their covariances are learned from the step before."""
    axis: Any = {"channel_axis": problem.channel_axis}

    def denoise(noisy: Any, level: Any, guess: Any) -> Any:
        if mixture is not None:
            guess = denoisers.mixture_filter(noisy, level, mixture, stride=3, **axis)
        return denoisers.nonlocal_bayes(noisy, level, guess, nearby=81, **axis)

    return Splitting(denoise, _TRIAL_STEPS, _STEPS)


def _rounds(problem: Problem) -> tuple[Round, ...]:
    return (
        _DEBLURRING
        if problem.is_blurred and problem.hints.missing <= _MOST_MISSING
        else _INPAINTING
    )


def _in_rounds(
    key: Any, problem: Problem, theta: Any, tv: Parameters, x: Any, known: Any
) -> tuple[Any, list]:
    """The scene from a first one, and each round's mixtures, which are fitted unless `known`."""
    x, mixtures = on_host(x), list(known or [])
    step = typical_step(problem, tv)
    joiner = Joiner(problem, problem.std * theta**0.5, step, x)
    axis: Any = {"channel_axis": _picture_axis(problem)}

    def noisy(x: Any, now: Round) -> tuple[Any, Noise]:
        y, noise = joiner.noisy(x, now)
        return _picture(problem, y), noise._replace(std=_picture(problem, noise.std))

    for index, now in enumerate(_rounds(problem)):
        y, noise = noisy(x, now)
        if known is None:
            start = mixtures[-1] if mixtures else None
            mixtures.append(denoisers.fit_mixtures(key, y, noise, start=start, **axis))
        x = problem.floored(
            _laid_out(
                problem, denoisers.mixture_filter(y, noise, mixtures[index], stride=3, **axis)
            )
        )
    patches = _BLURRED_PATCHES if problem.is_blurred else _SHARP_PATCHES
    for now, sizes in zip(_GROUPED, patches, strict=True):
        y, noise = noisy(x, now)
        found = denoisers.nonlocal_bayes(y, noise, _picture(problem, x), **axis, **sizes)
        x = problem.floored(_laid_out(problem, found))
    return problem.floored(joiner.joined(x, _LAST_TRUST)), mixtures


def _noise(problem: Problem, theta: Any) -> Noise:
    detector = problem.detector

    def correlation(sides: tuple[int, ...], step: int) -> np.ndarray:
        measured = detector.patch_correlation(sides, step)
        return measured + _RIDGE * np.eye(len(measured))

    return Noise(
        _picture(problem, problem.std * theta**0.5),
        None if detector.spectrum is None else correlation,
    )


def _picture(problem: Problem, field: Any) -> Any:
    """With any channels last, and the patches of a sample laid end to end."""
    if np.ndim(field) == 0:
        return field
    last = channels_last(xp.broadcast_to(field, problem.y.shape), problem.channel_axis)
    picture = last.reshape(-1, *last.shape[-len(problem.space) :])
    return picture[..., 0] if problem.channel_axis is None else picture


def _picture_axis(problem: Problem) -> int | None:
    """The axis of a `_picture`'s channels."""
    return None if problem.channel_axis is None else -1


def _laid_out(problem: Problem, picture: Any) -> Any:
    """The inverse of `_picture`."""
    layout = channels_last(np.broadcast_to(0, problem.y.shape), problem.channel_axis).shape
    return channels_back(picture.reshape(layout), problem.channel_axis).astype(np.float32)
