"""The prior behind a denoiser."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Shape, as_float, inner, reciprocal
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, find_unknowns, start_of
from jaxsapg.operators import Gram, Identity
from jaxsapg.priors._base import Prior
from jaxsapg.priors._penalties import SmoothPenalty
from jaxsapg.priors._term import Term

_NODES = 6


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


@jax.custom_jvp
def _left_out(at: tuple[_Tweedie, Array]) -> Scalar:
    """0, with the derivatives of the energy: a score needs those, and a trace is spared them."""
    return jnp.zeros(())


@_left_out.defjvp
def _left_out_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    return _left_out(*primals), jax.jvp(_work, *primals, *tangents)[1]


class Denoiser(Prior):
    """The prior behind a denoiser D, through Tweedie's formula: ∇ log p(x) = (D(x) − x) / σ².

    With `samplers.myula()` this is plug-and-play ULA (Laumont et al., 2022). Add a `Box` to keep
    the chain where the denoiser was trained. The prior's energy is unknown, so the log-density
    trace leaves it out.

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
        self.denoise = as_pytree("denoise", denoise)
        self.sigma = array_parameter("sigma", sigma)
        self.strength, self.lipschitz = array_parameter("strength", strength), as_float(lipschitz)
        for name in ("sigma", "strength", "lipschitz"):
            check_positive(name, start_of(getattr(self, name)))

    def log_normaliser(self, shape: Shape) -> Scalar:
        return jnp.zeros(())

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns(self)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(_Tweedie(self), Identity(shape)),)
