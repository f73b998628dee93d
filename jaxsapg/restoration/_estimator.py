"""What `restore` asks of a prior, and the answers of those that are a weighted penalty."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.modules import replace
from jaxsapg.noise import Detector
from jaxsapg.restoration import _concerns
from jaxsapg.restoration._attempt import Attempt, Scene, found_kernel, make_attempt
from jaxsapg.restoration._error_bars import error_bars
from jaxsapg.restoration._noise_models import GaussianNoise
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._risk import nudged


class Estimate(NamedTuple):
    scene: Scene
    # As `Restoration.theta`.
    theta: float
    failures: list[str]


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """`problem` has Gaussian noise of a known level, and a known blur."""

    problem: Problem

    @property
    @abc.abstractmethod
    def estimate(self) -> Estimate:
        """Of the whole image. It is computed once."""

    @abc.abstractmethod
    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        """The scene of the problem's sample, with this added to its data."""

    @abc.abstractmethod
    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        """The standard deviation of each pixel in the image's units, and any concerns."""

    @property
    def key(self) -> PRNGKeyArray:
        return jax.random.key(self.problem.settings.seed)

    @property
    def noise(self) -> GaussianNoise:
        assert isinstance(self.problem.noise, GaussianNoise)
        return self.problem.noise

    @property
    def detector(self) -> Detector:
        assert self.problem.noise.detector is not None
        return self.problem.noise.detector


def settled(attempt: Attempt) -> Problem:
    """The problem with the noise and the blur that were found, and without the outliers."""
    problem, observed = attempt.problem, attempt.problem.observed
    mask = observed.mask
    if attempt.outliers is not None and (is_outlier := attempt.outliers > 0.5).any():
        mask = ~is_outlier if mask is None else mask & ~is_outlier
    observed = dataclasses.replace(observed, psf=found_kernel(attempt), mask=mask)
    return dataclasses.replace(problem, observed=observed, noise=GaussianNoise(attempt.detector))


@dataclasses.dataclass(frozen=True)
class Solved(Estimator):
    """The penalty of an attempt that has been made."""

    attempt: Attempt

    @property
    def estimate(self) -> Estimate:
        theta = float(self.attempt.params["theta"]) / self.problem.units.scale
        return Estimate(Scene.penalised(self.attempt.x), theta, self.attempt.failures)

    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        return _trial(self.problem, float(self.attempt.params["theta"]), nudge)

    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        return error_bars(self.key, self.attempt)


@dataclasses.dataclass(frozen=True)
class Rival(Estimator):
    """Another penalty, with θ in the model's units. It is solved in full only on demand."""

    theta: float

    @functools.cached_property
    def estimate(self) -> Estimate:
        solution = self.problem.solve(self.problem.model({"theta": self.theta}))
        theta = self.theta / self.problem.units.scale
        return Estimate(Scene.penalised(solution.value), theta, _concerns.about_solution(solution))

    def trial(self, nudge: np.ndarray | None) -> np.ndarray:
        return _trial(self.problem, self.theta, nudge)

    def error_bars(self) -> tuple[np.ndarray, list[str]]:
        return error_bars(self.key, make_attempt(self.key, self.problem))


def _trial(problem: Problem, theta: float, nudge: np.ndarray | None) -> np.ndarray:
    model = problem.model({"theta": theta}, problem.sample)
    model = replace(model, likelihood=nudged(model.likelihood, nudge))
    return np.asarray(problem.solve_roughly(model))
