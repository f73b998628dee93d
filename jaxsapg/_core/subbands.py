"""The formulas of the exponential power law, which its prior and its samplers share."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxsapg._core.arrays import along, lifted


class SubbandLaw(eqx.Module):
    """With the fields of `priors.ExponentialPower`."""

    labels: Int[Array, "1 ..."]
    shapes: Float[Array, " subbands"]
    weights: Float[Array, " bands"]
    theta: Float[Array, " subbands"]
    correlation: Float[Array, "bands bands"]
    means: Float[Array, "subbands bands"]
    smoothing: Float[Array, " subbands"]

    def subband_sums(self, values: Array) -> Float[Array, " subbands"]:
        members = self.labels == along(0, self.labels.ndim, jnp.arange(len(self.shapes)))
        return jnp.sum(
            jnp.where(members, lifted(values, members.ndim), 0), range(1, self.labels.ndim)
        )

    def mean_energy(self) -> Float[Array, " subbands"]:
        return self.subband_sums(jnp.ones(())) * len(self.weights) / (2 * self.shapes)

    def shape_precision(self) -> Float[Array, "bands bands"]:
        return jnp.linalg.inv(self.correlation) * jnp.outer(self.weights, self.weights)

    def _mean_squared_t(self) -> Float[Array, " subbands"]:
        order = len(self.weights) / (2 * self.shapes)
        return jnp.exp(jnp.log(2) / self.shapes + gammaln(order + 1 / self.shapes) - gammaln(order))

    def typical_precision(self) -> Float[Array, " subbands"]:
        """The covariance of a vector is the inverse of this times `shape_precision`."""
        return self.theta ** (1 / self.shapes) * len(self.weights) / self._mean_squared_t()

    def theta_for(self, mean_squared_lengths: Array) -> Float[Array, " subbands"]:
        return (self._mean_squared_t() / mean_squared_lengths) ** self.shapes

    def squared_lengths(self, x: Array) -> Array:
        whitener = jnp.linalg.inv(jnp.linalg.cholesky(self.correlation)) * self.weights[None]
        centred = x - self.means.T[:, self.labels[0]]
        return jnp.sum(jnp.tensordot(whitener, centred, 1, precision="highest") ** 2, 0)

    def energies(self, x: Array) -> Array:
        """Of each vector."""
        place = self.labels[0]
        squared = (self.theta ** (1 / self.shapes))[place] * self.squared_lengths(x)
        return jnp.exp(self.shapes[place] * jnp.log(squared + self.smoothing[place])) / 2

    def grad(self, x: Array) -> Array:
        return jax.grad(lambda at: jnp.sum(self.energies(at)))(x)
