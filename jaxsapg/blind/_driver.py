"""The two front doors: searching for a kernel, and refining one.

The kernel's sparsity, the tails of the scene's prior and the numbers of sweeps are constants,
chosen on one real scene and on simulations. The noise, the texture and each edge's variance come
from the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsapg._core.arrays import Shape, abs2, as_float, concrete, sides
from jaxsapg._core.checks import check_count, check_finite, check_key, check_positive
from jaxsapg._core.compiling import jit
from jaxsapg._core.host import is_eager, on_host, xp
from jaxsapg._core.spectra import radii
from jaxsapg._core.threads import in_threads
from jaxsapg.blind._differences import grid_around
from jaxsapg.blind._edges import SWEEPS, KernelFit, refined
from jaxsapg.blind._prior import KernelPrior
from jaxsapg.blind._pyramid import Pyramid, enlarged

# Of each try: the levels that it skips, the power of the picture, and `Pyramid.is_levelled`. One
# power undoes a display's tone curve, and the other tames bright edges that outweigh the rest.
_TRIES = ((0, 1.0, False), (1, 1.0, True), (2, 2.2, False), (0, 1 / 2.2, True))
# Each is made twice, since its random draws also decide which maximum it reaches.
_REPEATS = 2
# So many go on for two more levels, and are then compared on at most so many pixels.
_FINALISTS, _JUDGED_PIXELS = 2, 256**2


def coarse_to_fine(
    key: PRNGKeyArray,
    y: Float[ArrayLike, "*shape"],
    size: int | Iterable[int],
    *,
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    prior: KernelPrior | None = None,
) -> KernelFit:
    """Find the blur of a signal or a grey picture, with nothing known of its shape.

    It maximises p(y | k)·p(k), with the scene integrated out, on scales that grow by √2, and ends
    with `refine`. Of eight tries on the coarse scales, that with the most evidence goes on.
    The kernel's centroid is at its centre. It works under `jit` and `vmap`. Unlike
    `restore` it does not ask whether there is a blur at all: a sharp picture gets a small one.

    Args:
        key: A JAX random key.
        y: The data, linear in the light, with one or two axes.
        size: The largest side of the kernel, or one for each axis. An even one is reduced by 1.
        sigma: The standard deviation of the noise. Default: from the finest differences.
        mask: True where a pixel is to be used. Leave out any that are clipped.
        prior: Default: `KernelPrior()`.
    """
    check_key(key)
    y, mask, sigma = _checked(y, mask, sigma)
    if y.ndim > 2:
        raise ValueError(
            f"a blur can be searched for along 1 or 2 axes, not {y.ndim}. Average any colours; "
            "for a stack, give a rough PSF to `refine`"
        )
    window = _window(size, y.shape)
    prior = KernelPrior() if prior is None else prior
    if prior.near is not None:
        raise ValueError("a kernel that is roughly known needs no search; give it to `refine`")

    # A signal is a picture of one row.
    flat = (1,) * (2 - y.ndim)
    pyramid = Pyramid(y.reshape(flat + y.shape), mask.reshape(flat + y.shape), sigma, flat + window)
    # Which maximum is reached is settled on the coarse scales, where further tries cost little.
    judged = min(max(math.ceil(math.log2(y.size / _JUDGED_PIXELS)), 1), pyramid.coarsest)

    halfway, is_known = min(judged + 2, pyramid.coarsest), is_eager(key, y, mask, sigma, prior)

    def tried(number: int) -> tuple[Array, Array]:
        late, power, is_levelled = _TRIES[number % len(_TRIES)]
        own, first = jax.random.fold_in(key, number), max(pyramid.coarsest - late, halfway)
        kernel = pyramid.varied(power, is_levelled).searched(own, prior, None, first, halfway)
        return on_host((kernel, pyramid.evidence(prior, kernel, halfway)))

    def continued(kernel: Array) -> tuple[Array, Array]:
        kernel = pyramid.searched(key, prior, kernel, halfway - 1, judged)
        return on_host((kernel, pyramid.evidence(prior, kernel, judged)))

    def compared(search: Callable, starts: Iterable) -> Iterator[Array]:
        return map(xp.stack, zip(*in_threads(search, list(starts), is_known), strict=True))

    kernels, evidence = compared(tried, range(_REPEATS * len(_TRIES)))
    kernel, agreement = _best(*compared(continued, kernels[xp.argsort(-evidence)[:_FINALISTS]]))
    kernel = pyramid.searched(key, prior, kernel, judged - 1, 0)
    start = enlarged(kernel, np.ones(2), flat + window).reshape(window)
    return refine(y, start, sigma=sigma, mask=mask, prior=prior)._replace(agreement=agreement)


@jit
def _best(tries: Array, evidence: Array) -> tuple[Array, Array]:
    """The winner and its agreement, at the best shift and after smoothing over a pixel."""
    best, grid = jnp.argmax(evidence), tuple(2 * n for n in tries.shape[1:])
    smoothing = np.exp(-2 * (np.pi * radii(grid, half=True)) ** 2)
    modes = jnp.fft.rfft2(tries, grid) * smoothing[None]
    overlaps = jnp.fft.irfft2(modes * modes[best].conj()[None], grid).max((1, 2))
    squares = jnp.fft.irfft2(abs2(modes), grid)[:, 0, 0]
    return tries[best], (overlaps / jnp.sqrt(squares * squares[best])).at[best].set(0).max()


def refine(
    y: Float[ArrayLike, "*shape"],
    kernel: Float[ArrayLike, "*window"],
    *,
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    prior: KernelPrior | None = None,
    sweeps: int = SWEEPS,
    is_free: bool = True,
) -> KernelFit:
    """Improve a kernel that is roughly right, from a signal, a grey picture or a stack.

    It raises an approximation of p(y | k)·p(k), for a scene of sparse edges and Gaussian
    texture. The kernel keeps its window, so pad it with zeros if it may grow. It works under `jit`
    and `vmap`.

    Args:
        y: The data, linear in the light, with one to three axes.
        kernel: The start, with as many axes, centred at index `n // 2`.
        sigma: As for `coarse_to_fine`.
        mask: As for `coarse_to_fine`.
        prior: Default: `KernelPrior()`. `KernelPrior(near=kernel)` suits optics and beads.
        sweeps: How often the scene and the kernel are updated.
        is_free: With False the kernel stays as it is, and only its evidence is found.
    """
    y, mask, sigma = _checked(y, mask, sigma)
    kernel = as_float(kernel, "the kernel")
    if kernel.ndim != y.ndim:
        raise ValueError(f"the kernel has {kernel.ndim} axes, but y has {y.ndim}")
    check_finite("the kernel", kernel)
    if (known := concrete(kernel)) is not None and not known.max() > 0:
        raise ValueError("the kernel has no positive entry, so it is no blur to start from")
    check_count("sweeps", sweeps)
    prior = KernelPrior() if prior is None else prior
    grid = grid_around(y.shape, kernel.shape)
    return refined(prior, y, mask, sigma, grid, kernel, sweeps, is_free)


def _checked(y: Any, mask: Any, sigma: Any) -> tuple[Array, Array, Array]:
    """In units of the largest value, so that no square leaves single precision."""
    y = as_float(y, "y")
    if not 1 <= y.ndim <= 3 or min(y.shape) < 3:
        raise ValueError(f"y has shape {y.shape}, but needs 1 to 3 axes of at least 3 pixels")
    if mask is not None and np.shape(mask) != y.shape:
        raise ValueError(f"the mask has shape {np.shape(mask)}, but y has {y.shape}")
    if sigma is not None:
        check_positive("sigma", sigma, "Leave it out to have it estimated.")
    mask = jnp.ones(y.shape, bool) if mask is None else jnp.asarray(mask, bool)
    y, sigma = _scaled(y, mask, None if sigma is None else as_float(sigma))
    check_finite("y", y, "Mask those pixels.")
    return y, mask, sigma


@jit
def _scaled(y: Array, mask: Array, sigma: Array | None) -> tuple[Array, Array]:
    y = jnp.where(mask, y, 0)
    unit = jnp.where(jnp.any(y != 0), jnp.max(abs(y)), 1)
    if sigma is not None:
        return y / unit, sigma / unit
    fine = jnp.where(mask, y / unit, jnp.nan)
    for axis in range(y.ndim):
        fine = jnp.diff(fine, 2, axis) / math.sqrt(6)
    # 0.6745 is the median size of a standard normal value.
    return y / unit, jnp.nan_to_num(jnp.nanmedian(abs(fine))) / 0.6745


def _window(size: Any, shape: Shape) -> Shape:
    given = tuple(size) if isinstance(size, Iterable) else (size,) * len(shape)
    if len(given) != len(shape):
        raise ValueError(f"size needs one side for each of the {len(shape)} axes, not {size}")
    for side in given:
        check_count("size", side)
    if any(2 * side > n for side, n in zip(given, shape, strict=True)):
        raise ValueError(
            f"a kernel of {sides(given)} cannot be found from {sides(shape)} pixels; it can have "
            "at most half the image's sides"
        )
    return tuple(int(side) - 1 + int(side) % 2 for side in given)
