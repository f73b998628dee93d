"""Metropolis updates of the subband scales and the correlation matrix."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from jaxsapg._core.modules import replace
from jaxsapg._core.subbands import SubbandLaw
from jaxsapg.samplers._gibbs.conjugate import Hyperpriors, draw_gamma
from jaxsapg.samplers._tuning import acceptance_probability

_CORRELATION_PROPOSALS = 3


def redraw_multichannel(
    key: PRNGKeyArray, prior: SubbandLaw, x: Array, hyper: Hyperpriors
) -> dict[str, Array]:
    scale_key, correlation_key = jax.random.split(key)
    fresh = {"theta": _scales(scale_key, prior, x, hyper["theta"])} if "theta" in hyper else {}
    if "correlation" in hyper:
        fresh["correlation"] = _correlation(
            correlation_key, replace(prior, **fresh), x, hyper["correlation"][0]
        )
    return fresh


def _scales(key: PRNGKeyArray, prior: SubbandLaw, x: Array, hyper: tuple[Array, Array]) -> Array:
    """Propose from the Gamma law that is exact when δ = 0, and correct for δ."""
    draw_key, coin_key = jax.random.split(key)
    unsmoothed = prior.squared_lengths(x) ** prior.shapes[prior.labels[0]] / 2
    proposal = draw_gamma(draw_key, hyper, prior.mean_energy(), prior.subband_sums(unsmoothed))

    def excess(theta: Array) -> Array:
        return replace(prior, theta=theta).energies(x) - theta[prior.labels[0]] * unsmoothed

    chance = acceptance_probability(prior.subband_sums(excess(prior.theta) - excess(proposal)))
    return jnp.where(jax.random.uniform(coin_key, chance.shape) < chance, proposal, prior.theta)


def _to_partial(correlation: Array) -> Array:
    """Fisher's z of the canonical partial correlations, below the diagonal: free of constraints."""
    root = jnp.linalg.cholesky(correlation)
    rest = jnp.sqrt(jax.lax.cumsum(root**2, 1, reverse=True))
    below = jnp.tri(len(root), k=-1, dtype=bool)
    return jnp.arctanh(jnp.where(below, root / jnp.where(below, rest, 1), 0))


def _from_partial(z: Array) -> Array:
    rest = jnp.cumprod(1 / jnp.cosh(z), 1) * jnp.cosh(z)
    root = (jnp.tanh(z) + jnp.eye(len(z))) * rest
    return jnp.matmul(root, root.T, precision="highest")


def _correlation(key: PRNGKeyArray, prior: SubbandLaw, x: Array, freedom: Array) -> Array:
    """A random walk in the partial correlations, under the separation-strategy prior SS(I, c)."""
    bands, vectors = len(x), prior.labels.size

    def log_density_apart_from_data(z: Array) -> Scalar:
        squeeze = jnp.log(jnp.cosh(z))
        log_determinant, inverse = -2 * jnp.sum(squeeze), jnp.linalg.inv(_from_partial(z))
        jacobian = -jnp.sum((bands - jnp.arange(bands))[None] * squeeze)
        power = (bands + 1 + freedom + vectors) / 2
        return (
            jacobian - power * log_determinant - freedom / 2 * jnp.sum(jnp.log(jnp.diag(inverse)))
        )

    def energies(z: Array) -> Array:
        return replace(prior, correlation=_from_partial(z)).energies(x)

    def propose(state: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array], None]:
        (z, now), (walk_key, coin_key) = state, jax.random.split(key)
        step = 2 / math.sqrt(vectors * max(bands * (bands - 1) / 2, 1))
        proposal = z + step * jnp.tril(jax.random.normal(walk_key, z.shape), -1)
        then = energies(proposal)
        gain = (
            log_density_apart_from_data(proposal)
            - log_density_apart_from_data(z)
            + jnp.sum(now - then)
        )
        accept = jax.random.uniform(coin_key) < acceptance_probability(gain)
        return (jnp.where(accept, proposal, z), jnp.where(accept, then, now)), None

    z = _to_partial(prior.correlation)
    (z, _), _ = jax.lax.scan(
        propose, (z, energies(z)), jax.random.split(key, _CORRELATION_PROPOSALS)
    )
    return _from_partial(z)
