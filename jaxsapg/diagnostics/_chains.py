"""Diagnostics of stored draws."""

from __future__ import annotations

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxsapg._core.arrays import abs2, as_axes, as_float, reciprocal
from jaxsapg._core.checks import check_count
from jaxsapg._core.streaming import r_hat_of


def checked_draws(draws: ArrayLike) -> Float[Array, "chains draws ..."]:
    values = jnp.atleast_2d(as_float(draws))
    if values.shape[1] < 4:
        raise ValueError(
            f"draws must have shape (chains, draws, ...) with 4 draws or more, not {values.shape}; "
            "for a single chain of arrays pass draws[None]"
        )
    return values


def halved(values: Array) -> Array:
    """The two halves of each chain, as chains of their own."""
    half = values.shape[1] // 2
    return jnp.concatenate([values[:, :half], values[:, -half:]])


def autocovariance(offsets: Array) -> Float[Array, "lags ..."]:
    """About 0, and averaged over the chains."""
    count = offsets.shape[1]
    power = abs2(jnp.fft.rfft(offsets, 2 * count, axis=1))
    return jnp.fft.irfft(jnp.mean(power, 0), axis=0)[:count] / count


def autocorrelation(draws: ArrayLike) -> Float[Array, "lags ..."]:
    """The autocorrelation function of the chains.

    ρ(k) for k = 0, 1, …, about the mean of all chains, so that their disagreement counts.
    """
    values = checked_draws(draws)
    covariance = autocovariance(values - jnp.mean(values, (0, 1), keepdims=True))
    return jnp.where(covariance[:1] > 0, covariance * reciprocal(covariance[:1]), 1)


def effective_sample_size(draws: ArrayLike) -> Float[Array, "..."]:
    """The effective sample size of the chains.

    n / (1 + 2·Σₖ ρ(k)), summed by Geyer's initial monotone sequence; n counts all chains.
    """
    values = checked_draws(draws)
    rho, count = autocorrelation(values), values.shape[0] * values.shape[1]
    pairs = jax.lax.cummin(rho[:-1:2] + rho[1::2])
    time = 2 * jnp.sum(jnp.maximum(pairs, 0), 0) - 1
    return count / jnp.maximum(time, 1 / jnp.log10(count + 10))


def split_r_hat(draws: ArrayLike) -> Float[Array, "..."]:
    """Gelman and Rubin's R̂ over the halves of each chain. Above about 1.05, they disagree."""
    halves = halved(checked_draws(draws))
    return r_hat_of(jnp.mean(halves, 1), jnp.var(halves, 1, ddof=1), halves.shape[1])


def mean_squared_jump(draws: ArrayLike) -> Scalar:
    """The mean squared jump distance ‖xₙ₊₁ − xₙ‖², in the squared units of x."""
    jumps = jnp.diff(checked_draws(draws), axis=1)
    return jnp.sum(jumps**2) / (jumps.shape[0] * jumps.shape[1])


def extreme_components(draws: ArrayLike, count: int = 1) -> tuple[Array, Array]:
    """The unit directions of greatest and of least variance: where chains are slowest and fastest.

    Each result has shape (count, ...). With fewer draws than pixels they are extreme only within
    the span of the draws.
    """
    values = checked_draws(draws)
    check_count("count", count)
    flat = values.reshape(values.shape[0] * values.shape[1], -1)
    _, _, directions = jnp.linalg.svd(flat - jnp.mean(flat, 0, keepdims=True), full_matrices=False)
    directions = directions[: len(flat) - 1].reshape(-1, *values.shape[2:])
    return directions[:count], directions[::-1][:count]


def block_mean(x: ArrayLike, size: int, axes: Iterable[int] | None = None) -> Array:
    """Means over blocks of `size` pixels along the axes (default: all), dropping any remainder."""
    check_count("size", size)
    values = as_float(x)
    chosen = as_axes(axes, values.ndim)
    window = [min(size, n) if axis in chosen else 1 for axis, n in enumerate(values.shape)]
    sums = jax.lax.reduce_window(values, 0.0, jax.lax.add, window, window, "VALID")
    return sums / jnp.prod(jnp.array(window))
