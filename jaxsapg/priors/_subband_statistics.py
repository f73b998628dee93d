"""Rough statistics of a multichannel image's wavelet coefficients, from its blurred, noisy copy."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsapg._core.random import normal
from jaxsapg.operators import Operator, Wavelet

# Coarse subbands have few vectors, and a start that is nearly singular is slow to leave.
_SHRINKAGE = 0.02


def subband_statistics(
    y: Array, blur: Operator, wavelet: Wavelet, sigma: float
) -> tuple[Float[np.ndarray, "subbands bands"], Float[np.ndarray, "subbands bands"], np.ndarray]:
    """Variances, means and the correlation between bands (Marnissi et al., 2017, section 4.3)."""
    labels = wavelet.subband_labels[0]
    observed = np.asarray(wavelet(y), float)
    probe = np.asarray(wavelet(blur(normal(jax.random.key(0), y.shape))), float)
    subbands = [observed[:, labels == m] for m in range(labels.max() + 1)]
    gains = np.array([np.mean(probe[:, labels == m] ** 2) for m in range(len(subbands))])
    raw = np.array([subband.var(1) for subband in subbands])
    variances = np.maximum(raw - sigma**2, 0.05 * raw) / gains[:, None]

    details = variances[:-1].reshape(wavelet.levels, -1, len(y))
    ratio = np.exp(np.log(details[-2] / details[-1]).mean(-1, keepdims=True))
    for level in reversed(range(wavelet.levels - 2)):
        details[level] = details[level + 1] * ratio

    means = np.zeros_like(variances)
    means[-1] = subbands[-1].mean(1)
    correlation = (1 - _SHRINKAGE) * np.corrcoef(subbands[-1]) + _SHRINKAGE * np.eye(len(y))
    return variances, means, correlation
