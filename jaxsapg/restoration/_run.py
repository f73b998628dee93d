"""A plan and its pure `run`: calibrate, fit and apply, and back to the image's units."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxsapg._core.arrays import full_precision
from jaxsapg._core.checks import check_finite, check_key, check_kind
from jaxsapg._core.compiling import jit
from jaxsapg._core.host import is_eager, on_host, xp
from jaxsapg._core.observed import Observed, real_array
from jaxsapg._core.printing import call_text
from jaxsapg._core.status import Status
from jaxsapg._core.threads import one_blas_thread
from jaxsapg._storage.compiled import bounded_compilation
from jaxsapg.restoration._calibrate import (
    Calibration,
    Rescaling,
    brightening_of,
    calibrate,
    clipping_lift,
    outlier_probabilities,
    posed,
    with_found_blur,
)
from jaxsapg.restoration._inspect import Facts, without_outliers
from jaxsapg.restoration._methods import Estimate, Parameters, Problem
from jaxsapg.restoration._options import Options
from jaxsapg.restoration._plan import Decisions, decide


class Details(NamedTuple):
    """What judging and reporting need, beside the result itself."""

    calibration: Calibration
    parameters: Parameters
    # How the method's `apply` and its `std` ended.
    status: Status
    std_status: Status
    # The blurred scene as a working image, and its misfit over what noise and model error explain.
    prediction: Any
    misfit: Any
    # The factor on each channel's light that makes it add up to that of the data.
    brightening: Any
    lift: Any = 0.0


class Restored(NamedTuple):
    """The result of `Plan.run`: a pytree of arrays, in the units of the image.

    Attributes:
        image: The restored image.
        theta: As `Restoration.theta`.
        sigma: The root mean square of the noise.
        converged: Whether every iteration converged and the image is finite. Check it.
        std: The standard deviation of each pixel's error, if the plan has `uncertainty`.
        residual: The data minus the blurred image; 0 at unobserved pixels.
        outliers: For impulsive noise, the probability that each pixel is an outlier.
        details: What `restore` needs to judge the result. Its layout may change.
        sources: As `Restoration.sources`.
        nonzero: As `Restoration.nonzero`.
    """

    image: Any
    theta: Any
    sigma: Any
    converged: Any
    std: Any
    residual: Any
    outliers: Any
    details: Any
    sources: Any = None
    nonzero: Any = None

    def __repr__(self) -> str:
        return call_text(self, without=("details",))


class Plan:
    """What `plan` decided from one image, to be `run` on any number of images like it.

    It fixes the shape, the mask, the blur or the operator, the form of the noise and the method.
    Print it to see them.
    """

    def __init__(self, decisions: Any, runner: Callable[..., Restored] | None = None, /):
        self._decisions, self._run = decisions, functools.partial(runner or _run, decisions)
        run = full_precision(self._run)
        # A batch would leave a CPU's cache, and all its images would wait for the slowest.
        is_in_turn = jax.default_backend() == "cpu"
        self._compiled = jit(jax.custom_batching.sequential_vmap(run) if is_in_turn else run)

    def run(self, key: PRNGKeyArray, y: ArrayLike) -> Restored:
        """Restore an image: find its noise level, θ and the scene. It works under `jit` and `vmap`.

        What was stated to `plan`, such as `sigma` or `theta`, stays as it is. Nothing is judged or
        tried again, so there are no findings and no warnings.

        Args:
            key: A JAX random key.
            y: An image with the shape and the units of the one that was planned for.
        """
        check_key(key)
        if np.shape(y) != (shape := self._decisions.shape):
            raise ValueError(
                f"y has shape {np.shape(y)}, but the plan is for {shape}; use jax.vmap(plan.run) "
                "for a stack of images, or make another plan"
            )
        if not is_eager(key, y):
            return self._compiled(key, y)
        with bounded_compilation():
            return self._run(key, y)

    def __repr__(self) -> str:
        rows = self._decisions.table().items()
        return "\n".join(["Plan", *(f"  {name:<10} {text}" for name, text in rows)])


def planned(facts: Facts, whole: Any = None) -> Decisions:
    """The decisions for an image, which may be a part of a `whole`, with any unknown blur found."""
    facts, blur = with_found_blur(facts, whole)
    return decide(facts, whole and dataclasses.replace(whole, psf=facts.observed.psf), blur)


@one_blas_thread()
def _run(plan: Decisions, key: PRNGKeyArray, y: Any) -> Restored:
    observed = plan.facts.observed
    if y is not plan.facts.y:
        hidden, y = np.ma.getmask(y), real_array("the image", y)
        y = np.where(hidden, np.nan, y) if hidden.any() else y
        data = y if observed.mask is None else xp.where(observed.mask, y, 0)
        check_finite("the image", data, "A plan's mask is fixed, so make another for this one.")
        observed = plan.facts.corrections.applied(dataclasses.replace(observed, y=data))[0]
        observed = observed if observed.guess is None else without_outliers(observed)[0]
    return restored(key, plan, y, observed, calibrate(key, plan, observed))


def restored(
    key: PRNGKeyArray,
    plan: Decisions,
    y: Any,
    observed: Observed,
    calibration: Calibration,
    parameters: Parameters | None = None,
) -> Restored:
    """Fit the method, unless its `parameters` are known, and apply it."""
    options, grid = plan.facts.options, plan.grid
    outliers = outlier_probabilities(plan, observed, grid, calibration)
    problem = posed(plan, observed, grid, calibration, outliers)
    if plan.sample is not None:
        part = (*plan.sample_of(observed), calibration)
        problem = dataclasses.replace(
            problem, patches=posed(plan, *part, outlier_probabilities(plan, *part))
        )
    parameters, estimate, std, std_status = solved(key, options, problem, parameters)
    if std is not None and (found := plan.facts.found):
        std = xp.hypot(std, found.errors(estimate.scene, problem.space))
    std = None if std is None else grid.cropped(std) * calibration.scale

    fitted = (estimate.scene + estimate.unshown).astype(np.float32)
    prediction = grid.cropped(problem.predicted(fitted)) * calibration.scale + calibration.offset
    brightening = brightening_of(plan, observed, prediction)
    prediction = plan.dark + brightening * (prediction - plan.dark)
    lift = clipping_lift(plan, observed, grid.cropped(problem.std) * calibration.scale)
    back = Rescaling.of(plan, y, calibration, brightening, lift)
    image = back(estimate.scene)
    expected = (
        xp.hypot(grid.cropped(problem.std), grid.cropped(estimate.model_error)) * calibration.scale
    )
    residual = _residual(plan, observed, prediction)
    if (curve := plan.facts.corrections.curve) is not None:
        # A camera clips in several places, so the lift is known no better than its size.
        std = None if std is None else curve.spread(curve.undone(image), xp.hypot(std, lift))
        # The data term trusts the darkest pixels less than their noise would allow.
        expected = xp.maximum(expected, xp.sqrt(expected * calibration.sigma))
        recorded = xp.where(residual == 0, 0, curve.redone(observed.y) - curve.redone(prediction))
    else:
        recorded = residual

    return Restored(
        image=image,
        theta=xp.asarray(parameters.theta, float)[()],
        sigma=xp.asarray(calibration.sigma, float)[()],
        converged=has_converged(image, std, [plan.blur, calibration.fit, parameters, estimate]),
        std=std,
        residual=recorded,
        outliers=outliers,
        details=Details(
            calibration,
            parameters,
            estimate.status,
            std_status,
            prediction,
            residual / expected,
            brightening,
            lift,
        ),
        sources=None if estimate.background is None else image - back(estimate.background),
    )


def solved(
    key: PRNGKeyArray, options: Options, problem: Problem, parameters: Parameters | None = None
) -> tuple[Parameters, Estimate, Any, Status]:
    """The method's parameters, unless they are known, its estimate and any error bars."""
    method = options.method
    if parameters is None:
        parameters, estimate = on_host(method.fit_apply(key, problem))
    else:
        estimate = on_host(method.apply(problem, parameters))
    check_kind("the result of `apply`", estimate, Estimate, "Estimate(scene)")
    for each in (parameters, estimate):
        check_kind("a method's status", each.status, type(Status.converged), "Status.converged")
    if np.shape(estimate.scene) != problem.shape:
        raise ValueError(
            f"the method gave a scene of shape {np.shape(estimate.scene)} for a problem of "
            f"{problem.shape}; it must keep the frame"
        )
    if not options.uncertainty:
        return parameters, estimate, None, Status.converged
    return parameters, estimate, *method.std(key, problem, parameters, estimate)


def has_converged(image: Any, std: Any, stages: Sequence[Parameters | Estimate | None]) -> Any:
    finite = xp.isfinite(image if std is None else image + std).all()
    endings = (on_host(each.status == Status.converged) for each in stages if each)
    return xp.stack([finite, *endings]).all()


def _residual(plan: Decisions, observed: Observed, prediction: Any) -> Any:
    """A clipped value agrees with any prediction beyond it."""
    residual, detector = observed.y - prediction, plan.facts.noise.detector
    for limit, beyond in ((detector.lower, 1), (detector.upper, -1)):
        if limit is not None:
            residual = xp.where((observed.y == limit) & (beyond * residual > 0), 0, residual)
    return residual if observed.mask is None else residual * observed.mask
