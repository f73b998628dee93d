"""The prior behind a denoiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Shape, as_float, held, inner, reciprocal
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import as_pytree, replace
from jaxsapg._core.random import normal
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    array_parameter,
    find_unknowns,
    start_of,
    with_defaults,
)
from jaxsapg.operators import Gram, Identity
from jaxsapg.priors._base import Prior, TwiceOnParts
from jaxsapg.priors._penalties import SmoothPenalty
from jaxsapg.priors._term import Term

_NODES = 6
# The step that stands in for a derivative, in units of σ.
_NUDGE = 0.1
# A weak prior lets the chain grow rougher than any picture that D knows, so a run starts strong.
_FIRST_STRENGTH = 4.0
# Of 1, or of a lower start. Below this the prior is no longer D's.
_LEAST_STRENGTH = 0.01


class _Tweedie(SmoothPenalty):
    prior: "Denoiser"

    def value(self, u: Array) -> Scalar:
        raise ValueError(
            "a denoiser gives a prior's gradient but not its energy; use an unadjusted sampler"
        )

    def monitored(self, u: Array) -> Scalar:
        return _left_out((self, u))

    def grad(self, u: Array) -> Array:
        return (u - self.prior.denoise(u)) * (
            self.prior.strength * reciprocal(self.prior.sigma) ** 2
        )

    def curvature(self) -> Gram:
        return Gram(
            self.prior.strength * self.prior.lipschitz * reciprocal(self.prior.sigma) ** 2,
            exact=False,
        )


def _work(penalty: _Tweedie, u: Array) -> Scalar:
    """The energy at u less that at 0: ∫₀¹ ⟨∇φ(tu), u⟩ dt, by Gauss–Legendre."""
    nodes, weights = map(as_float, np.polynomial.legendre.leggauss(_NODES))
    slopes = jax.lax.map(lambda t: inner(penalty.grad((t + 1) / 2 * u), u), nodes)
    return inner(weights, slopes) / 2


def _for_scores(penalty: _Tweedie, u: Array) -> Scalar:
    """The work, but with Hyvärinen's score for the strength, which needs no log Z."""
    prior = penalty.prior
    fixed, at = held((prior, u))
    # Any draw will do, if it changes as the chain moves.
    seed = jax.lax.bitcast_convert_type(jnp.sum(at).astype(jnp.float32), jnp.int32)
    probe = jnp.sign(normal(jax.random.key(seed), u.shape))
    removed, nudged = (
        (x - fixed.denoise(x)) / fixed.sigma for x in (at, at + _NUDGE * fixed.sigma * probe)
    )
    divergence = inner(probe, nudged - removed) / _NUDGE
    score = (inner(removed, removed) - divergence / fixed.strength) / 2
    work = _work(_Tweedie(replace(prior, strength=fixed.strength)), u)
    return work + (prior.strength - fixed.strength) * score


@jax.custom_jvp
def _left_out(at: tuple[_Tweedie, Array]) -> Scalar:
    """0, with the derivatives of the energy: a score needs those, and a trace is spared them."""
    return jnp.zeros(())


@_left_out.defjvp
def _left_out_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    return _left_out(*primals), jax.jvp(_for_scores, *primals, *tangents)[1]


class Denoiser(Prior):
    """The prior behind a denoiser D, through Tweedie's formula: ∇ log p(x) = (D(x) − x) / σ².

    With `samplers.myula()` this is plug-and-play ULA (Laumont et al., 2022). Add a `Box` to keep
    the chain where the denoiser was trained. The prior's energy is unknown, so the log-density
    trace leaves it out.

    An unknown `strength` is found by score matching (Hyvärinen, 2005), since a chain on the prior
    alone would leave the pictures that D knows. It is the one at which, over the posterior,
    strength·‖x − D(x)‖²/σ² has the mean of the divergence of x − D(x), as it has under the prior.
    `Unknown()` starts from 4. If the chain escapes all the same, the status is `improper`.

    D may hold `Unknown`s. Their score integrates x − D(x) along the line from 0 to x, which gives
    the energy if D is smooth and is a gradient, as a posterior mean is.

    Args:
        denoise: D, any JAX function or Equinox module from and to arrays of the signal's shape.
        sigma: The noise level that D removes, in the units of x.
        strength: The power to which the prior is raised.
        lipschitz: A Lipschitz constant of x − D(x). It sets the step size.
    """

    denoise: Callable[[Array], Array]
    sigma: Parameter
    strength: Parameter
    lipschitz: Scalar

    def __init__(
        self,
        denoise: Callable[[Array], Array],
        sigma: ArrayLike | Unknown,
        *,
        strength: float | Unknown = 1.0,
        lipschitz: float = 1.0,
    ):
        strength = with_defaults(strength, initial=_FIRST_STRENGTH)
        self.denoise = as_pytree("denoise", denoise)
        self.sigma = array_parameter("sigma", sigma)
        self.strength = array_parameter("strength", strength)
        self.lipschitz = as_float(lipschitz)
        for name in ("sigma", "strength", "lipschitz"):
            check_positive(name, start_of(getattr(self, name)))

    def log_normaliser(self, shape: Shape) -> Scalar:
        return jnp.zeros(())

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns(replace(self, strength=None))

    def with_starts(self, x: Array) -> Self:
        least = _LEAST_STRENGTH * jnp.minimum(start_of(self.strength), 1)
        strength = with_defaults(self.strength, information=x.size / 2, lower=least)
        return replace(self, strength=strength)

    def on_parts(self) -> Prior:
        return TwiceOnParts(self)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(_Tweedie(self), Identity(shape)),)
