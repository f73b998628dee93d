"""Frequencies, cosines and periodograms, for images whose borders do not wrap around."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsapg._core.arrays import Shape, along, full_precision, total
from jaxsapg._core.host import eigh, xp


def centre(field: np.ndarray, space: Shape, most_values: int) -> np.ndarray:
    """The middle part, with the proportions of the whole and at most about this many values."""
    share = min(most_values / field.size, 1) ** (1 / len(space))
    cuts = [int(n * (1 - share) / 2) if axis in space else 0 for axis, n in enumerate(field.shape)]
    return field[tuple(slice(cut, n - cut) for cut, n in zip(cuts, field.shape, strict=True))]


def axis_frequencies(shape: Shape, *, half: bool = False) -> list[np.ndarray]:
    """Those of `fftn` along each axis, or with `half` of `rfftn`, in cycles per pixel."""
    last = np.fft.rfftfreq if half else np.fft.fftfreq
    return [*map(np.fft.fftfreq, shape[:-1]), last(shape[-1])]


def radii(shape: Shape, *, half: bool = False) -> Float[np.ndarray, "..."]:
    """The size of each of those frequencies."""
    cycles = axis_frequencies(shape, half=half)
    return np.sqrt(total(along(axis, len(shape), f**2) for axis, f in enumerate(cycles)))


def transfer(psf: np.ndarray, shape: Shape) -> np.ndarray:
    """Ĥ at the frequencies of `fftn`, for a kernel of any size."""
    wrapped = np.zeros(shape)
    places = ((np.arange(m) - m // 2) % n for m, n in zip(psf.shape, shape, strict=True))
    np.add.at(wrapped, np.ix_(*places), psf)
    return np.fft.fftn(wrapped)


def cosine_basis(size: int) -> Float[np.ndarray, "size size"]:
    """The orthonormal patterns of the cosine transform as columns, the constant one first."""
    waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return waves / np.linalg.norm(waves, axis=0)


def periodogram(field: np.ndarray, space: Shape) -> np.ndarray:
    """|fftn|² under a Hann window, scaled so that white noise has its variance at every mode."""
    field = field - field.mean(space, keepdims=True)
    for axis in space:
        taper = np.hanning(field.shape[axis] + 2)[1:-1]
        field = field * along(axis, field.ndim, taper / np.sqrt(np.mean(taper**2)))
    return np.abs(np.fft.fftn(field, axes=space, norm="ortho")) ** 2


def windowed_gain(psf: np.ndarray, shape: Shape) -> np.ndarray:
    """|Ĥ|², spread over neighbouring modes as the periodogram's window spreads the scene."""
    gain = np.abs(transfer(psf, shape)) ** 2
    for axis in range(gain.ndim):
        gain = (4 * gain + np.roll(gain, 1, axis) + np.roll(gain, -1, axis)) / 6
    return gain + 1e-30


def is_compact(psf: np.ndarray, shape: Shape) -> bool:
    """Whether the blur is narrow enough, beside the window, for `windowed_gain` to hold."""
    light, places = np.abs(psf) / np.abs(psf).sum(), np.ix_(*map(range, psf.shape))
    spreads = (np.sqrt(np.sum(light * (i - np.sum(light * i)) ** 2)) for i in places)
    return all(spread <= n / 8 for spread, n in zip(spreads, shape, strict=True))


def frequencies(modes: np.ndarray, shape: Shape) -> Float[np.ndarray, "axes modes"]:
    """In cycles per pixel, of these flat indices into `fftn`."""
    index = np.unravel_index(modes, shape)
    return np.stack([np.fft.fftfreq(n)[i] for n, i in zip(shape, index, strict=True)])


def direction_basis(
    modes: np.ndarray, shape: Shape, degree: int = 4
) -> Float[np.ndarray, "modes terms"]:
    """An orthonormal basis of the polynomials of an even degree in the direction of a frequency."""
    cycles = frequencies(modes, shape)
    unit = cycles / np.linalg.norm(cycles, axis=0)
    terms = [np.prod(part, 0) for part in itertools.combinations_with_replacement(unit, degree)]
    basis, sizes, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
    return basis[:, sizes > 1e-6 * sizes[0]]


@full_precision
def matrix_function(matrices: np.ndarray, power: float, least: float = 0.0) -> np.ndarray:
    """Symmetric matrices with their eigenvalues raised to at least `least`, and then to a power."""
    values, vectors = eigh(matrices)
    return (vectors * xp.maximum(values, least)[..., None, :] ** power) @ vectors.swapaxes(-1, -2)


def patch_covariance(
    power: Float[np.ndarray, "*modes channels channels"], sides: Shape
) -> Float[np.ndarray, "values values"]:
    """Of a patch with its channels last, for a stationary field with this power under `fftn`."""
    by_lag = xp.fft.ifftn(power, axes=tuple(range(len(sides)))).real
    places = np.indices(sides).reshape(len(sides), -1)
    lags = (places[:, :, None] - places[:, None, :]) % np.reshape(by_lag.shape[:-2], (-1, 1, 1))
    size = places.shape[1] * power.shape[-1]
    return by_lag[tuple(lags)].swapaxes(1, 2).reshape(size, size)


def causal_filter(taps: Array, values: Array, axis: int) -> Array:
    """Σₛ taps[t − s]·values[s] over s ≤ t, along one axis; the taps are as long as that."""
    from scipy import fft

    size = fft.next_fast_len(2 * len(taps), real=True)
    modes = along(axis, values.ndim, jnp.fft.rfft(taps, size)) * jnp.fft.rfft(values, size, axis)
    return jax.lax.slice_in_dim(jnp.fft.irfft(modes, size, axis), 0, len(taps), axis=axis)


def transient(length: int, decay: Array, rise: Array | None) -> Float[Array, " time"]:
    """exp(−(k + 1)/decay) − exp(−(k + 1)/rise) for k = 0, 1, …, scaled to a peak of 1."""
    lags = jnp.arange(length, dtype=float)
    if rise is None:
        return jnp.exp(-lags / decay)
    # As a geometric sum it does not cancel where the two constants meet.
    rates = 1 / jnp.stack([decay, rise])
    values = jnp.exp(-lags * rates.min()) * jnp.cumsum(jnp.exp(-lags * jnp.ptp(rates)))
    return values / values.max()
