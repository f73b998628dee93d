"""The caller's measurements and operator, checked."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsapg._core.arrays import Shape, has_complex, is_traced, shapes_in
from jaxsapg._core.checks import check_broadcasts, check_finite, check_positive
from jaxsapg._core.host import xp
from jaxsapg._core.observed import checked_axes, checked_spacing, real_array
from jaxsapg._core.unknown import at_starts, find_unknowns
from jaxsapg._storage.limits import check_size
from jaxsapg.operators import Composition, FanBeam, Operator, Radon, as_operator
from jaxsapg.restoration._inspect import Source
from jaxsapg.restoration._options import Options

# The arguments that describe a picture, with the values that leave them unused.
_FOR_PICTURES: dict[str, tuple] = {
    "noise": ("auto", "gaussian"),
    "boundary": ("unknown",),
    "gain": (None,),
    "offset": (None,),
    "background": (None,),
    "gamma": ("auto", 1),
}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """What the caller gave.

    Attributes:
        y: The measurements, with 0 at the unobserved ones.
        observed: From the mask and from the operator together.
        operator: Without its mask.
        noise_map: The noise level of each measurement, if it was given.
        space: The spatial axes of the scene that methods see.
        channel_axis: Of that scene; for a complex one, the axis of its parts.
    """

    options: Options
    y: Any
    observed: np.ndarray
    operator: Operator
    noise_map: np.ndarray | None
    space: Shape
    channel_axis: int | None
    spacing: tuple[float, ...] | None

    @property
    def is_tomography(self) -> bool:
        return isinstance(Composition(self.operator).factors[0], Radon | FanBeam)

    @property
    def has_repeats(self) -> bool:
        """Whether the first axis of y holds coils or frames."""
        return self.y.ndim > len(self.operator.shape)

    @property
    def count(self) -> int:
        """Of the real values that were observed."""
        return int(self.observed.sum()) * (1 + np.iscomplexobj(self.y))

    @property
    def stated_sigma(self) -> float | None:
        """The argument `sigma`; of a map, its root mean square."""
        if self.noise_map is None:
            return self.options.sigma
        return float(np.sqrt(np.mean(self.noise_map**2)))

    def rms(self, values: Any) -> Any:
        """Over the real values that were observed, in any units."""
        sizes = abs(values) * self.observed
        peak = xp.maximum(sizes.max(), np.finfo(np.float32).tiny)
        return peak * xp.sqrt(xp.sum((sizes / peak) ** 2) / self.count)

    def of(self, y: Any) -> "Data":
        """The same for other measurements."""
        values = xp.where(self.observed, _numbers(y), 0)
        check_finite("y", values, "A plan's mask is fixed, so make another for these data.")
        return dataclasses.replace(self, y=values)


def _numbers(y: Any) -> Any:
    if not np.iscomplexobj(y):
        return real_array("y", y.astype(float).filled(np.nan) if np.ma.is_masked(y) else y)
    return y if is_traced(y) else np.ma.filled(np.ma.asarray(y, complex), np.nan)


def checked_data(source: Source, operator: Any) -> Data:
    options, operator = source.options, as_operator(operator)
    for name, allowed in _FOR_PICTURES.items():
        if (value := getattr(options, name)) not in allowed:
            raise ValueError(
                f"{name}={value!r} is for pictures; with an operator leave it out, or build a "
                "`Model` with the likelihood that you need"
            )
    y, expected = _numbers(source.y), operator.output_shape
    if y.shape != expected:
        cure = "; stack its parts with `operators.Stack`" * (shapes_in(expected) != [expected])
        raise ValueError(f"y has shape {y.shape} but the operator gives {expected}{cure}")
    if {"sigma", "theta"} & set(find_unknowns(operator)):
        raise ValueError("the names sigma and theta are taken; rename the operator's unknown")
    channels, space = checked_axes(operator.shape, source.channel_axis)
    if operator.is_complex and (channels or options.nonnegative):
        raise ValueError("a complex scene takes neither channel_axis nor nonnegative")
    check_size(at_starts(operator).as_real().shape, options.memory)
    blank = jax.ShapeDtypeStruct(
        operator.shape, jnp.result_type(complex if operator.is_complex else float)
    )
    if np.iscomplexobj(y) != has_complex(jax.eval_shape(lambda x: at_starts(operator)(x), blank)):
        kind = "complex" if np.iscomplexobj(y) else "real"
        raise ValueError(
            f"y is {kind} and the operator's values are not. Take the real part of the data, give "
            "the operator dtype=complex, or for magnitudes use `likelihoods.Magnitude`"
        )

    own, operator = operator.split_mask()
    seen = np.ones(y.shape, bool) & (True if own is None else np.asarray(own))
    if source.mask is not None:
        check_broadcasts("the mask", source.mask, y.shape)
        check_finite("the mask", source.mask, "It must be True where observed.")
        seen &= np.asarray(source.mask) != 0
    seen &= ~np.ma.getmaskarray(source.y) & (np.isfinite(y) | (not source.nan_is_missing))
    y = np.where(seen, y, 0)
    check_finite("y", y, "To treat them as unobserved, pass nan_is_missing=True.")
    if not y.any():
        raise ValueError("y is 0 wherever it was observed, so there is nothing to restore")
    noise_map = None
    if source.noise_map is not None:
        check_broadcasts("sigma", source.noise_map, y.shape)
        noise_map = np.broadcast_to(real_array("sigma", source.noise_map), y.shape)
        check_positive("sigma", noise_map[seen], "Mask the measurements that have none.")
        noise_map = np.where(seen, noise_map, math.sqrt(np.mean(noise_map[seen] ** 2)))
    data = Data(
        options=options,
        y=y,
        observed=seen,
        operator=operator,
        noise_map=noise_map,
        space=tuple(axis + operator.is_complex for axis in space),
        channel_axis=0 if operator.is_complex else next(iter(channels), None),
        spacing=source.spacing and checked_spacing(source.spacing, len(space)),
    )
    if options.remove_rings and (not data.is_tomography or options.has_sigma):
        raise ValueError("remove_rings needs a Radon or FanBeam as the operator, and no sigma")
    return data
