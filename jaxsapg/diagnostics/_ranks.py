"""The diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They work on ranks, so they hold for heavy tails, and see chains that differ only in their spread.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxsapg._core.arrays import along
from jaxsapg._core.compiling import jit
from jaxsapg._core.printing import call_text
from jaxsapg._core.streaming import r_hat_of
from jaxsapg.diagnostics._chains import autocovariance, checked_draws, halved


class RankDiagnostics(NamedTuple):
    """R̂ and the bulk and tail effective sample sizes, for every entry of the draws.

    Attributes:
        r_hat: The larger split R̂ of the normal scores of x and of |x − median|.
        bulk_ess: The effective sample size of the normal scores, on which a mean rests.
        tail_ess: The smaller of those of the 5 % and 95 % quantiles, on which an interval rests.
    """

    r_hat: Float[Array, "..."]
    bulk_ess: Float[Array, "..."]
    tail_ess: Float[Array, "..."]

    def __repr__(self) -> str:
        return call_text(self)


def rank_diagnostics(draws: ArrayLike) -> RankDiagnostics:
    """Rank-normalised R̂ and effective sample sizes, as ArviZ computes them."""
    return _diagnosed(checked_draws(draws))


@jit
def _diagnosed(values: Array) -> RankDiagnostics:
    halves = halved(values)
    folded = jnp.abs(halves - jnp.median(halves, (0, 1), keepdims=True))
    scores = _normal_scores(jnp.stack([halves, folded], -1))
    r_hats = r_hat_of(jnp.mean(scores, 1), jnp.var(scores, 1, ddof=1), halves.shape[1])
    low, high = jnp.quantile(values, jnp.array([0.05, 0.95]), (0, 1), keepdims=True)
    sizes = _effective_size(jnp.stack([scores[..., 0], halves <= low, halves <= high], -1))
    return RankDiagnostics(jnp.max(r_hats, -1), sizes[..., 0], jnp.min(sizes[..., 1:], -1))


def _normal_scores(values: Array) -> Array:
    """Φ⁻¹((rank − 3/8) / (n + 1/4)) over all chains. Ties share their mean rank."""

    def ranks(column: Array) -> Array:
        ordered = jnp.sort(column)
        below, up_to = (jnp.searchsorted(ordered, column, side) for side in ("left", "right"))
        return (below + 1 + up_to) / 2

    pooled = values.reshape(values.shape[0] * values.shape[1], -1)
    shares = (jax.vmap(ranks, 1, 1)(pooled) - 3 / 8) / (len(pooled) + 1 / 4)
    return ndtri(shares).reshape(values.shape)


def _effective_size(halves: Array) -> Array:
    chains, length = halves.shape[:2]
    means = jnp.mean(halves, 1, keepdims=True)
    covariance = autocovariance(halves - means)
    variance = covariance[:1] + jnp.var(means, 0, ddof=1)
    rho = 1 - (covariance[:1] * length / (length - 1) - covariance) / variance
    rho = jnp.where(variance > 0, rho, 1).at[0].set(1)

    # Geyer's initial monotone sequence, and then the even lag of the pair that ends it.
    count = max((length - 1) // 2, 1)
    even, odd = rho[: 2 * count : 2], rho[1 : 2 * count : 2]
    pairs, index = jax.lax.cummin(even + odd), along(0, rho.ndim, jnp.arange(count))
    end = jnp.minimum(jnp.sum(pairs > 0, 0, keepdims=True), count - 1)
    kept = jnp.where(index < end, 2 * pairs, (index == end) * jnp.maximum(even, 0))
    return chains * length / jnp.maximum(jnp.sum(kept, 0) - 1, 1 / jnp.log10(chains * length))
