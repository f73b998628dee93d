"""The form of an instrument's noise, and the map of its data that makes the noise white.

Coils, weights and the offsets of detectors are then one linear map, of which no method knows. The
offsets are integrated out, as a covariance along the views. On a real scan much of the misfit is
the model's own, so weights on a sinogram are used only if they clearly predict better, or with
offsets.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsapg._core.arrays import Shape, as_float, as_number, reciprocal
from jaxsapg._core.host import gaussian_filter, xp
from jaxsapg.noise import Detector
from jaxsapg.operators import Gram, Operator
from jaxsapg.restoration._instrument._data import Data

# In detectors. The weight of a measurement must not follow its own noise.
_SMOOTHING = 2.0


class Whitening(eqx.Module):
    """Weights, then a mixing along the first axis, then a shrinking of each mean along the last."""

    weights: Array
    mixing: Array | None
    # The variance of the offset that the last axis shares, over that of the noise.
    shared: Array | None

    def __call__(self, y: Array) -> Array:
        return self._shrunk(_mixed(self.mixing, self.weights * y), -0.5)

    def adjoint(self, y: Array) -> Array:
        mixing = None if self.mixing is None else self.mixing.conj().T
        return self.weights * _mixed(mixing, self._shrunk(y, -0.5))

    def undone(self, y: Array) -> Array:
        mixing = None if self.mixing is None else jnp.linalg.inv(self.mixing)
        return _mixed(mixing, self._shrunk(y, 0.5)) * reciprocal(self.weights)

    def offsets(self, residual: Array) -> Array | None:
        """The posterior mean of each offset."""
        if self.shared is None:
            return None
        precisions = self.shared * self.weights**2
        return jnp.sum(precisions * residual, -1) / (1 + jnp.sum(precisions, -1))

    def _shrunk(self, y: Array, power: float) -> Array:
        """(I + shared·wwᵀ) to a power, for the weights w of each row."""
        if self.shared is None:
            return y
        size = jnp.sum(self.weights**2, -1, keepdims=True)
        change = ((1 + self.shared * size) ** power - 1) * reciprocal(size)
        return y + change * self.weights * jnp.sum(self.weights * y, -1, keepdims=True)


def _mixed(matrix: Array | None, y: Array) -> Array:
    return y if matrix is None else jnp.tensordot(matrix, y, 1, precision="highest")


class Whitened(Operator):
    operator: Operator
    whitening: Whitening

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    def __call__(self, x: Array) -> Array:
        return self.whitening(self.operator(x))

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.whitening.adjoint(y))

    def gram(self) -> Gram:
        mixing = self.whitening.mixing
        largest = 1 if mixing is None else jnp.linalg.norm(mixing, 2) ** 2
        bound = self.operator.pull_back(Gram(largest * self.whitening.weights**2))
        return bound.scaled(1, exact=mixing is None and self.whitening.shared is None)

    def rough_inverse(self, y: Array) -> Array:
        return self.operator.rough_inverse(self.whitening.undone(y))


class Form(NamedTuple):
    """The covariance of the noise over σ². Parts that are None were not found.

    Attributes:
        detector: For data that look like a picture, what their patches show.
        growth: a and b, where the variance is exp(a + b·y).
        is_weighted: Whether the data term follows that growth.
        shared: The variance of the offset of each detector, which all views share.
        covariance: Between the coils or frames along the first axis.
    """

    detector: Detector | None = None
    growth: tuple[float, float] | None = None
    is_weighted: bool = True
    shared: float | None = None
    covariance: np.ndarray | None = None

    def whitening(self, data: Data) -> Whitening | None:
        """None for white noise."""
        spread: Any = None
        if data.noise_map is not None:
            spread = data.noise_map / data.stated_sigma
        elif self.growth is not None and self.is_weighted:
            spread = xp.exp((self.growth[0] + self.growth[1] * attenuation(data)) / 2)
        elif self.detector is not None and self.detector.kind != "white":
            spread = self.detector.local_std(data.y, data.observed) / self.detector.sigma
        elif self.covariance is None:
            return None
        mixing = None
        if self.covariance is not None:
            mixing = as_number(np.linalg.inv(np.linalg.cholesky(self.covariance)))
        return Whitening(
            as_float(data.observed / (1.0 if spread is None else spread)),
            mixing,
            None if self.shared is None else as_float(self.shared),
        )

    def __str__(self) -> str:
        parts = {
            "growing with the signal": self.detector is not None and self.detector.counts_photons,
            "growing with the attenuation": self.growth is not None and self.growth[1],
            "with an offset for each detector": self.shared,
            "correlated between coils": self.covariance is not None,
        }
        return ", ".join(text for text, is_found in parts.items() if is_found) or "white"


def attenuation(data: Data) -> Any:
    """A sinogram, smoothed along its detectors."""
    fields = data.y, 1.0 * data.observed
    sums, counts = (gaussian_filter(each, _SMOOTHING, (data.y.ndim - 2,)) for each in fields)
    return sums / np.maximum(counts, 1e-6)
