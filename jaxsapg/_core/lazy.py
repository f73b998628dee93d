"""Arrays that stay on disk until a part of them is needed."""

from typing import Any

import numpy as np

from jaxsapg._core.arrays import Shape
from jaxsapg._core.extras import imported
from jaxsapg._core.spectra import centre


def dask_array(purpose: str = "working in tiles") -> Any:
    """The module, or an error that says how to get it."""
    return imported("dask.array", purpose, "tiles")


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def loaded_centre(array: Any, space: Shape, most_values: int) -> np.ndarray:
    """The array itself if it is in memory, and otherwise only its middle."""
    return np.asarray(centre(array, space, most_values)) if is_lazy(array) else array
