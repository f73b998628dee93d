"""A plain matrix where an operator goes."""

from typing import Any

import numpy as np

from jaxsapg._core.unknown import start_of
from jaxsapg.operators._base import Operator
from jaxsapg.operators._matrix import Matrix
from jaxsapg.operators._sparse import Sparse


def as_operator(value: Any) -> Operator:
    """An operator as it is; a dense or sparse matrix as the `Matrix` or `Sparse` map of vectors."""
    if isinstance(value, Operator):
        return value
    if hasattr(value, "tocoo") or hasattr(value, "nse"):
        return Sparse(value)
    if not callable(value) and np.ndim(start_of(value)) == 2:
        return Matrix(value)
    raise TypeError(
        f"the operator must be a jaxsapg operator or a matrix, not this {type(value).__name__}; "
        "wrap a kernel in `Convolution`, weights in `Diagonal` or a function in `Function`"
    )
