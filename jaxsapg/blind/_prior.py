"""The prior of a kernel, and Newton's step under it."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxsapg._core.arrays import abs2, as_float, reciprocal, total
from jaxsapg._core.checks import check_finite
from jaxsapg._core.host import shifts
from jaxsapg._core.printing import Printed
from jaxsapg.blind._differences import Differences, lags, steps_of

# `sparsity` is stated for so many modes above the noise. The scene's departures from its model do
# not average out as noise does, so the weight grows with the root of their number.
_CLEAR_MODES = 128**2
# The step is solved only roughly, since the next one starts from it.
_DESCENTS = 40


class KernelPrior(Printed):
    """A prior for a blur that is thin, connected and smooth, as a shake or a defocus is.

    −log p(k) = sparsity · Σⱼ kⱼ / (mⱼ + ε) + smoothness · N · ‖∇k‖² / 2g. Here m is the mean of k
    over a pixel's neighbours, N = (Σk)² / Σk² counts its pixels, g is ‖∇k‖², and ε is the standard
    error of an entry. So an entry costs little beside bright ones, and much on its own. m, N and g
    are taken from the kernel at hand, and no derivative passes through them.

    Calling it gives that energy, so `estimate` takes it as `penalties={"kernel": KernelPrior()}`.

    Args:
        sparsity: For an image with 128² frequencies above its noise, as a shaken photograph of
            256×256 has. `coarse_to_fine` and `refine` scale it with the root of that number.
        smoothness: At 1 the kernel's own roughness is the one that is expected.
        near: A kernel that is roughly right. The first term is then Σⱼ (kⱼ − nearⱼ)² / 2sⱼ², with s
            the local mean of `near` and k. That keeps faint wings, which sparsity would remove.
    """

    sparsity: Scalar
    smoothness: Scalar
    near: Float[Array, "*window"] | None

    def __init__(
        self, sparsity: ArrayLike = 5.0, smoothness: ArrayLike = 1.5, near: ArrayLike | None = None
    ):
        self.sparsity, self.smoothness = as_float(sparsity), as_float(smoothness)
        self.near = None if near is None else as_float(near, "near")
        for name in ("sparsity", "smoothness"):
            check_finite(name, value := getattr(self, name))
            if not isinstance(value, jax.core.Tracer) and value < 0:
                raise ValueError(f"{name} cannot be negative; 0 turns it off")

    def __call__(self, kernel: Float[Array, "*window"], error: ArrayLike = 1e-3) -> Scalar:
        """−log p(kernel), where `error` is ε."""
        slope, stiffness, roughness = _terms(self, jax.lax.stop_gradient(kernel), error, 1.0)
        bowl = jnp.sum(stiffness * kernel**2) + roughness * _roughness(kernel)
        return jnp.sum(slope * kernel) + bowl / 2


def _terms(prior: KernelPrior, kernel: Array, error: ArrayLike, growth: ArrayLike) -> tuple:
    """The energy's weights on k, on k² / 2 and on ‖∇k‖² / 2."""
    pixels = jnp.sum(kernel) ** 2 / jnp.sum(kernel**2)
    roughness = prior.smoothness * pixels * reciprocal(_roughness(kernel))
    if prior.near is None:
        return prior.sparsity * growth / (_local_mean(kernel) + error), 0.0, roughness
    if prior.near.shape != kernel.shape:
        raise ValueError(f"near has shape {prior.near.shape}, but the kernel {kernel.shape}")
    stiffness = 1 / (_local_mean((prior.near + kernel) / 2) + 1e-6 * jnp.max(prior.near)) ** 2
    return -stiffness * prior.near, stiffness, roughness


def _local_mean(kernel: Array) -> Array:
    for axis in np.flatnonzero(np.array(kernel.shape) > 1).tolist():
        a, b, c, d, e = shifts(kernel, axis, 2, "constant")
        kernel = jax.lax.optimization_barrier((a + 4 * b + 6 * c + 4 * d + e) / 16)
    return kernel


def _roughness(kernel: Array) -> Scalar:
    padded = jnp.pad(kernel, [(int(n > 1),) * 2 for n in kernel.shape])
    return total(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in range(kernel.ndim))


def stepped(
    prior: KernelPrior,
    data: Differences,
    kernel: Array,
    score: Array,
    information: Array,
    allowed: Array | bool = True,
) -> Array:
    """The non-negative maximiser of the prior times a quadratic model of the likelihood.

    `score` and `information` are its slope and curvature in each mode of `data.transfer(kernel)`.
    The sum is left free, since the scene's contrast makes up for it.
    """
    from scipy import fft

    strength = abs2(data.transfer(kernel)) * information / data.count
    growth = jnp.sqrt(data.count * data.mean(strength / (1 + strength)) / _CLEAR_MODES)
    window, information = kernel.shape, information * data.softness**2
    error = jax.lax.rsqrt(data.mean(information) + 1e-20)
    slope, stiffness, roughness = _terms(prior, kernel, error, growth)
    # The curvature is a Toeplitz matrix, which needs a grid of only twice the window.
    small = tuple(
        min(fft.next_fast_len(2 * m - 1, real=True), n)
        for m, n in zip(window, data.shape, strict=True)
    )
    by_lag = jnp.fft.ifftshift(data.field(information)[lags(small, data.shape)])
    curvature = jnp.fft.rfftn(by_lag).real
    bending = roughness * total(abs(each) ** 2 for each in steps_of(small))

    def times(spectrum: Array, values: Array) -> Array:
        product = jnp.fft.irfftn(spectrum * jnp.fft.rfftn(values, small), small)
        return product[tuple(map(slice, window))]

    pull = data.field(score * data.softness)[lags(window, data.shape)] - slope
    pull += times(curvature, kernel)
    length = 1 / (jnp.max(curvature + bending) + stiffness + math.ulp(1.0))

    def descend(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, ahead = state
        gradient = times(curvature + bending, ahead) + stiffness * ahead - pull
        new = jnp.where(allowed, jnp.maximum(ahead - length * gradient, 0), 0)
        return new, new + count / (count + 3) * (new - last)

    found = jax.lax.fori_loop(0, _DESCENTS, descend, (kernel, kernel))[0]
    # Data with no edges pull nowhere.
    return jnp.where(jnp.sum(found) > 1e-3, found, kernel)
