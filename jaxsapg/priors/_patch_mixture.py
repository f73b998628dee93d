"""A prior that is learned from pictures, or from the damaged one alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from jaxsapg._core.arrays import Shape, as_float, as_shape, full_precision, total
from jaxsapg._core.checks import check_count, check_finite, check_key, check_positive
from jaxsapg._core.host import on_host, xp
from jaxsapg._core.observed import real_array
from jaxsapg._core.patches import (
    box_mean,
    channels_back,
    channels_last,
    flat_places,
    patch_offsets,
    patch_sides,
    values_at,
)
from jaxsapg._core.unknown import Parameter, Unknown, array_parameter, find_unknowns, start_of
from jaxsapg.operators import Gram, Identity
from jaxsapg.priors._base import Prior
from jaxsapg.priors._mixture_em import BATCH, BATCHES, Classes, first_labels, fitted, labels_under
from jaxsapg.priors._mixture_filter import filtered
from jaxsapg.priors._noisy_patches import NoisyPicture, Whitening, drawn_patches
from jaxsapg.priors._penalties import Penalty, SmoothPenalty, refuse_complex
from jaxsapg.priors._term import Term

_PIXELS = 64
# Clean pictures are taken to have noise of this share of their spread.
_UNRESOLVED = 0.02
_GRAIN_SHARE = 0.5
_PATCHES_AT_ONCE = 1024


class PatchMixture(Prior):
    """A mixture of Gaussians over small patches, usually made by `PatchMixture.fit`.

    Let pᵢ be the patch at pixel i, less the mean of a square twice as wide around it. The energy
    is −(θ/n)·Σᵢ log Σₖ weightsₖ·N(pᵢ; 0, covariancesₖ + grain²·I), where each pixel lies in n
    patches. It is smooth but not convex, so `solve_map` finds a local
    optimum. `restore(y, prior=mixture)` is faster and better, and `io.save` stores it.

    Args:
        weights: Of the classes, with sum 1.
        covariances: Of each class, in (units of x)². A patch is flattened with its channels last.
        sides: Of a patch, along each spatial axis.
        grain: The standard deviation of a white part that all classes share, in the units of x.
            The smaller it is, the shorter the steps of samplers and solvers.
        channel_axis: The axis of the signal's channels, if it has one.
        theta: θ, without units.
    """

    weights: Float[Array, " classes"]
    covariances: Float[Array, "classes values values"]
    grain: Scalar
    theta: Parameter
    sides: Shape = eqx.field(static=True)
    channel_axis: int | None = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        covariances: ArrayLike,
        sides: Iterable[int],
        grain: ArrayLike,
        *,
        channel_axis: int | None = None,
        theta: ArrayLike | Unknown = 1.0,
    ):
        self.weights, self.covariances = as_float(weights), as_float(covariances)
        self.sides, self.grain, self.channel_axis = as_shape(sides), as_float(grain), channel_axis
        self.theta = array_parameter("theta", theta)
        shape, pixels = self.covariances.shape, math.prod(self.sides)
        is_square = len(shape) == 3 and shape == (*self.weights.shape, shape[1], shape[1])
        if not is_square or (shape[1] != pixels if channel_axis is None else shape[1] % pixels):
            raise ValueError(
                f"covariances of shape {shape} do not suit {self.weights.size} weights and patches "
                f"with sides {self.sides}; each must be square, with a row for each of their values"
            )
        check_finite("covariances", self.covariances)
        for name in ("weights", "grain", "theta"):
            check_positive(name, start_of(getattr(self, name)))

    @property
    def channels(self) -> int:
        """The number of channels that the signal must have."""
        return self.covariances.shape[1] // math.prod(self.sides)

    @staticmethod
    def fit(
        key: PRNGKeyArray,
        images: ArrayLike | Sequence[ArrayLike],
        *,
        sigma: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
        channel_axis: int | None = None,
        sides: Iterable[int] | None = None,
        classes: int = 20,
        steps: int = 10,
        start: "PatchMixture | None" = None,
    ) -> "PatchMixture":
        """The mixture of greatest marginal likelihood, by stochastic-approximation EM.

        It uses 24,576 patches drawn at random.

        Args:
            key: A random key.
            images: An array, or a list of them, whose sizes may differ.
            sigma: The standard deviation of their noise, which is left out of the covariances: a
                number, or an array that broadcasts to each. Default: 2 % of their spread, which
                suits clean pictures. `grain` is half of it.
            correlation: Of the noise within a patch, as from `Detector.patch_correlation`.
                Default: none.
            channel_axis: The axis of colours or channels, if there is one.
            sides: Of a patch. Default: 8×8 in grey, 6×6 in colour, 4×4×4, or 24 for a signal.
            classes: The number of Gaussians.
            steps: The number of iterations.
            start: A mixture to go on from, which then sets `sides` and `classes`.
        """
        check_key(key)
        check_count("classes", classes)
        check_count("steps", steps)
        given: Any = images if isinstance(images, list | tuple) else [images]
        if not given:
            raise ValueError("the list of images is empty")
        if sigma is None:
            spread = total(real_array("the image", image).std() for image in given) / len(given)
            sigma = xp.where(spread > 0, _UNRESOLVED * spread, 1)
        pictures = [NoisyPicture.of(image, sigma, channel_axis) for image in given]
        *extent, channels = pictures[0].values.shape
        if start is not None:
            sides, classes = start.sides, len(start.weights)
        sides = patch_sides(_PIXELS, extent, channels) if sides is None else as_shape(sides)
        for picture in pictures:
            _check_suits(picture.values.shape, sides, channels if start is None else start.channels)

        whitening = Whitening.of(pictures, sides, correlation)
        patches, available = drawn_patches(key, pictures, sides, BATCHES * BATCH)
        # Each batch is spread over all pictures.
        patches = patches.reshape(BATCH, BATCHES, -1).swapaxes(0, 1)
        batches = patches @ whitening.forward[None]
        if start is None:
            labels = first_labels(patches[0], batches[0], sides, classes)
        else:
            known = whitening.classes(start.weights, start.covariances)
            labels = on_host(labels_under(key, known, batches[0])).astype(np.int32)
        weights, covariances = fitted(key, batches, labels, steps, available, classes)
        return PatchMixture(
            weights,
            whitening.in_image_units(covariances),
            sides,
            _GRAIN_SHARE * whitening.unit.mean(),
            channel_axis=channel_axis,
        )

    def denoise(
        self,
        y: ArrayLike,
        sigma: ArrayLike,
        *,
        correlation: ArrayLike | None = None,
        stride: int = 2,
    ) -> Float[np.ndarray, "..."]:
        """The posterior mean of each patch, averaged where patches overlap.

        It uses neither `theta` nor `grain`.

        Args:
            y: The noisy image.
            sigma: The standard deviation of its noise. Where an array varies, the scene's contrast
                is taken to vary with it.
            correlation: As for `fit`.
            stride: The distance between the patches that are used, up to half their side.
        """
        check_count("stride", stride)
        picture = NoisyPicture.of(y, sigma, self.channel_axis)
        _check_suits(picture.values.shape, self.sides, self.channels)
        whitening = Whitening.of([picture], self.sides, correlation)
        classes = whitening.classes(self.weights, self.covariances)
        mean = filtered(picture, classes, whitening, self.sides, stride)
        return channels_back(mean, self.channel_axis)

    def log_normaliser(self, shape: Shape) -> Scalar:
        return jnp.zeros(())

    def has_normaliser(self, shape: Shape) -> bool:
        return not find_unknowns(self)

    def terms(self, shape: Shape) -> tuple[Term, ...]:
        layout = channels_last(np.broadcast_to(0, shape), self.channel_axis).shape
        _check_suits(layout, self.sides, self.channels)
        classes = Classes.of(self.weights, self.covariances / self.grain**2)
        return (Term(_MeanOverPatches(self, classes), Identity(shape)),)


class _MeanOverPatches(SmoothPenalty):
    prior: PatchMixture
    classes: Classes

    @full_precision
    def value(self, u: Array) -> Scalar:
        sides, picture = self.prior.sides, channels_last(u, self.prior.channel_axis)
        picture, offsets = picture / self.prior.grain, patch_offsets(picture.shape, sides)
        surround = box_mean(picture, sides)
        ranges = [p // 2 + np.arange(n - p + 1) for n, p in zip(picture.shape, sides, strict=False)]

        @jax.checkpoint
        def log_density(centre: Array) -> Scalar:
            patch = values_at(picture, centre[None], offsets)
            patch -= values_at(surround, centre[None], offsets % picture.shape[-1])
            return jax.nn.logsumexp(self.classes.log_joint(patch, self.classes.coefficients(patch)))

        each = jax.lax.map(
            log_density, flat_places(picture.shape, ranges), batch_size=_PATCHES_AT_ONCE
        )
        return -self.prior.theta * jnp.sum(each) / math.prod(sides)

    def on_parts(self, ndim: int) -> Penalty:
        refuse_complex("PatchMixture")

    def curvature(self) -> Gram:
        # Taking the surround from the patches raises their energy by less than this factor.
        return Gram(1.5 * self.prior.theta / self.prior.grain**2, exact=False)


def _check_suits(shape: Shape, sides: Shape, channels: int) -> None:
    *extent, own = shape
    if own != channels or len(extent) != len(sides) or not np.all(np.less_equal(sides, extent)):
        raise ValueError(
            f"patches with sides {sides} and {channels} channel(s) do not fit in an image of size "
            f"{tuple(extent)} with {own}; check channel_axis, or fit a mixture to images like it"
        )
