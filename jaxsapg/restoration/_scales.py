"""Moving between scales by the cosine transform.

Small patches leave the noise in the lowest frequencies, which shows as blotches in a sky. The same
patches remove it from a smaller copy of the image.
"""

import numpy as np

from jaxsapg._core.arrays import Shape, along, total

# In units of the coarse copy's highest frequency.
_CROSSOVER = 0.7


def shrunk(field: np.ndarray, factor: int, space: Shape) -> np.ndarray:
    """Its lowest frequencies on a grid `factor` times coarser. White noise keeps its level."""
    from scipy import fft

    sizes = [field.shape[axis] // factor for axis in space]
    return fft.idctn(fft.dctn(field, axes=space, norm="ortho"), s=sizes, axes=space, norm="ortho")


def shrunk_level(sigma: np.ndarray | float, factor: int, space: Shape) -> np.ndarray | float:
    """The noise level of the shrunk field."""
    if not isinstance(sigma, np.ndarray):
        return sigma
    powers = shrunk(sigma**2, factor, space)
    # The transform rings, and scales a constant.
    powers *= np.mean(sigma**2) / powers.mean()
    return np.sqrt(np.maximum(powers, sigma.min() ** 2))


def merged(fine: np.ndarray, coarse: np.ndarray, factor: int, space: Shape) -> np.ndarray:
    """The one with its lowest frequencies taken from the other."""
    from scipy import fft

    change = fft.dctn(coarse - shrunk(fine, factor, space), axes=space, norm="ortho")
    shares = (np.linspace(0, 1, coarse.shape[axis], endpoint=False) for axis in space)
    squares = total(along(a, fine.ndim, s**2) for a, s in zip(space, shares, strict=True))
    sizes = [fine.shape[axis] for axis in space]
    weighted = change * np.exp(-squares / _CROSSOVER**2)
    return fine + fft.idctn(weighted, s=sizes, axes=space, norm="ortho").astype(fine.dtype)
