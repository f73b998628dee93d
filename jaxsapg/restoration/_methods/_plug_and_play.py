"""A user's denoiser as the prior."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsapg._core.arrays import is_traced
from jaxsapg._core.checks import check_count, check_finite, check_positive
from jaxsapg._core.host import is_eager, scalar, xp
from jaxsapg.restoration._methods._base import Estimate, Method, Parameters
from jaxsapg.restoration._methods._penalised import TOTAL_VARIATION
from jaxsapg.restoration._methods._problem import Problem
from jaxsapg.restoration._methods._risk import nearest_minimum, nudges, risk_terms
from jaxsapg.restoration._methods._splitting import Splitting

# For plain denoising: the factor between the levels that are tried, and how often it is applied.
_STRIDE, _REACH = 1.25, 8


class PlugAndPlay(Method):
    """Plug-and-play ADMM with any denoiser D, whose noise level and strength come from the data.

    `restore(..., prior=D)` makes one. From the scene of total variation it repeats

        x = argmin f(x) + strength·‖x − z + u‖² / 2s²,    z = D(x + u, s),    u += x − z,

    with f the data term. The level s and the strength are those that best predict a tenth of the
    data from the rest, which takes about twelve runs. The strength is θ, so the argument `theta`
    fixes it. With no blur and no gaps the result is D(y, s), and s minimises SURE.

    Attributes:
        denoise: D(image, sigma), with both in the units of the scene and its channels where they
            are. If JAX cannot trace it, it gets a NumPy array and a float. A complex scene is
            freed of its smooth phase, and each of its two parts is denoised as a picture.
        sigma: s, in the units of the scene. Default: chosen.
        steps: The iterations of one run.
    """

    denoise: Callable[[Any, Any], Any]
    sigma: float | None = eqx.field(default=None, kw_only=True)
    steps: int = eqx.field(default=10, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.denoise):
            raise TypeError(f"denoise must be a function, not {type(self.denoise).__name__}")
        check_positive("sigma", 1 if self.sigma is None else self.sigma)
        check_count("steps", self.steps)

    def fit(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        if _is_plain(problem):
            level = self.sigma or self._least_risk(key, problem)
            return Parameters(1.0, level, reported={"denoiser_sigma": level})
        tv = TOTAL_VARIATION.fit(key, dataclasses.replace(problem, theta=None))
        found = self._splitting(problem).fit(problem, tv, self.sigma, searches_level=not self.sigma)
        return found._replace(raised_by=tv.raised_by)

    def apply(self, problem: Problem, parameters: Parameters) -> Estimate:
        splitting = self._splitting(problem)
        if _is_plain(problem):
            return Estimate(splitting.denoise(problem.y, parameters.learned / problem.scale, None))
        return splitting.apply(problem, parameters)

    def _least_risk(self, key: PRNGKeyArray, problem: Problem) -> Any:
        if problem.theta is not None:
            raise ValueError(
                "with no blur and no gaps a denoiser has no strength; leave theta out, or fix its "
                "level with restoration.PlugAndPlay(denoiser, sigma=...)"
            )
        denoise, steps = self._splitting(problem).denoise, nudges(key, problem)[:1]

        def risk(strides: Any) -> Any:
            level = problem.detector.sigma * _STRIDE**strides
            x, nudged = (denoise(problem.y + step, level, None) for step in (0, *steps))
            misfit, response = risk_terms(
                problem.likelihood(), steps, [x], [[nudged]], problem.importance
            )
            return misfit[0, 0] + 2 * response[0]

        strides = nearest_minimum(risk, -_REACH, _REACH, is_eager(problem.y))[0]
        return scalar(problem.scale * problem.detector.sigma * _STRIDE**strides)

    def _splitting(self, problem: Problem) -> Splitting:
        call = _callable(self.denoise, problem.shape[problem.hints.is_complex :])

        def picture(x: Any, level: Any) -> Any:
            clean = call(x * problem.scale + problem.offset, level * problem.scale)
            return ((clean - problem.offset) / problem.scale).astype(np.float32)

        def denoise(x: Any, level: Any, _: Any) -> Any:
            if not problem.hints.is_complex:
                return picture(x, level)
            # A trained denoiser has seen no negative pictures.
            lift = xp.mean(x[0])
            return xp.stack([picture(x[0], level), picture(x[1] + lift, level) - lift])

        return Splitting(denoise, self.steps, self.steps)


def _is_plain(problem: Problem) -> bool:
    return problem.is_picture and not problem.is_blurred and not problem.hints.missing


def _callable(denoise: Any, shape: tuple[int, ...]) -> Callable[[Any, Any], Any]:
    """The user's function, for known and for traced arrays."""
    image, level = (jax.ShapeDtypeStruct(each, jnp.result_type(float)) for each in (shape, ()))
    try:
        jax.eval_shape(lambda x, sigma: denoise(x, sigma), image, level)
        is_traceable = True
    except Exception:  # other libraries refuse a tracer each in their own way
        is_traceable = False

    def checked(clean: Any) -> Any:
        if np.shape(clean) != shape:
            raise ValueError(
                f"the denoiser gave shape {np.shape(clean)} for an image of {shape}; it must "
                "return one array like its first argument"
            )
        check_finite("the denoiser's result", clean, "It gets the image and sigma in their units.")
        return clean

    def plainly(x: Any, sigma: Any) -> np.ndarray:
        given = jnp.asarray(x, image.dtype) if is_traceable else np.array(x, image.dtype)
        clean = denoise(given, float(sigma))
        clean = clean.detach().cpu() if hasattr(clean, "detach") else clean  # a PyTorch tensor
        return np.asarray(checked(clean), image.dtype)

    def call(x: Any, sigma: Any) -> Any:
        if not is_traced((x, sigma)):
            return plainly(x, sigma)
        if is_traceable:
            return checked(denoise(x, sigma))
        return jax.pure_callback(plainly, image, x, sigma, vmap_method="sequential")

    return call
