"""Choosing a type of float that keeps the digits that matter."""

from typing import Any

import numpy as np

from jaxsapg._core.lazy import is_lazy

# Rounding to this share of a typical step between pixels adds 10⁻⁴ to their variance.
_ROUNDING = 0.01
_SAMPLED = 2**16


def float_type(values: Any, exact: float | None = None) -> np.dtype:
    """float32, unless it would spoil the values or change the number `exact`; then float64."""
    single, double = np.dtype(np.float32), np.dtype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        if exact is not None and not np.isnan(exact) and float(single.type(exact)) != exact:
            return double
        if np.can_cast(values.dtype, single) or is_lazy(values):
            return np.result_type(values.dtype, single)
        errors = np.abs(values.astype(single) - values)
        if (worst := errors.max(where=np.isfinite(values), initial=0)) == 0:
            return single
        if values.dtype.kind != "f" or np.isinf(worst):
            return double
        # Along the axis where they are smallest, since channels may differ by any amount.
        steps = [_typical_step(values, axis) for axis in range(values.ndim)]
        typical = min(filter(None, steps), default=0.0)
    # Values that are all alike have no detail to lose, but they may be too small.
    typical = typical or np.abs(values).max(where=np.isfinite(values), initial=0)
    return single if np.median(_some(errors[errors > 0])) <= _ROUNDING * typical else double


def _typical_step(values: np.ndarray, axis: int) -> float:
    steps = np.abs(_some(np.diff(values, axis=axis)))
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0


def _some(values: np.ndarray) -> np.ndarray:
    # An odd stride does not stay in one column of an image whose sides are powers of two.
    return values.ravel()[:: values.size // _SAMPLED | 1]
