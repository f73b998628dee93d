"""Draws of the noise's hidden variables and of the parameters, given x."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxsapg._core.arrays import abs2, inner
from jaxsapg._core.modules import recast, replace
from jaxsapg._core.random import uniform
from jaxsapg.likelihoods import CorrelatedGaussian, Gaussian, GaussianMixture, Observation, StudentT
from jaxsapg.operators import Identity
from jaxsapg.priors import Homogeneous

# For each unknown: the shape and rate of its Gamma prior, or the two counts of its Beta prior.
Hyperpriors = Mapping[str, tuple[Array, Array]]


def draw_gamma(
    key: PRNGKeyArray, prior: tuple[Array, Array], count: ArrayLike, size: ArrayLike
) -> Array:
    """From the density ∝ prior(p)·p^count·exp(−p·size)."""
    shape, rate = prior[0] + count, prior[1] + size
    return jnp.maximum(jax.random.gamma(key, shape) / rate, jnp.finfo(rate.dtype).tiny ** 0.5)


def _draw_sigma(
    key: PRNGKeyArray, prior: tuple[Array, Array], count: ArrayLike, squares: Array
) -> Array:
    return jax.lax.rsqrt(draw_gamma(key, prior, count / 2, squares / 2))


def redraw_noise(
    key: PRNGKeyArray, noise: Observation, residual: Array, hyper: Hyperpriors
) -> tuple[Observation, dict[str, Array]]:
    """The Gaussian likelihood given the hidden variables, and the noise's new parameters.

    The hidden variables come first and the parameters second. Neither sees an auxiliary variable,
    which is drawn afterwards, as a partially collapsed sampler requires.
    """
    if isinstance(noise, GaussianMixture):
        return _mixture(key, noise, residual, hyper)
    if isinstance(noise, StudentT):
        return _student(key, noise, residual, hyper)
    if "sigma" not in hyper:
        return noise, {}
    assert isinstance(noise, Gaussian | CorrelatedGaussian)
    weighted = noise.loss_curvature().times(residual) * noise.sigma**2
    sigma = _draw_sigma(key, hyper["sigma"], noise.count_observed(), inner(residual, weighted))
    return replace(noise, sigma=sigma), {"sigma": sigma}


def _mixture(
    key: PRNGKeyArray, noise: GaussianMixture, residual: Array, hyper: Hyperpriors
) -> tuple[Gaussian, dict[str, Array]]:
    label_key, rate_key, *sigma_keys = jax.random.split(key, 4)
    centred = replace(noise, y=jnp.zeros_like(residual), operator=Identity(residual.shape))
    outlier = uniform(label_key, residual.shape) < centred.outlier_probability(residual)
    outliers = jnp.sum(noise.masked(outlier.astype(float)))
    counts = {"sigma": noise.count_observed() - outliers, "outlier_sigma": outliers}
    members = {"sigma": ~outlier, "outlier_sigma": outlier}
    fresh = {
        name: _draw_sigma(k, hyper[name], counts[name], jnp.sum(members[name] * abs2(residual)))
        for name, k in zip(counts, sigma_keys, strict=True)
        if name in hyper
    }
    if "outlier_rate" in hyper:
        first, second = hyper["outlier_rate"]
        fresh["outlier_rate"] = jax.random.beta(
            rate_key, first + outliers, second + counts["sigma"]
        )
    now = replace(noise, **fresh)
    return recast(noise, Gaussian, sigma=jnp.where(outlier, now.outlier_sigma, now.sigma)), fresh


def _student(
    key: PRNGKeyArray, noise: StudentT, residual: Array, hyper: Hyperpriors
) -> tuple[Gaussian, dict[str, Array]]:
    weight_key, sigma_key = jax.random.split(key)
    nu, fresh = noise.degrees, {}
    rate = (nu + residual**2 / noise.sigma**2) / 2
    weights = jax.random.gamma(weight_key, (nu + 1) / 2, residual.shape) / rate
    if "sigma" in hyper:
        squares = jnp.sum(weights * residual**2)
        fresh["sigma"] = _draw_sigma(sigma_key, hyper["sigma"], noise.count_observed(), squares)
    levels = jax.lax.rsqrt(weights / replace(noise, **fresh).sigma ** 2)
    return recast(noise, Gaussian, sigma=levels), fresh


def redraw_weight(
    key: PRNGKeyArray, prior: Homogeneous, x: Array, hyper: Hyperpriors
) -> dict[str, Array]:
    """θ given x, for a homogeneous prior."""
    if "theta" not in hyper:
        return {}
    count = prior.mean_energy(x.shape)

    def linear_part(theta: Array) -> Array:
        at = replace(prior, theta=theta)
        log_z = at.log_normaliser(x.shape)
        assert log_z is not None
        return at.energy(x) + (log_z + jnp.sum(count * jnp.log(theta)))

    return {"theta": draw_gamma(key, hyper["theta"], count, jax.grad(linear_part)(prior.theta))}
