"""What samplers and solvers ask of a likelihood."""

import abc
import math
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Scalar

from jaxsapg._core.arrays import Real, Shape, as_float
from jaxsapg._core.checks import check_finite
from jaxsapg._core.modules import replace
from jaxsapg.operators import Gram, Identity, Mask, Operator
from jaxsapg.operators._gram import Basis


class Likelihood(eqx.Module):
    """The density of the data given the signal: p(y | x) = exp(−energy(x) − log_normaliser)."""

    if TYPE_CHECKING:  # type checkers would take an abstract field for the first argument

        @property
        def shape(self) -> Shape: ...
    else:
        shape: eqx.AbstractVar[Shape]

    # If not, `grad` and `curvature` belong to a smooth stand-in, whose energy is `_sampled_energy`.
    _smooth: ClassVar[bool] = True

    @property
    def _non_negative(self) -> bool:
        """Whether x must not be negative."""
        return False

    @abc.abstractmethod
    def energy(self, x: Array) -> Scalar:
        """f(x): the part of −log p(y | x) that depends on x."""

    def grad(self, x: Array) -> Array:
        """∇f(x)."""
        return jax.grad(self._sampled_energy)(x)

    @abc.abstractmethod
    def curvature(self) -> Gram:
        """An upper bound on the Hessian of f."""

    def log_normaliser(self) -> Scalar:
        """The part of −log p(y | x) that does not depend on x."""
        return jnp.zeros(())

    def _sampled_energy(self, x: Array) -> Scalar:
        return self.energy(x)

    def _data_curvature(self) -> Gram:
        """The curvature from which a smoothing of the prior takes its scale."""
        return self.curvature()

    def _initial_position(self) -> Array:
        """A signal that roughly explains the data."""
        return jnp.zeros(self.shape)

    def _in_basis(self, basis: Basis) -> "Density":
        """The same energy and gradient, as functions of the coordinates of x."""
        return _Transformed(self, basis)

    def _with_starts(self) -> Self:
        """A copy whose unknown parameters have starting values, chosen from the data."""
        return self


class Density(Protocol):
    """What remains of a likelihood in other coordinates."""

    def energy(self, x: Array) -> Scalar: ...

    def grad(self, x: Array) -> Array: ...

    def _sampled_energy(self, x: Array) -> Scalar: ...


class _Transformed(eqx.Module):
    likelihood: Likelihood
    basis: Basis

    def energy(self, x: Array) -> Scalar:
        return self.likelihood.energy(self.basis.synthesise(x))

    def grad(self, x: Array) -> Array:
        return self.basis.analyse(self.likelihood.grad(self.basis.synthesise(x)))

    def _sampled_energy(self, x: Array) -> Scalar:
        return self.likelihood._sampled_energy(self.basis.synthesise(x))


class NoData(Likelihood):
    """Turns a posterior into its prior, which is still smoothed as it was with the data."""

    original: Likelihood

    @property
    def shape(self) -> Shape:
        return self.original.shape

    @property
    def _non_negative(self) -> bool:
        return self.original._non_negative

    def energy(self, x: Array) -> Scalar:
        return jnp.zeros(())

    def grad(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def curvature(self) -> Gram:
        return Gram(0.0)

    def _data_curvature(self) -> Gram:
        return self.original._data_curvature()

    def _in_basis(self, basis: Basis) -> Self:
        return self


class Observation(Likelihood):
    """Independent measurements of Ax: f(x) = Σᵢ loss(yᵢ, (Ax)ᵢ) over the observed i."""

    y: Array
    operator: Operator
    observed: Bool[Array, "..."] | None

    # Whether the loss has a closed-form proximal map, so that a solver can split it off.
    _has_prox: ClassVar[bool] = False
    _takes_complex: ClassVar[bool] = False

    def _set_data(self, y: ArrayLike, operator: Operator | None) -> None:
        data = as_float(y)
        if operator is None:
            operator = Identity(data.shape)
        if not isinstance(operator, Operator):
            raise TypeError(
                f"the operator must be a jaxsapg operator, not {type(operator).__name__}; wrap a "
                "kernel in `Convolution`, a matrix in `Matrix` or a function in `Function`"
            )
        if operator.output_shape != data.shape:
            raise ValueError(
                f"y has shape {data.shape} but the operator gives {operator.output_shape}"
            )
        self.observed, self.operator = operator._split_mask()
        self.y = self._masked(data)
        if jnp.iscomplexobj(data) and not self._takes_complex:
            raise ValueError(f"{type(self).__name__} needs real data; only Gaussian takes complex")
        check_finite("y", self.y, "Mark missing values with a `Mask` at the end of the operator.")

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def energy(self, x: Array) -> Scalar:
        return jnp.sum(self._masked(self._loss(self.operator(x))))

    def grad(self, x: Array) -> Array:
        return self.operator.adjoint(self._masked(self._loss_grad(self.operator(x))))

    def curvature(self) -> Gram:
        return self.operator._pull_back(self._loss_curvature().scaled(self._masked(jnp.ones(()))))

    def _sampled_energy(self, x: Array) -> Scalar:
        return jnp.sum(self._masked(self._sampled_loss(self.operator(x))))

    def _sampled_loss(self, prediction: Array) -> Array:
        return self._loss(prediction)

    @abc.abstractmethod
    def _loss(self, prediction: Array) -> Array: ...

    @abc.abstractmethod
    def _loss_grad(self, prediction: Array) -> Array: ...

    @abc.abstractmethod
    def _loss_curvature(self) -> Gram: ...

    def _loss_prox(self, prediction: Array, step: Real) -> Array:
        raise NotImplementedError

    def _masked(self, values: Array) -> Array:
        return values if self.observed is None else jnp.where(self.observed, values, 0)

    def _count(self) -> Real:
        """The number of real values observed."""
        entries = math.prod(self.y.shape) if self.observed is None else jnp.sum(self.observed)
        return entries * (2 if jnp.iscomplexobj(self.y) else 1)

    def _noise_scale(self) -> Scalar:
        """A rough σ from second differences of the data, which remove most of the signal."""
        values = self.y.ravel()
        if values.size < 3:
            return jnp.ones(())
        seen = jnp.ones(values.size, bool) if self.observed is None else self.observed.ravel()
        usable = seen[2:] & seen[1:-1] & seen[:-2]
        spread = jnp.sum(usable * jnp.abs(jnp.diff(values, 2))) / jnp.maximum(jnp.sum(usable), 1)
        fallback = jnp.where(jnp.any(values != 0), 0.1 * jnp.max(jnp.abs(values)), 1)
        return jnp.where(spread > 0, spread * math.sqrt(math.pi / 12), fallback)

    def _initial_position(self) -> Array:
        if self.observed is None or jnp.iscomplexobj(self.y):
            return self.operator._rough_inverse(self.y)
        return self.operator._rough_inverse(Mask(self.observed)._rough_inverse(self.y))

    def _in_basis(self, basis: Basis) -> Self:
        return replace(self, operator=self.operator._from_coordinates(basis))
