"""Signals that are mostly exact zeros."""

from __future__ import annotations

import math
from typing import ClassVar, NoReturn, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, concrete, reciprocal
from jaxsapg._core.modules import replace
from jaxsapg._core.unknown import Parameter, Unknown, scalar_parameter, start_of, with_defaults
from jaxsapg.operators import Identity
from jaxsapg.priors._base import Prior
from jaxsapg.priors._penalties import Field, Penalty
from jaxsapg.priors._term import Term

# At a share of 1 no entry could become 0 again.
_MOST_SHARE = 0.99


class SpikeAndSlab(Prior):
    """Exact sparsity: each entry is 0, or with probability `share` a Laplace or exponential draw.

    p(xᵢ) = (1 − share)·δ(xᵢ) + share·exp(−|xᵢ|/scale) / (2·scale), without the 2 if `nonnegative`.

    `estimate` and `sample` run it with `samplers.spike_gibbs()`. The point estimate is
    `Posterior.mean`, and `Posterior.nonzero` is the probability of each entry's being a spike.
    There is no MAP estimate, since one would weigh a probability against a density.

    Args:
        share: The expected share of entries that are not 0. Default: unknown.
        scale: Their mean size, in the units of x. Default: unknown.
        nonnegative: Whether they are all positive, as for spike trains, lines and stars.
        clustering: For bursts in a signal with one axis: the factor by which a spike raises the
            odds of one at the next entry, or `Unknown()`. The spikes' places are then a Markov
            chain between two empty entries. Default: none, which is a factor of 1.
    """

    share: Parameter
    scale: Parameter
    clustering: Parameter
    nonnegative: bool = eqx.field(static=True)
    has_point_mass: ClassVar[bool] = True

    def __init__(
        self,
        share: ArrayLike | Unknown | None = None,
        scale: ArrayLike | Unknown | None = None,
        *,
        nonnegative: bool = False,
        clustering: ArrayLike | Unknown | None = None,
    ):
        self.share = with_defaults(scalar_parameter("share", share), upper=_MOST_SHARE)
        self.scale, self.nonnegative = scalar_parameter("scale", scale), bool(nonnegative)
        factor = None if clustering is None else scalar_parameter("clustering", clustering)
        self.clustering = with_defaults(factor, initial=1.0)
        given = start_of(self.share)
        if given is not None and (known := concrete(given)) is not None and known >= 1:
            raise ValueError(f"share is a probability below 1, not {known:g}; with no zeros use L1")

    def log_odds(self) -> Scalar:
        """Of a lone spike's density at a height of 0, against the probability of none."""
        (begins, ends), sides = self._transitions(), 1 if self.nonnegative else 2
        return jnp.log(begins * ends) - 2 * jnp.log1p(-begins) - jnp.log(sides * self.scale)

    def _transitions(self) -> tuple[Scalar, Scalar]:
        """The probabilities that a spike follows a zero, and that a zero follows a spike."""
        excess = 0.0 if self.clustering is None else self.clustering - 1
        kept = 2 / (1 + jnp.sqrt(1 + 4 * excess * self.share * (1 - self.share)))
        return kept * self.share, kept * (1 - self.share)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        if self.clustering is not None and len(shape) != 1:
            raise ValueError(
                f"clustering is for a signal with one axis, not of shape {shape}; use jax.vmap "
                "for several"
            )
        bond = None if self.clustering is None else jnp.log(self.clustering)
        return (
            Term(_Spikes(self.log_odds(), self.scale, bond, self.nonnegative), Identity(shape)),
        )

    def log_normaliser(self, shape: Shape) -> Scalar:
        (begins, ends), steps = self._transitions(), math.prod(shape) + 1
        ends_empty = jnp.log1p(-self.share * (1 - (1 - begins - ends) ** steps))
        return ends_empty - steps * jnp.log1p(-begins)

    def with_starts(self, x: Array) -> Self:
        # The root of the size is halfway, as a ratio, between one spike and all. A share that is
        # too small for one spike in a thousand such signals is as good as 0.
        share = with_defaults(self.share, initial=min(x.size**-0.5, 0.5), lower=1e-3 / x.size)
        peak = jnp.max(jnp.abs(x))
        scale = with_defaults(self.scale, initial=jnp.where(peak > 0, peak, 1))
        return replace(self, share=share, scale=scale)

    def on_parts(self) -> NoReturn:
        raise ValueError("SpikeAndSlab is for real signals; for complex ones use L1")


class _Spikes(Penalty):
    """−log p against a measure that counts 0 as 1 and is Lebesgue's elsewhere."""

    log_odds: Scalar
    scale: Scalar
    # What each pair of neighbouring spikes adds to log p.
    bond: Scalar | None
    nonnegative: bool = eqx.field(static=True)

    def value(self, u: Field) -> Scalar:
        energy = jnp.sum(jnp.abs(u)) * reciprocal(self.scale) - jnp.sum(u != 0) * self.log_odds
        if self.bond is not None:
            energy -= self.bond * jnp.sum((u[1:] != 0) & (u[:-1] != 0))
        return jnp.where(self.nonnegative & jnp.any(u < 0), jnp.inf, energy)

    def prox(self, u: Field, step: Real) -> NoReturn:
        raise ValueError(
            "SpikeAndSlab has no proximal map and no MAP estimate; call `sample`, and take the "
            "`mean` of its result"
        )
