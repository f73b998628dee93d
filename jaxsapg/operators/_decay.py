"""A response that begins at an event and dies away."""

from __future__ import annotations

import math
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxsapg._core.arrays import Shape, as_axes, as_shape
from jaxsapg._core.spectra import causal_filter, transient
from jaxsapg._core.unknown import Parameter, Unknown, scalar_parameter, with_defaults
from jaxsapg.operators._base import Operator
from jaxsapg.operators._gram import Gram

# In samples. A faster response is over within one sample, where the data cannot time it.
_FASTEST = 0.2


class Decay(Operator):
    """A causal exponential response, as of a calcium indicator: (Ax)[t] = Σₛ h[t − s]·x[s], s ≤ t.

    h[k] is proportional to exp(−(k + 1)/decay) − exp(−(k + 1)/rise), and its peak is 1. So x holds
    the heights of the transients, in the units of y. Nothing wraps around.

    Args:
        shape: The shape of x.
        decay: The time constant of the fall, in samples. Default: unknown.
        rise: That of the rise, or `Unknown()`. Default: none, so h[k] = exp(−k/decay).
        axis: The axis of time.
    """

    decay: Parameter
    rise: Parameter
    shape: Shape = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Iterable[int],
        decay: ArrayLike | Unknown | None = None,
        rise: ArrayLike | Unknown | None = None,
        *,
        axis: int = -1,
    ):
        self.shape = as_shape(shape)
        (self.axis,) = as_axes(axis, len(self.shape))
        limits = {"lower": _FASTEST, "upper": self.shape[self.axis]}
        # It starts halfway, as a ratio, between one sample and the whole record.
        start = self.shape[self.axis] ** 0.5
        self.decay = with_defaults(scalar_parameter("decay", decay), initial=start, **limits)
        self.rise = None if rise is None else scalar_parameter("rise", rise)
        self.rise = with_defaults(self.rise, initial=0.5, **limits)

    def __call__(self, x: Array) -> Array:
        return causal_filter(self.response(), x, self.axis)

    def adjoint(self, y: Array) -> Array:
        return jnp.flip(self(jnp.flip(y, self.axis)), self.axis)

    def response(self) -> Float[Array, " time"]:
        """h, for the whole length of the record."""
        return transient(self.shape[self.axis], self.decay, self.rise)

    def recursion(self) -> tuple[Scalar, Scalar]:
        """a and b, for which h[k + 1] = a·h[k] + b·h[k − 1]."""
        slow = jnp.exp(-1 / self.decay)
        fast = jnp.zeros(()) if self.rise is None else jnp.exp(-1 / self.rise)
        return slow + fast, -slow * fast

    def rough_inverse(self, y: Array) -> Array:
        # Undoing the rise too would amplify the noise.
        rows = jnp.moveaxis(y, self.axis, 0)
        return jnp.moveaxis(rows.at[1:].add(-jnp.exp(-1 / self.decay) * rows[:-1]), 0, self.axis)

    def gram(self) -> Gram:
        return Gram(jnp.sum(self.response()) ** 2, exact=False)

    def matrix_rank(self) -> int:
        return math.prod(self.shape)

    @property
    def output_shape(self) -> Shape:
        return self.shape
