"""Sparsity."""

from __future__ import annotations

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree, Scalar

from jaxsapg._core.arrays import Real, Shape, as_axes, concrete, held, lifted, shapes_in
from jaxsapg._core.checks import check_spans
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    array_parameter,
    positive_parameter,
    scalar_parameter,
    start_of,
)
from jaxsapg.operators import Gram, Identity, Operator, as_operator
from jaxsapg.priors._homogeneous import Homogeneous
from jaxsapg.priors._norm import Norm
from jaxsapg.priors._term import Term


class L1(Homogeneous):
    """The ℓ1 or Laplace prior.

    θ·Σᵢ weightsᵢ·|(Lx)ᵢ|: sparse entries, or sparse coefficients. With a wavelet transform as L
    this is the analysis form. For the synthesis form leave L out, and end the likelihood's operator
    with `W.T`, so that x holds the coefficients.

    Args:
        theta: The weight θ, in 1 / (units of Lx); with `labels`, a vector. Default: unknown.
        operator: L. Default: the identity.
        labels: Whole numbers from 0, broadcastable to Lx, that say which component of θ each
            entry gets: `W.level_labels`, for instance.
        weights: Relative weights, broadcastable to Lx. Entries with weight 0 are free.
    """

    operator: Operator | None
    labels: Int[Array, "..."] | None
    weights: Parameter
    _components: int = eqx.field(static=True)

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        labels: ArrayLike | None = None,
        weights: ArrayLike | Unknown | None = None,
    ):
        check = scalar_parameter if labels is None else positive_parameter
        self.theta = check("theta", theta)
        self.operator = None if operator is None else as_operator(operator)
        self.weights = None if weights is None else array_parameter("weights", weights)
        self.labels = None if labels is None else jnp.asarray(labels)
        self._components = 0 if labels is None else _count_labels(labels)
        given = start_of(self.theta)
        if given is not None and given.shape not in ((), (self._components,)):
            raise ValueError(
                f"the labels name {self._components} groups, but theta has shape {given.shape}"
            )
        known = None if weights is None else concrete(start_of(self.weights))
        if known is not None and not np.all(np.isfinite(known) & (known >= 0)):
            raise ValueError("weights must be finite and not negative")

    def log_normaliser(self, shape: Shape) -> Scalar | None:
        separable = self.labels is None or self.operator is None or self.operator.is_orthogonal
        return super().log_normaliser(shape) if separable else None

    def is_homogeneous(self) -> ArrayLike:
        # Scaling one group of coefficients alone leads out of a cone in pixels.
        return self.labels is None or self.operator is None

    def _norm_axes(self, ndim: int) -> Shape:
        return ()

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        operator = self.operator or Identity(shape)
        ndim = check_spans(operator.output_shape, labels=self.labels, weights=self.weights)
        for axis in self._norm_axes(ndim):
            for name, values in (("labels", self.labels), ("weights", self.weights)):
                if values is not None and values.ndim and lifted(values, ndim).shape[axis] > 1:
                    raise ValueError(
                        f"{name} has shape {values.shape}, but must have length 1 along the "
                        f"axis {axis} of the groups in {operator.output_shape}"
                    )
        weight = lifted(self.theta[self.labels], ndim) if self.theta.ndim else self.theta
        weight = weight if self.weights is None else weight * lifted(self.weights, ndim)
        return (Term(Norm(weight, self._norm_axes(ndim), joint=False), operator),)

    def mean_energy(self, shape: Shape) -> Real:
        operator = self.operator or Identity(shape)
        if self.labels is None and self.weights is None:
            return operator.matrix_rank()
        active = jnp.ones(()) if self.weights is None else (self.weights > 0).astype(float)
        if self.labels is None:
            return _Weighted(operator, held(active)).matrix_rank()
        active, labels = jnp.broadcast_arrays(active, self.labels)
        shares = jnp.bincount(labels.ravel(), active.ravel(), length=self._components) / active.size
        counts = shares * sum(map(math.prod, shapes_in(operator.output_shape)))
        return counts * jnp.minimum(operator.matrix_rank() / counts.sum(), 1)


class _Weighted(Operator):
    """An operator with a weight on each output."""

    operator: Operator
    weights: Array

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def __call__(self, x: Array) -> PyTree[Array]:
        return self._weighed(self.operator(x))

    def adjoint(self, y: PyTree[Array]) -> Array:
        return self.operator.adjoint(self._weighed(y))

    def gram(self) -> Gram:
        ndim = len(shapes_in(self.operator.output_shape)[0])
        return self.operator.pull_back(Gram(lifted(self.weights, ndim) ** 2))

    def _weighed(self, y: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda part: lifted(self.weights, part.ndim) * part, y)


class GroupL1(L1):
    """The group-sparsity prior.

    θ·Σᵢ weightsᵢ·‖(Lx)ᵢ‖₂, where (Lx)ᵢ is a vector along `axis`: its entries vanish together. The
    other arguments are those of `L1`; `labels` and `weights` must not vary along `axis`.
    """

    axis: int = eqx.field(static=True)

    def __init__(
        self,
        theta: ArrayLike | Unknown | None = None,
        operator: Operator | None = None,
        *,
        axis: int = 0,
        labels: ArrayLike | None = None,
        weights: ArrayLike | Unknown | None = None,
    ):
        super().__init__(theta, operator, labels=labels, weights=weights)
        self.axis = axis

    def _norm_axes(self, ndim: int) -> Shape:
        return as_axes(self.axis, ndim)


def _count_labels(labels: ArrayLike) -> int:
    known = concrete(labels)
    if known is None or known.dtype.kind not in "iu" or known.min() < 0:
        raise ValueError("labels must be a constant array of whole numbers from 0")
    if unused := sorted(set(range(known.max() + 1)) - set(np.unique(known).tolist())):
        raise ValueError(f"no entry has the labels {unused}; number the groups without gaps")
    return int(known.max()) + 1
