"""Hierarchical Gibbs sampling: the parameters are drawn along with the signal."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import at_starts, fill, find_unknowns
from jaxsapg.likelihoods import CorrelatedGaussian, Gaussian, GaussianMixture, StudentT
from jaxsapg.likelihoods._base import Observation
from jaxsapg.models import Model
from jaxsapg.priors import ExponentialPower
from jaxsapg.priors._base import Homogeneous
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._gibbs.auxiliary import auxiliary
from jaxsapg.samplers._gibbs.conjugate import Hyperpriors, redraw_noise, redraw_weight
from jaxsapg.samplers._gibbs.multichannel import redraw_multichannel

_VAGUE_SHAPE = 1e-3
_HELD_SWEEPS = 10
_DRAWABLE = ("sigma", "outlier_sigma", "outlier_rate", "theta", "correlation")


class _Memory(NamedTuple):
    params: dict[str, Array]
    hyperpriors: Hyperpriors
    kernel: Any


class Gibbs(Sampler):
    kernel: Sampler
    hyperpriors: dict[str, tuple[Array, Array]]
    _samples_unknowns: ClassVar[bool] = True

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        parameter_key, signal_key = jax.random.split(key)
        gaussian, params = self._redrawn(parameter_key, model, state)
        moved = self.kernel.step(signal_key, gaussian, _of_kernel(state))
        return replace(moved, _memory=state._memory._replace(params=params, kernel=moved._memory))

    def _redrawn(
        self, key: PRNGKeyArray, model: Model, state: State
    ) -> tuple[Model, dict[str, Array]]:
        now, hyper = self._model_at(model, state), state._memory.hyperpriors
        noise, prior, (noise_key, prior_key) = now.likelihood, now.prior, jax.random.split(key)
        assert isinstance(noise, Observation)
        prediction = noise.operator._from_coordinates(state._basis)(state._coordinates)
        gaussian, params = redraw_noise(
            noise_key, noise, noise._masked(prediction - noise.y), hyper
        )
        if isinstance(prior, ExponentialPower):
            params |= redraw_multichannel(prior_key, prior, state.position, hyper)
        elif isinstance(prior, Homogeneous):
            params |= redraw_weight(prior_key, prior, state.position, hyper)
        return Model(gaussian, fill(model, params).prior), params

    def _init(self, model: Model, x: Array) -> State:
        started = model._with_starts(x)
        if (
            "theta" in model.unknowns
            and at_starts(started.prior).log_normaliser(model.shape) is None
        ):
            raise ValueError(
                "gibbs can draw theta only where log Z has a closed form; give its value"
            )
        params = {
            name: as_float(unknown.initial) for name, unknown in find_unknowns(started).items()
        }
        hyper = {
            name: self.hyperpriors.get(name) or _vague(name, at) for name, at in params.items()
        }
        noise = fill(model, params).likelihood
        assert isinstance(noise, Observation)
        gaussian, _ = redraw_noise(jax.random.key(0), noise, jnp.zeros_like(noise.y), {})
        inner = self.kernel._init(Model(gaussian, fill(model, params).prior), x)
        return replace(inner, _memory=_Memory(params, hyper, inner._memory))

    def _begin(self, model: Model, position: Array | None) -> State:
        state = super()._begin(model, position)
        if position is not None:
            return state
        # A rough fit can leave no residual at all, and a σ drawn from that would never recover.
        held = replace(state, _memory=state._memory._replace(hyperpriors={}, params={}))
        fixed = self._model_at(model, state)

        def sweep(index: Array, now: State) -> State:
            return self.step(jax.random.key(index), fixed, now)

        moved = jax.lax.fori_loop(0, _HELD_SWEEPS, sweep, held)
        return replace(moved, _memory=state._memory._replace(kernel=moved._memory.kernel))

    def _check(self, model: Model) -> None:
        if not isinstance(
            model.likelihood, Gaussian | CorrelatedGaussian | GaussianMixture | StudentT
        ):
            raise TypeError(
                f"gibbs needs Gaussian or mixed noise, not {type(model.likelihood).__name__}"
            )
        drawable = (
            _DRAWABLE if isinstance(model.prior, Homogeneous | ExponentialPower) else _DRAWABLE[:3]
        )
        if others := [name for name in model.unknowns if name not in drawable]:
            raise ValueError(f"gibbs cannot draw {others}; give their values, or use estimate")
        if strangers := sorted(set(self.hyperpriors) - set(model.unknowns)):
            raise ValueError(
                f"the hyperpriors {strangers} are not among the unknowns {model.unknowns}"
            )

    def _model_at(self, model: Model, state: State) -> Model:
        return fill(model, state._memory.params)

    def _tuned(self, state: State, gain: Scalar) -> State:
        tuned = self.kernel._tuned(_of_kernel(state), gain)
        return replace(state, _memory=state._memory._replace(kernel=tuned._memory))

    def _traced(self, state: State) -> dict[str, Array]:
        return state._memory.params | self.kernel._traced(_of_kernel(state))


def _of_kernel(state: State) -> State:
    return replace(state, _memory=state._memory.kernel)


def _vague(name: str, start: Array) -> tuple[Array, Array]:
    """Uniform for a rate or for each correlation; otherwise a wide Gamma law about the start."""
    if name == "outlier_rate":
        return jnp.ones(()), jnp.ones(())
    if name == "correlation":
        return as_float(len(start) + 1), jnp.ones(())
    return as_float(_VAGUE_SHAPE), _VAGUE_SHAPE * (1 / start if name == "theta" else start**2)


def gibbs(
    kernel: Sampler | None = None,
    *,
    hyperpriors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
) -> Gibbs:
    """Draw a model's unknown parameters too, and the hidden precisions of heavy-tailed noise.

    A sweep draws the hidden precisions, then the parameters, and then moves x with `kernel` on the
    Gaussian likelihood that results (Algorithms 3 to 5 of Marnissi et al., 2017). `sample` puts the
    parameters in `Posterior.traces`. Their bounds are ignored.

    Args:
        kernel: Default: `auxiliary("precision")`, which makes this AuxV1. With
            `auxiliary("operator", "operator")` it is AuxV2, and with `perturbation_optimisation()`
            the RJPO baseline.
        hyperpriors: By name: the shape and rate of a Gamma prior on `theta`, 1/`sigma`² or
            1/`outlier_sigma`²; the two counts of a Beta prior on `outlier_rate`. The default is
            vague and has no units. A `correlation` matrix has uniform marginals.
    """
    given = {name: (as_float(a), as_float(b)) for name, (a, b) in (hyperpriors or {}).items()}
    for name, pair in given.items():
        for value in pair:
            check_positive(f"the hyperprior of {name}", value)
    return Gibbs(kernel or auxiliary(), given)
