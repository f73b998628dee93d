"""A heavy-tailed prior on the vectors of wavelet coefficients of a multichannel image."""

from __future__ import annotations

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from jaxsapg._core.arrays import Shape, as_float, concrete
from jaxsapg._core.checks import check_positive
from jaxsapg._core.modules import recast, replace
from jaxsapg._core.subbands import SubbandLaw
from jaxsapg._core.unknown import (
    Parameter,
    Unknown,
    at_starts,
    find_unknowns,
    positive_parameter,
    start_of,
    with_defaults,
)
from jaxsapg.operators import Gram, Identity, Operator, Wavelet
from jaxsapg.priors._base import Prior
from jaxsapg.priors._penalties import Penalty, SmoothPenalty, refuse_complex
from jaxsapg.priors._subband_statistics import subband_statistics
from jaxsapg.priors._term import Term


class _Energy(SmoothPenalty):
    law: SubbandLaw

    def value(self, u: Array) -> Scalar:
        return jnp.sum(self.law.energies(u))

    def on_parts(self, ndim: int) -> Penalty:
        refuse_complex("ExponentialPower")

    def curvature(self) -> Gram:
        p = self.law
        at_centre = p.shapes * p.smoothing ** (p.shapes - 1) * p.theta ** (1 / p.shapes)
        return Gram(jnp.max(at_centre) * jnp.linalg.eigvalsh(p.shape_precision())[-1], exact=False)


class ExponentialPower(Prior):
    """The generalised multivariate exponential power prior, for x of shape (bands, ...).

    A vector c of all bands at one place in subband m has the energy (t² + δₘ)^βₘ / 2, where
    t = θₘ^(1/2βₘ)·‖R^(−1/2)·diag(n)·(c − aₘ)‖. Sample it with
    `gibbs(auxiliary("operator", inner=vectorwise()))`; `from_data` sets it up.

    Args:
        labels: The subband of each place, with shape (1, ...): `Wavelet.subband_labels`.
        shapes: β for each subband, up to 1. 1 is Gaussian, and below ½ the tails are heavier than
            Laplace's.
        weights: n, one for each band, in 1 / (units of x).
        theta: The scale θₘ of each subband, which the paper calls γₘ. Default: unknown.
        correlation: R, between the bands. Default: unknown.
        means: a, with shape (subbands, bands).
        smoothing: δ, a number or one for each subband.
    """

    labels: Int[Array, "1 ..."]
    shapes: Float[Array, " subbands"]
    weights: Float[Array, " bands"]
    theta: Parameter
    correlation: Parameter
    means: Float[Array, "subbands bands"]
    smoothing: Float[Array, " subbands"]

    def __init__(
        self,
        labels: ArrayLike,
        shapes: ArrayLike,
        weights: ArrayLike,
        theta: ArrayLike | Unknown | None = None,
        correlation: ArrayLike | Unknown | None = None,
        *,
        means: ArrayLike = 0.0,
        smoothing: ArrayLike = 1e-4,
    ):
        self.labels, self.shapes, self.weights = (
            jnp.asarray(labels),
            as_float(shapes),
            as_float(weights),
        )
        known = concrete(self.labels)
        if self.labels.shape[0] != 1 or (
            known is not None and self.shapes.shape != (known.max() + 1,)
        ):
            raise ValueError("labels must have shape (1, ...), and shapes one entry for each label")
        for name in ("shapes", "weights"):
            check_positive(name, getattr(self, name))
        self.theta = positive_parameter("theta", theta)
        if correlation is None or isinstance(correlation, Unknown):
            identity = np.eye(len(self.weights))
            self.correlation = with_defaults(
                correlation or Unknown(scale="linear"), initial=identity
            )
        else:
            self.correlation = as_float(correlation)
        if (matrix := concrete(start_of(self.correlation))) is not None:
            check_positive("the correlation's eigenvalues", np.linalg.eigvalsh(matrix))
        self.means = jnp.broadcast_to(as_float(means), (len(self.shapes), len(self.weights)))
        self.smoothing = jnp.broadcast_to(as_float(smoothing), self.shapes.shape)

    @staticmethod
    def from_data(
        y: ArrayLike,
        blur: Operator,
        wavelet: Wavelet,
        sigma: float,
        shapes: ArrayLike,
        *,
        weights: ArrayLike | None = None,
    ) -> "ExponentialPower":
        """The prior for y = blur(`wavelet.T`(x)) + σ·noise, with unknown θ and R started from y.

        The variances of the two coarsest levels are corrected for blur and noise, and extended to
        the finer ones as a power law. R and the mean come from the approximation.

        Args:
            y: With shape (bands, ...).
            blur: The operator from the image to the data.
            wavelet: Over all axes but the first, with at least 2 levels.
            sigma: The noise level.
            shapes: β for each level from the finest, and then for the approximation.
            weights: n. Default: inversely proportional to each band's spread, with sum 1.
        """
        if np.shape(shapes) != (wavelet.levels + 1,) or wavelet.levels < 2:
            raise ValueError(
                "use at least 2 levels, and one shape for each and for the approximation"
            )
        variances, means, correlation = subband_statistics(as_float(y), blur, wavelet, sigma)
        if weights is None:
            inverse = np.exp(-np.log(variances).mean(0) / 2)
            weights = inverse / inverse.sum()
        levels = np.arange(len(variances)) // (2 ** len(wavelet.axes) - 1)
        prior = ExponentialPower(
            wavelet.subband_labels,
            np.asarray(shapes)[levels],
            weights,
            correlation=Unknown(correlation, scale="linear"),
            means=means,
        )
        start = recast(prior, SubbandLaw).theta_for(as_float(variances) @ prior.weights**2)
        return replace(prior, theta=Unknown(start))

    def log_normaliser(self, shape: Shape) -> Scalar:
        volume = self.labels.size * jnp.linalg.slogdet(self.correlation)[1] / 2
        return volume - jnp.sum(recast(self, SubbandLaw).mean_energy() * jnp.log(self.theta))

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns((self.shapes, self.weights, self.smoothing))

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        if shape != (len(self.weights), *self.labels.shape[1:]):
            raise ValueError(
                f"x has shape {shape}, but the weights and labels describe "
                f"{(len(self.weights), *self.labels.shape[1:])}"
            )
        return (Term(_Energy(recast(self, SubbandLaw)), Identity(shape)),)

    def with_starts(self, x: Array) -> Self:
        law = recast(at_starts(self), SubbandLaw)
        spread = law.subband_sums(law.squared_lengths(x)) / law.subband_sums(jnp.ones(()))
        start = law.theta_for(spread)
        theta = with_defaults(self.theta, initial=start, information=law.mean_energy())
        return replace(self, theta=theta)
