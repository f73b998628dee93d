"""MAP estimates under a weighted penalty, with θ by marginal likelihood and then refined.

SAPG runs under white noise, with its score uncorrected. Its θ is too large in heavy noise, and too
small for cartoons and under correlated noise, so SURE moves it under the whole detector model.
Under a blur with correlated noise, blocks that are left out then check it without any model of the
noise.

The exact likelihoods restore worse than the milder data term, even at their best θ. Weights of
1/σᵢ² cost 0.3 to 1.6 dB on confocal images, and a camera's correlations 0.9 to 2.2 dB. The Poisson
likelihood adds the pull of its zeros.

Under haze the solver's tolerance grows with the misfit. That moves two public stacks by 2 and 5 %
of their spread. Under a plainly wrong PSF the result can be far from the minimiser, though no
worse.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsapg._core.arrays import as_float
from jaxsapg._core.compiling import compile_ahead, meanwhile
from jaxsapg._core.host import is_eager, mapped, on_host, scalar, when, xp
from jaxsapg._core.modules import replace
from jaxsapg._core.notices import held_warnings
from jaxsapg._core.status import Status, code_of, status_of
from jaxsapg._core.unknown import Parameter, Unknown
from jaxsapg._storage.programs import kept_jit
from jaxsapg.estimation import Settled, Trace, estimate
from jaxsapg.likelihoods import Gaussian, Observation
from jaxsapg.models import Model, has_unknown_operator
from jaxsapg.operators import HaarFrame
from jaxsapg.priors import (
    L1,
    Box,
    GroupL1,
    HessianNorm,
    NonNegative,
    Prior,
    TotalGeneralisedVariation,
    TotalVariation,
)
from jaxsapg.restoration._methods._base import Estimate, Method, Parameters
from jaxsapg.restoration._methods._held_out import HeldOut, safe_factor
from jaxsapg.restoration._methods._problem import Problem, is_small
from jaxsapg.restoration._methods._risk import nearest_minimum, nudges, risk_terms
from jaxsapg.restoration._methods._time import (
    best_ratio,
    easing,
    solver_for,
    time_weight,
    with_time,
    within_frames,
)
from jaxsapg.runs import SamplingWarning, sample
from jaxsapg.samplers import Huber, preconditioned
from jaxsapg.solvers import ADMM, Solver, solve_map

# Beyond θσ = 100 the prior allows steps of a hundredth of the noise, and the result is flat. From
# θσ = 3 the error no longer changes with θ, so a search for the least starts below that.
_LARGEST_THETA_SIGMA, _LARGEST_START = 100.0, 3.0
# In less noise than this share of the image's spread, θ hardly changes but the frame mixes slowly.
_LOW_NOISE = 3e-3
# Tolerances of θ. In a blurred volume it creeps on long after the error has levelled off.
_PRECISE, _ROUGH, _ROUGH_IN_VOLUMES = 0.005, 0.05, 0.2
# A θ that is still moving by then is near enough to start from.
_STEPS_BEFORE_REFINING = 300
# Steps in which a chain forgets its start, which would otherwise drive θ away from a good one.
_WARMUP = 8
# In log θ. The risk has a narrower minimum where there is no blur.
_SHARP_STRIDE, _BLURRED_STRIDE, _REACH = 0.33, 0.5, math.log(400)
# The pixels of a frame converge last and dominate the residual, but they are cropped away.
_TOLERANCE, _TOLERANCE_IN_A_FRAME = 3e-3, 1e-2
# What an operator misses converges slowly, and the first of those would lose 0.05 dB.
_TOLERANCE_OF_INSTRUMENTS = 1e-3
# Comparing weights needs less precision than the result; far less if all pixels converge alike.
# With a floor they do not, and the looser tolerance would lose up to 0.07 dB.
_LOOSER, _LOOSER_WITH_A_FLOOR = 12.0, 3.0
# The first mostly gives `sample` its 30 effective samples.
_CHAIN_STEPS, _LONG_CHAIN_STEPS = 1600, 7500
_HAAR_LEVELS = 3
# Up to so many entries the default sampler keeps to bounds exactly.
_MOST_BOUNCING = 512


class Penalised(Method):
    """The minimiser of the data term plus θ·g(x). θ is in 1 / (units of the image).

    `Parameters.learned` is SAPG's θ, which chains use: refining suits the MAP estimate alone.
    """

    penalty: Callable[[Problem, Parameter], Prior] = eqx.field(static=True)
    # The Huber knee under which θ is estimated.
    knee: float = eqx.field(static=True)
    memory: float = eqx.field(static=True, kw_only=True)  # type: ignore[misc]
    margin: int = eqx.field(static=True, default=0, kw_only=True)  # type: ignore[misc]
    # Of the differences that it penalises, if they are of one order.
    order: int | None = eqx.field(static=True, default=None)

    def fit(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        alone = self._fit_in_space(key, problem)
        return alone if problem.hints.time is None else self._fit_in_time(key, problem, alone)

    def fit_apply(self, key: PRNGKeyArray, problem: Problem) -> tuple[Parameters, Estimate]:
        with meanwhile(lambda: self._compile_solvers(problem)):
            return super().fit_apply(key, problem)

    def _compile_solvers(self, problem: Problem) -> None:
        """Those that follow SAPG on a picture: for its sample, and for the whole."""
        if problem.theta is not None or not problem.is_picture or problem.hints.time is not None:
            return
        if problem.hints.refines and is_small(part := problem.sample):
            compile_ahead(_minimise, *_posed(part, self.model(part, 1.0), None, _LOOSER))
        if is_small(problem):
            compile_ahead(_minimise, *_posed(problem, self.model(problem, 1.0), _solver(problem)))

    def _fit_in_time(self, key: PRNGKeyArray, problem: Problem, alone: Parameters) -> Parameters:
        """From θ for frames that are restored `alone`. Two weights have no closed log Z."""
        part, risk = problem.sample, self._risk(key, problem.sample)

        def eased(ratio: Any) -> Any:
            return alone.theta * (easing(part, ratio) if problem.theta is None else 1)

        ratio = best_ratio(part, lambda ratio: risk(eased(ratio), ratio))
        theta = eased(ratio)
        if problem.theta is None and problem.hints.refines:
            theta = self._least_risk(key, part, theta * part.scale, ratio)[0] / part.scale
            ratio = best_ratio(part, partial(risk, theta), ratio)
        return alone._replace(
            theta=scalar(theta),
            learned=scalar(alone.learned * theta / alone.theta),
            reported={"theta_time": scalar(ratio * theta)},
        )

    def _fit_in_space(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        if problem.theta is not None:
            return Parameters(problem.theta, problem.theta)
        if not problem.is_picture:
            return self._fit_to_instrument(key, problem)
        part, hints = problem.sample, problem.hints
        rough = _ROUGH_IN_VOLUMES if hints.roughness else _ROUGH
        options: dict[str, Any] = {"stop": Settled(precision(part), min_steps=30)}
        if hints.is_rough:
            stop = Settled(precision(part, rough), min_steps=20, confirm=False)
            options = {"stop": stop, "max_steps": _STEPS_BEFORE_REFINING if hints.refines else None}
        found = self.sapg(
            key, part, Gaussian(part.y, part.masked_operator, chain_sigma(part)), **options
        )
        theta, status, is_least = found.theta, found.status, False
        if hints.refines:
            theta, is_least, is_held = self._least_risk(key, part, theta * part.scale)
            is_found = is_least | is_held
            theta = scalar(xp.where(is_found, theta / part.scale, found.theta))
            # θ no longer rests on SAPG's, however that ended.
            refined = Status.where(is_found, Status.converged, Status.on_bound)
            status = Status.where(status == Status.diverged, status, refined)
        factor = 1.0
        # White noise is measured at the very frequencies that deblurring amplifies.
        if hints.refines and problem.is_blurred and problem.detector.spectrum is not None:
            factor = scalar(
                safe_factor(
                    part,
                    lambda holed, more: minimised(holed, self.model(holed, more * theta)).scene,
                )
            )
        return Parameters(
            factor * theta,
            factor * found.theta,
            status,
            found.trace,
            has_least_risk=is_least & (factor == 1),
            raised_by=factor,
        )

    def _fit_to_instrument(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        """SURE sees nothing of what an operator misses, so data that are left out refine θ."""
        stop = Settled(precision(problem, _ROUGH), min_steps=30, confirm=False)
        found = self.sapg(key, problem, problem.likelihood(), stop=stop)
        if not problem.hints.refines:
            return found._replace(learned=found.theta)
        held = HeldOut.of(problem)

        def scene(more: Any) -> Any:
            model = self.model(held.rest, more * found.theta)
            return minimised(held.rest, model, None, _LOOSER_WITH_A_FLOOR).scene

        theta = scalar(held.clearly_better_factor(scene) * found.theta)
        return found._replace(theta=theta, learned=found.theta)

    def sapg(
        self,
        key: PRNGKeyArray,
        problem: Problem,
        likelihood: Observation,
        factor: float = 1.8,
        **options: Any,
    ) -> Parameters:
        """θ, and under `learned` the likelihood's unknowns, by marginal likelihood."""
        first, largest = None, _LARGEST_THETA_SIGMA / problem.detector.sigma
        if self.order and problem.hints.roughness:
            # A blur leaves so few of a volume's modes that a step moves θ by a few per cent.
            spread = problem.hints.roughness[self.order - 1] * problem.detector.sigma
            first, options = xp.minimum(1 / spread, largest / 2), options | {"warmup": _WARMUP}
        model = Model(likelihood, self._sampled(problem, Unknown(first, upper=largest)))
        if problem.is_picture:
            # The long step's lower θ restores better than the maximiser, and is refined anyway.
            sampler = preconditioned(Huber(self.knee), factor=factor, corrected=False)
            options |= {"sampler": sampler, "condition": False}
        elif not has_unknown_operator(likelihood):
            options |= {"sampler": preconditioned(Huber(self.knee, narrow=True))}
        code, found, rows = on_host(
            _estimate(jax.random.key_data(key), model, problem.start, options)
        )
        theta = scalar(found.pop("theta")) / problem.scale
        return Parameters(theta, found, status_of(code), Trace(*rows))

    def _sampled(self, problem: Problem, theta: Parameter) -> Prior:
        """The prior of chains. A floor would slow them, unless they can bounce off it."""
        prior = self.penalty(within_frames(problem), theta)
        bounces = not problem.is_picture and math.prod(problem.shape) <= _MOST_BOUNCING
        return prior + NonNegative() if bounces and problem.floor is not None else prior

    def apply(self, problem: Problem, parameters: Parameters) -> Estimate:
        model = self.model(problem, parameters.theta, time=time_weight(parameters))
        return minimised(problem, model, _solver(problem))

    def model(
        self, problem: Problem, theta: Any, likelihood: Observation | None = None, time: Any = None
    ) -> Model:
        """The model whose MAP estimate is the scene; with a weight in `time`, of a time-lapse."""
        prior = self.penalty(within_frames(problem), as_float(theta * problem.scale))
        prior = with_time(prior, problem, time)
        if problem.floor is not None:
            prior += Box(problem.floor)
        return Model(likelihood or problem.likelihood(_data_term_std(problem)), prior)

    def std(
        self, key: PRNGKeyArray, problem: Problem, parameters: Parameters, estimate: Estimate
    ) -> tuple[Array, Status]:
        """From a chain under white noise, in which all pixels mix alike."""
        sigma, hints = problem.detector.sigma, problem.hints
        if problem.detector.spectrum is not None and not problem.is_blurred:
            # The white noise that calls for as much smoothing as the correlated noise did. Under a
            # blur the errors come from the fine detail, where such noise has only its share.
            sigma = sigma * xp.sqrt(xp.maximum(parameters.theta / parameters.learned, 1))
        prior = self._sampled(problem, as_float(parameters.learned * problem.scale))
        if (time := time_weight(parameters)) is not None:
            prior = with_time(prior, problem, time * parameters.learned / parameters.theta)
        model = Model(Gaussian(problem.y, problem.masked_operator, sigma), prior)

        def spread(steps: int) -> tuple[Array, Status]:
            with held_warnings(SamplingWarning):
                posterior = sample(
                    jax.random.fold_in(key, 1),
                    model,
                    steps=steps,
                    # A chain that is slow to leave its start, the mode, is found unmixed.
                    burn_in=max(steps // 16, min(steps // 5, 100)),
                    # Recording a draw costs more than a step, and its neighbours are much alike.
                    thin=min(max(steps // 400, 1), 3),
                    position=estimate.scene,
                    progress=hints.progress and is_eager(problem.y),
                    condition=not problem.is_picture,
                )
            return posterior.std, posterior.status

        std, status = first = spread(hints.chain_steps or _CHAIN_STEPS)
        if hints.chain_steps is None:
            is_short = (status == Status.few_samples) | (status == Status.unmixed)
            std, status = when(is_short, lambda: spread(_LONG_CHAIN_STEPS), first)
        # A scene whose contrast follows its noise has errors that follow it too.
        return on_host(std) * problem.std / problem.detector.sigma, status

    def _risk(self, key: PRNGKeyArray, problem: Problem) -> Callable[[Any, Any], Any]:
        """The estimated error for a θ, and for the ratio to it of any weight in time."""
        likelihood, steps = problem.likelihood(_data_term_std(problem)), nudges(key, problem)
        data = [on_host(likelihood.y) + step for step in (0 * steps[0], *steps)]
        looser = _LOOSER if problem.floor is None else _LOOSER_WITH_A_FLOOR

        def risk(theta: Any, ratio: Any) -> Any:
            model = self.model(problem, theta, likelihood, None if ratio is None else ratio * theta)

            def solved(y: Any) -> Array:
                nudged = replace(model, likelihood=replace(likelihood, y=as_float(y)))
                return minimised(problem, nudged, None, looser).scene

            x, *nudged = mapped(solved, data, is_eager(problem.y), at_once=is_small(problem))
            misfit, response = risk_terms(
                likelihood, steps, [x], [[each] for each in nudged], problem.importance
            )
            return misfit[0, 0] + 2 * response[0]

        return risk

    def _least_risk(
        self, key: PRNGKeyArray, problem: Problem, theta: Any, ratio: Any = None
    ) -> tuple[Any, Any, Any]:
        """In the problem's units, the θ near this one that has the least estimated error.

        Also whether that is a minimum, and whether θ was held from falling further.
        """
        stride = _BLURRED_STRIDE if problem.is_blurred else _SHARP_STRIDE
        start = xp.minimum(theta, _LARGEST_START / problem.detector.sigma)
        at = self._risk(key, problem)

        def risk(strides: Any) -> Any:
            return at(start * xp.exp(stride * strides) / problem.scale, ratio)

        reach = round(_REACH / stride)
        # Noise that was missed looks like detail worth keeping, and deblurring would amplify it.
        # So under a blur θ falls by one stride at most, and in correlated noise not at all.
        strides, is_inside = nearest_minimum(
            risk, -1 if problem.is_blurred else -reach, reach, is_eager(problem.y)
        )
        is_held = problem.is_blurred & (strides <= -1)
        strides = xp.where(is_held & (problem.detector.spectrum is not None), 0, strides)
        return start * xp.exp(stride * strides), is_inside, is_held


def precision(problem: Problem, wanted: float = _PRECISE) -> float:
    """A tolerance of θ. A small image pins θ down only loosely, and more precision is wasted."""
    return max(wanted, 1 / math.sqrt(problem.count))


def chain_sigma(problem: Problem) -> Any:
    """The level of the white noise under which θ is estimated."""
    return xp.maximum(problem.detector.sigma, _LOW_NOISE)


def _data_term_std(problem: Problem) -> Any:
    """√(σσᵢ), so that the data term is Σ (yᵢ − (Ax)ᵢ)² / 2σσᵢ. A stated σᵢ is used as it is.

    With 1/σᵢ² one weight θ would flatten whatever is bright, whose contrast grows with its noise;
    and with the correlations the prior would have to be right about the finest detail, which it is
    not. Refining θ accounts for both.
    """
    detector = problem.detector
    if detector.is_even and not detector.readings:
        return problem.std
    return xp.sqrt(detector.sigma * problem.std)


def minimised(
    problem: Problem, model: Model, solver: Solver | None = None, looser: float = 1.0
) -> Estimate:
    """The MAP estimate of a model of this problem."""
    code, x = _minimise(*_posed(problem, model, solver, looser))
    return Estimate(x, status_of(code))


def _solver(problem: Problem) -> Solver | None:
    return ADMM(within_misfit=True) if problem.hints.is_hazy else None


def _posed(problem: Problem, model: Model, solver: Solver | None, looser: float = 1.0) -> tuple:
    """The arguments of `_minimise`."""
    is_framed = problem.y.size > math.prod(part.stop - part.start for part in problem.interior)
    usual = _TOLERANCE_IN_A_FRAME if is_framed else _TOLERANCE
    tolerance = as_float(looser * (usual if problem.is_picture else _TOLERANCE_OF_INSTRUMENTS))
    # The check takes a second to compile, and under a blur only low noise makes steps too short.
    is_stiff = not problem.is_picture or problem.hints.signal_to_noise > 1 / _LOW_NOISE
    options = {"confirm": looser == 1 and is_stiff, "condition": not problem.is_picture}
    return model, solver or solver_for(problem), problem.start, tolerance, options


@kept_jit
def _estimate(key_data: Array, model: Model, position: Any, options: dict[str, Any]) -> tuple:
    key = jax.random.wrap_key_data(key_data)
    fit = estimate(key, model, position=position, **options)
    return code_of(fit.status), fit.params, (fit.trace.step, fit.trace.params, fit.trace.score)


@kept_jit
def _minimise(
    model: Model, solver: Any, position: Any, tolerance: Any, options: dict[str, Any]
) -> tuple:
    found = solve_map(model, solver, tolerance=tolerance, position=position, **options)
    return code_of(found.status), found.value


def _variation(kind: type[TotalVariation], problem: Problem, theta: Parameter) -> Prior:
    return kind(
        theta, channel_axis=problem.channel_axis, axes=problem.space, spacing=problem.spacing
    )


def _wavelet(problem: Problem, theta: Parameter) -> Prior:
    """The mean over all shifts of the ℓ1 norm of orthonormal Haar details."""
    frame = HaarFrame(problem.shape, _HAAR_LEVELS, axes=problem.space)
    levels = frame.level_labels
    weights = np.where(levels < _HAAR_LEVELS, 2.0 ** (-levels * len(problem.space) / 2), 0)
    if problem.channel_axis is None:
        return L1(theta, frame, weights=weights)
    return GroupL1(theta, frame, axis=problem.channel_axis + 1, weights=weights)


TOTAL_VARIATION = Penalised(partial(_variation, TotalVariation), knee=1.0, memory=1.0, order=1)
SMOOTH = Penalised(partial(_variation, HessianNorm), knee=1.0, memory=1.5, order=2)
TGV = Penalised(partial(_variation, TotalGeneralisedVariation), knee=0.5, memory=2.5)
WAVELET = Penalised(_wavelet, knee=0.3, memory=3.0, margin=2**_HAAR_LEVELS)
