"""Models with one to five unknown weights, several of which the data hardly tell apart."""

from collections.abc import Callable

import numpy as np

import jaxsapg as js
from jaxsapg import operators, priors

_SHAPE = (40, 40)


def _blurred(
    rng: np.random.Generator, x: np.ndarray, snr_db: float, *, is_known: bool = True
) -> js.likelihoods.Gaussian:
    blur = operators.Convolution(js.psf.gaussian(0.8), _SHAPE)
    clean = np.asarray(blur(x))
    sigma = clean.std() / 10 ** (snr_db / 20)
    y = clean + sigma * rng.standard_normal(_SHAPE)
    return js.likelihoods.Gaussian(y, blur, sigma if is_known else None)


def _field(rng: np.random.Generator, down: float, across: float, size: float) -> np.ndarray:
    """Gaussian, with these weights on its periodic differences and on itself."""
    along = 4 * np.sin(np.pi * np.fft.fftfreq(_SHAPE[0])) ** 2
    precision = down * along[:, None] + across * along[None] + size
    return np.fft.ifft2(np.fft.fft2(rng.standard_normal(_SHAPE)) / np.sqrt(precision)).real


def _smoothness(rng: np.random.Generator) -> js.Model:
    def along(axis: int) -> priors.Prior:
        return priors.Quadratic(operator=operators.Gradient(_SHAPE, axes=[axis], periodic=True))

    prior = priors.Sum(down=along(0), across=along(1), size=priors.Quadratic())
    return js.Model(_blurred(rng, _field(rng, 2, 1, 1), 25), prior)


def _levels(rng: np.random.Generator, *, is_known: bool) -> js.Model:
    wavelet = operators.Wavelet(_SHAPE, "haar", 3)
    labels = np.asarray(wavelet.level_labels)
    x = wavelet.T(rng.laplace(size=_SHAPE) * np.array([1.0, 2, 4, 8])[labels])
    data = _blurred(rng, np.asarray(x), 20, is_known=is_known)
    return js.Model(data, priors.L1(operator=wavelet, labels=labels))


MODELS: dict[str, Callable[[np.random.Generator], js.Model]] = {
    "total variation": lambda rng: js.Model(
        _blurred(rng, _field(rng, 1, 1, 0.01), 15), priors.TotalVariation()
    ),
    "total variation and σ": lambda rng: js.Model(
        _blurred(rng, _field(rng, 1, 1, 0.01), 10, is_known=False), priors.TotalVariation()
    ),
    "three Gaussian weights": _smoothness,
    "four wavelet levels": lambda rng: _levels(rng, is_known=True),
    "four wavelet levels and σ": lambda rng: _levels(rng, is_known=False),
}
