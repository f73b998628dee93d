"""Finding the values at which a detector clipped an image."""

import numpy as np

from jaxsapg._core.observed import Observed

_FULL_SCALES = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16))
# Fewer equal values than this can be chance, and less than this share does not bias a noise level.
_FEWEST, _LEAST_SHARE = 4, 2e-4


def clipping(observed: Observed, *, even_rare: bool = False) -> tuple[float | None, float | None]:
    """The least and the greatest value, each if pixels pile up there and otherwise None.

    With `even_rare`, so does a greatest value that few pixels have, if they pile up or if it is a
    converter's full scale. Under a blur one such pixel contradicts its neighbours.
    """
    values = np.moveaxis(observed.shown, observed.space[0], 0)
    fewest = max(_FEWEST, _LEAST_SHARE * values.size)
    lower, upper = _pile(-values, fewest), _pile(values, _FEWEST if even_rare else fewest)
    if even_rare and (top := float(observed.values.max())) in _FULL_SCALES:
        upper = top
    return None if lower is None else 0.0 - lower, upper


def full_scale(largest: float) -> float:
    """The value of white: 1, or the least of a converter's. Noise may reach a little beyond it."""
    return next((float(top) for top in (1, *_FULL_SCALES) if largest <= 1.25 * top), float(largest))


def _pile(values: np.ndarray, fewest: float) -> float | None:
    """The greatest value, if many pixels have it. Unobserved ones are NaN."""
    piled = values == (top := np.nanmax(values))
    if (count := np.count_nonzero(piled)) <= fewest:
        return None
    below = values.max(where=values < top, initial=-np.inf)
    neighbours = values[1:][piled[:-1] & (values[1:] < top)]
    if not neighbours.size or count <= 2 * np.count_nonzero(values == below):
        return None
    # Photon counts pile up at zero too, but there the noise spans only a step or two.
    return float(top) if top - np.median(neighbours) > 2.5 * (top - below) else None
