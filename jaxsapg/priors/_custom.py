"""Priors made from a user's functions."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg._core.arrays import Real, Shape, as_float
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import as_pytree
from jaxsapg._core.unknown import Unknown, scalar_parameter
from jaxsapg.operators import Gram, Identity, Operator
from jaxsapg.priors._base import Homogeneous, Prior
from jaxsapg.priors._penalties import Penalty, Smooth, Term


class _Given(Penalty):
    prior: "Custom"

    def value(self, u: Array) -> Scalar:
        return self.prior.theta * self.prior.function(u)

    def prox(self, u: Array, step: Real) -> Array:
        return self.prior.function_prox(u, step * self.prior.theta)

    def stiffness(self) -> Array | None:
        return None if self.prior.degree is None else self.prior.theta ** (2 / self.prior.degree)


class Custom(Homogeneous):
    """θ·g(Lx), for a convex g of your own.

    Args:
        value: g(u), a scalar.
        prox: `prox(u, t)` = argminᵥ t·g(v) + ‖v − u‖²/2.
        theta: The weight θ. Default: unknown.
        operator: L. Default: the identity.
        degree: α, if g(tu) = tᵅ·g(u) and g(u) > 0 for u ≠ 0. Then log Z has a closed form;
            otherwise `estimate` runs a second chain on the prior.
    """

    function: Callable[[Array], Scalar]
    function_prox: Callable[[Array, Array], Array]
    operator: Operator | None
    degree: float | None = eqx.field(static=True)

    def __init__(
        self,
        value: Callable[[Array], Scalar],
        prox: Callable[[Array, Array], Array],
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        degree: float | None = None,
    ):
        self.function, self.function_prox = as_pytree("value", value), as_pytree("prox", prox)
        self.theta = scalar_parameter("theta", theta)
        self.operator, self.degree = operator, degree
        check_positive("degree", 1 if degree is None else degree)

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        return None if self.degree is None else super().log_normaliser(shape)

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(_Given(self), self.operator or Identity(shape)),)

    def _mean_energy(self, shape: Shape) -> Real:
        return super()._mean_energy(shape) / (self.degree or 1)


class _Tweedie(Smooth):
    prior: "Denoiser"

    def value(self, u: Array) -> Scalar:
        raise ValueError(
            "a denoiser gives a prior's gradient but not its energy; use an unadjusted sampler"
        )

    def monitored(self, u: Array) -> Scalar:
        return jnp.zeros(())

    def grad(self, u: Array) -> Array:
        return (u - self.prior.denoise(u)) * (self.prior.strength / self.prior.sigma**2)

    def curvature(self) -> Gram:
        return Gram(self.prior.strength * self.prior.lipschitz / self.prior.sigma**2, exact=False)


class Denoiser(Prior):
    """The prior behind a denoiser D, through Tweedie's formula: ∇ log p(x) = (D(x) − x) / σ².

    With `samplers.myula()` this is plug-and-play ULA (Laumont et al., 2022). Add a `Box` to keep
    the chain where the denoiser was trained. The prior's energy is unknown, so the log-density
    trace leaves it out.

    Args:
        denoise: D, any JAX function or Equinox module from and to arrays of the signal's shape.
        sigma: The noise level that D removes, in the units of x.
        strength: The power to which the prior is raised.
        lipschitz: A Lipschitz constant of x − D(x). It sets the step size.
    """

    denoise: Callable[[Array], Array]
    sigma: Scalar
    strength: Scalar
    lipschitz: Scalar

    def __init__(
        self,
        denoise: Callable[[Array], Array],
        sigma: ArrayLike,
        *,
        strength: float = 1.0,
        lipschitz: float = 1.0,
    ):
        self.denoise = as_pytree("denoise", denoise)
        self.sigma, self.strength, self.lipschitz = map(as_float, (sigma, strength, lipschitz))
        for name in ("sigma", "strength", "lipschitz"):
            check_positive(name, getattr(self, name))

    def log_normaliser(self, shape: Shape) -> Scalar:
        return jnp.zeros(())

    def _terms(self, shape: Shape) -> tuple[Term, ...]:
        return (Term(_Tweedie(self), Identity(shape)),)
