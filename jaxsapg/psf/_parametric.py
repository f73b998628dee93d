"""Families of PSFs whose parameters can be estimated."""

from __future__ import annotations

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsapg._core.arrays import Shape, as_float, total
from jaxsapg._core.checks import check_count
from jaxsapg._core.printing import Printed
from jaxsapg._core.spectra import transient
from jaxsapg._core.unknown import Parameter, Unknown, require_known, scalar_parameter, with_defaults


def _gaussian(place: Array, width: Array) -> Array:
    return jnp.exp(-0.5 * total(place**2) / width**2)


def _anisotropic(place: Array, width_y: Array, width_x: Array, correlation: Array) -> Array:
    v, u = place[0] / width_y, place[1] / width_x
    return jnp.exp(-0.5 * (u**2 + v**2 - 2 * correlation * u * v) / (1 - correlation**2))


def _moffat(place: Array, width: Array, exponent: Array) -> Array:
    return (1 + (2 ** (1 / exponent) - 1) * total(place**2) / width**2) ** -exponent


def _disk(place: Array, radius: Array) -> Array:
    # A smooth step with the slope of a pixel's share, so that the radius has a derivative.
    return 1 + jnp.tanh(2.5 * (radius - jnp.sqrt(total(place**2))))


def _decay(place: Array, decay: Array, rise: Array | None = None) -> Array:
    reach = place.shape[1] // 2
    return jnp.pad(transient(reach + 1, decay, rise), (reach, 0))


FAMILIES: dict[str, tuple[Callable[..., Array], tuple[str, ...]]] = {
    "gaussian": (_gaussian, ("width",)),
    "anisotropic": (_anisotropic, ("width_y", "width_x", "correlation")),
    "moffat": (_moffat, ("width", "exponent")),
    "disk": (_disk, ("radius",)),
    "decay": (_decay, ("decay", "rise")),
}
# In time constants. Beyond it a decay has under 1 % of its area.
_DECAY_REACH = 5


def _parameter(name: str, value: ArrayLike | Unknown | None, reach: int) -> Parameter:
    if name == "correlation":
        if value is None or isinstance(value, Unknown):
            return with_defaults(
                value or Unknown(scale="linear"), initial=0, lower=-0.95, upper=0.95
            )
        return as_float(value)
    low, start, high = {
        "exponent": (1.1, 3.0, 30.0),
        "radius": (0.4, 2.0, reach - 1),
        "decay": (0.2, min(3.0, reach / _DECAY_REACH), reach / _DECAY_REACH),
        "rise": (0.2, 0.3, reach / _DECAY_REACH),
    }.get(name, (0.3, 1.5, reach / 2.5))
    return with_defaults(scalar_parameter(name, value), initial=start, lower=low, upper=high)


def _usual_reach(family: str, parameters: dict[str, ArrayLike | Unknown]) -> int:
    if family != "decay":
        return 12
    given = (v for v in parameters.values() if isinstance(v, int | float) and math.isfinite(v))
    return math.ceil(2 * _DECAY_REACH * max([10, *given]))


class Parametric(Printed):
    """A PSF given by a formula, for use as the kernel of a `Convolution`.

    Parameters that are left out are unknown, and `estimate` finds them with θ and σ. With r the
    distance from the centre in pixels, the families are, before scaling to sum 1:

    - `"gaussian"`: exp(−r² / 2·width²).
    - `"anisotropic"`: a Gaussian with standard deviations `width_y` (down the rows) and `width_x`,
      and a `correlation` between them.
    - `"moffat"`: (1 + (2^(1/exponent) − 1)·r²/width²)^−exponent; `width` is the half width at
      half maximum.
    - `"disk"`: 1 within `radius`, with an edge about one pixel wide.
    - `"decay"`: along one axis, the response of `operators.Decay`, which begins at the centre. It
      has no `rise` unless one is given, as a number or `Unknown()`.

    Args:
        family: One of the above.
        reach: The kernel extends this many pixels from its centre, which bounds the sizes.
            Default: 12; for a decay 100, or ten times a longer time constant that is given.
        ndim: The number of axes.
        **parameters: Values, or `Unknown`s with a start or bounds of your own.
    """

    family: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    parameters: dict[str, Parameter]

    def __init__(
        self,
        family: str,
        *,
        reach: int | None = None,
        ndim: int = 2,
        **parameters: ArrayLike | Unknown,
    ):
        if family not in FAMILIES:
            raise ValueError(f"the PSF family must be one of {', '.join(FAMILIES)}, not {family!r}")
        if family == "anisotropic" and ndim != 2:
            raise ValueError(f"the anisotropic PSF has 2 axes, not {ndim}")
        if family == "decay" and ndim != 1:
            raise ValueError(
                f"a decay has 1 axis, not {ndim}. For several traces, name the axis that numbers "
                "them with channel_axis (--channel-axis)"
            )
        reach = _usual_reach(family, parameters) if reach is None else reach
        check_count("reach", reach, 2)
        names = FAMILIES[family][1]
        if strangers := sorted(set(parameters) - set(names)):
            raise ValueError(f"{strangers} not among the parameters of {family!r}, {names}")
        self.family, self.shape = family, (2 * reach + 1,) * ndim
        used = (name for name in names if name != "rise" or parameters.get(name) is not None)
        self.parameters = {name: _parameter(name, parameters.get(name), reach) for name in used}

    def kernel(self) -> Float[Array, "..."]:
        """The PSF at the pixel centres."""
        require_known(self)
        place = as_float(np.indices(self.shape) - self.shape[0] // 2)
        values = FAMILIES[self.family][0](place, **self.parameters)
        return values / jnp.sum(values)
