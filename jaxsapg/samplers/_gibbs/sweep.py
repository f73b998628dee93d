"""Hierarchical Gibbs sampling: the parameters are drawn along with the signal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, Scalar

from jaxsapg._core.arrays import as_float
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import recast, replace
from jaxsapg._core.subbands import SubbandLaw
from jaxsapg._core.unknown import fill, find_unknowns, start_of
from jaxsapg.likelihoods import CorrelatedGaussian, Gaussian, GaussianMixture, Observation, StudentT
from jaxsapg.models import Model
from jaxsapg.priors import ExponentialPower, Homogeneous
from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._gibbs.auxiliary import auxiliary
from jaxsapg.samplers._gibbs.blocks import net_data
from jaxsapg.samplers._gibbs.conjugate import Hyperpriors, redraw_noise, redraw_weight
from jaxsapg.samplers._gibbs.multichannel import redraw_multichannel

_VAGUE_SHAPE = 1e-3
_HELD_SWEEPS = 10
_OF_NOISE, _OF_PRIOR = ("sigma", "outlier_sigma", "outlier_rate"), ("theta", "correlation")


class _Memory(NamedTuple):
    params: dict[str, Array]
    hyperpriors: Hyperpriors
    kernel: Any


class Gibbs(Sampler):
    kernel: Sampler
    hyperpriors: dict[str, tuple[Array, Array]]

    def step(self, key: PRNGKeyArray, model: Model, state: State) -> State:
        parameter_key, signal_key = jax.random.split(key)
        gaussian, params = self._redrawn(parameter_key, model, state)
        moved = self.kernel.step(signal_key, gaussian, _of_kernel(state))
        return replace(moved, memory=state.memory._replace(params=params, kernel=moved.memory))

    def _redrawn(
        self, key: PRNGKeyArray, model: Model, state: State
    ) -> tuple[Model, dict[str, Array]]:
        now, hyper = fill(model, state.memory.params), state.memory.hyperpriors
        noise, prior, (noise_key, prior_key) = now.likelihood, now.prior, jax.random.split(key)
        assert isinstance(noise, Observation)
        prediction = noise.operator.in_basis(state.basis)(state.coordinates)
        gaussian, params = redraw_noise(
            noise_key, noise, noise.masked(prediction - net_data(noise)), hyper
        )
        if isinstance(prior, ExponentialPower):
            law = recast(prior, SubbandLaw)
            params |= redraw_multichannel(prior_key, law, state.position, hyper)
        elif isinstance(prior, Homogeneous):
            params |= redraw_weight(prior_key, prior, state.position, hyper)
        return Model(gaussian, fill(model, params).prior), params

    def _state_at(self, model: Model, x: Array) -> State:
        started = model.with_starts(x)
        if "theta" in model.unknowns and not started.prior.has_normaliser(model.shape):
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
        inner = self.kernel.init(Model(gaussian, fill(model, params).prior), x)
        return replace(inner, memory=_Memory(params, hyper, inner.memory))

    def init(self, model: Model, position: PyTree[ArrayLike] | None = None) -> State:
        state = self._state_at(model, super().init(model, position).position)
        if position is not None:
            return state
        # A rough fit can leave no residual at all, and a σ drawn from that would never recover.
        held = replace(state, memory=state.memory._replace(hyperpriors={}, params={}))
        fixed = fill(model, state.memory.params)

        def sweep(index: Array, now: State) -> State:
            return self.step(jax.random.key(index), fixed, now)

        moved = jax.lax.fori_loop(0, _HELD_SWEEPS, sweep, held)
        return replace(moved, memory=state.memory._replace(kernel=moved.memory.kernel))

    def check(self, model: Model) -> None:
        if not isinstance(
            model.likelihood, Gaussian | CorrelatedGaussian | GaussianMixture | StudentT
        ):
            raise TypeError(
                f"gibbs needs Gaussian or mixed noise, not {type(model.likelihood).__name__}"
            )
        has_weight = isinstance(model.prior, Homogeneous | ExponentialPower)
        others = [
            name
            for name, unknown in find_unknowns(model.likelihood).items()
            if name not in _OF_NOISE or np.ndim(start_of(unknown))
        ] + [name for name in find_unknowns(model.prior) if name not in _OF_PRIOR * has_weight]
        if others:
            raise ValueError(f"gibbs cannot draw {others}; give their values, or use estimate")
        if strangers := sorted(set(self.hyperpriors) - set(model.unknowns)):
            raise ValueError(
                f"the hyperpriors {strangers} are not among the unknowns {model.unknowns}"
            )

    def tuned(self, state: State, gain: Scalar) -> State:
        tuned = self.kernel.tuned(_of_kernel(state), gain)
        return replace(state, memory=state.memory._replace(kernel=tuned.memory))

    def traced(self, state: State) -> dict[str, Array]:
        return state.memory.params | self.kernel.traced(_of_kernel(state))


def _of_kernel(state: State) -> State:
    return replace(state, memory=state.memory.kernel)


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
