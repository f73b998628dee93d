"""The caller's arrays, which may be on disk, and reading windows of them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsapg._core.arrays import Shape, as_axes
from jaxsapg._core.lazy import dask_array, is_lazy
from jaxsapg._core.observed import (
    NoDataError,
    Observed,
    Window,
    checked_axes,
    checked_spacing,
    observe,
    over_channels,
)
from jaxsapg._core.unknown import find_unknowns
from jaxsapg.psf import Blind, Parametric, clean, prepare
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._inspect._found import FoundKernel
from jaxsapg.restoration._inspect._no_data import without_filler
from jaxsapg.restoration._options import Options


@dataclasses.dataclass(frozen=True)
class Source:
    """The arguments of `restore` as they were given, and a PSF once it is prepared."""

    y: Any
    mask: Any
    noise_map: Any
    channel_axis: int | None
    spacing: Any
    nan_is_missing: bool
    options: Options
    psf: Any = None
    # What was done to the PSF.
    findings: tuple[Finding, ...] = ()
    found: FoundKernel | None = None
    # Turns the `windows` into working images, once it is known how.
    correct: Callable[[Observed], Observed] | None = None

    @property
    def space(self) -> Shape:
        return checked_axes(np.shape(self.y), self.channel_axis)[1]

    @property
    def time(self) -> int | None:
        """Which of the axes in `space` is that of time."""
        if (given := self.options.time_axis) is None:
            return None
        (axis,) = as_axes(given, np.ndim(self.y))
        if axis not in self.space or len(self.space) < 2:
            raise ValueError(
                "time_axis must leave an axis for the frames, and differ from channel_axis"
            )
        return self.space.index(axis)

    def with_psf(self, psf: Any) -> "Source":
        """With the argument `psf` as a kernel of sum 1, a `Parametric` or a `Blind`."""
        if psf is None:
            return self
        is_trusted = self.options.trust_psf or isinstance(psf, str | Parametric | Blind)
        bead = None if is_trusted else clean(psf)
        kernel = prepare(bead.kernel if bead else psf, len(self.space) - (self.time is not None))
        if self.time is not None:
            kernel = np.expand_dims(_known(kernel), self.time)
        findings = (finding("psf_cleaned", bead),) if bead else ()
        return dataclasses.replace(self, psf=kernel, findings=findings)

    @property
    def bare(self) -> "Source":
        """Without its arrays, to be sent to a worker beside a `cut` of them."""
        return dataclasses.replace(self, y=None, mask=None, noise_map=None)

    def cut(self, window: Window) -> list[Any]:
        """The arguments of `observe` for a part, which Dask reads when a task needs them."""
        return [None if array is None else array[window] for array in self.arrays]

    def observe(self, y: Any, mask: Any, noise_map: Any) -> Observed:
        spacing, time = self.spacing, self.time
        if spacing is not None and time is not None:
            spacing = checked_spacing(spacing, len(self.space) - 1)
            spacing = spacing and (*spacing[:time], 1.0, *spacing[time:])
        found = observe(y, mask, noise_map, self.channel_axis, spacing, self.nan_is_missing)
        return dataclasses.replace(found, psf=self.psf)

    def without_filler(self, observed: Observed) -> tuple[Observed, list[np.ndarray]]:
        return without_filler(observed, expects_outliers=self.options.noise == "impulsive")

    def observe_any(self, y: Any, mask: Any, noise_map: Any) -> Observed | None:
        """None for a part in which no pixel was observed."""
        try:
            return self.observe(y, mask, noise_map)
        except NoDataError:
            return None

    def windows(self, places: Sequence[Window]) -> list[Observed | None]:
        """The parts, with any no-data values masked; None where there is nothing to restore."""
        import dask

        (parts,) = dask.compute([self.cut(place) for place in places])
        given = (self.observe_any(*part) for part in parts)
        found = (part and self.without_filler(part)[0] for part in given)
        kept = (None if part is None or part.is_constant else part for part in found)
        return [self.correct(part) if part and self.correct else part for part in kept]

    @functools.cached_property
    def arrays(self) -> list[Any]:
        """The arguments of `observe`, in forms that can be sliced."""
        y, *others = (_sliceable(array) for array in (self.y, self.mask, self.noise_map))
        channels = checked_axes(y.shape, self.channel_axis)[0]
        return [y] + [
            None if array is None else over_channels(name, array, y.shape, channels)
            for name, array in zip(("the mask", "sigma"), others, strict=True)
        ]


def _known(psf: np.ndarray | Parametric | Blind) -> np.ndarray:
    if isinstance(psf, Blind) or find_unknowns(psf):
        raise ValueError(
            "with time_axis the PSF must be known. Restore one frame to estimate it, and give the "
            "`psf` of that result"
        )
    return np.asarray(psf.kernel(), float) if isinstance(psf, Parametric) else psf


def _sliceable(array: Any) -> Any:
    """In a form whose slices cost nothing until they are used."""
    if array is None or is_lazy(array):
        return array
    if hasattr(array, "chunks"):
        return dask_array().from_array(array, name=False)
    return np.asanyarray(array)
