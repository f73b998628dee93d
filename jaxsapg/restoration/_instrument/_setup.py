"""The contents of a plan for an instrument, and the `Problem` that they pose."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxsapg._core.arrays import Shape, as_float, as_number, sides
from jaxsapg._core.compiling import filter_jit
from jaxsapg._core.host import on_host, scalar
from jaxsapg._core.unknown import at_starts, find_unknowns
from jaxsapg.likelihoods import Gaussian
from jaxsapg.noise import Detector
from jaxsapg.operators import Fourier, Mask, Operator, Probed
from jaxsapg.restoration._instrument._data import Data
from jaxsapg.restoration._instrument._whitening import Form, Whitened, Whitening
from jaxsapg.restoration._methods import Hints, Parameters, Problem

# Up to so many entries the samplers and solvers factorise the problem, which probes would prevent.
_MOST_UNPROBED = 2560


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Setup:
    """What was decided from one set of data.

    Attributes:
        data: Those, with any unknowns of the operator filled in.
        form: Of the noise.
        sigma: Its level in them.
        fit: Of total variation, if σ or the operator had to be estimated with a scene.
    """

    data: Data
    form: Form
    sigma: float = math.nan
    fit: Parameters | None = None

    def __post_init__(self) -> None:
        _ = self.hints  # now, since under `jit` its arrays would be traced

    @property
    def shape(self) -> Shape:
        return self.data.y.shape

    @functools.cached_property
    def gain(self) -> float:
        """The size of the data over that of the scene."""
        rough = plain_inverse(self.data)
        if not (size := float(np.max(abs(rough)))):
            raise ValueError("the operator's adjoint is 0 on these data, so they show no scene")
        return float(self.data.rms(self.data.y) / size / np.sqrt(np.mean((rough / size) ** 2)))

    @functools.cached_property
    def hints(self) -> Hints:
        data, options = self.data, self.data.options
        return Hints(
            # So that `Problem.count` is of real values; for complex data it may be negative.
            missing=1 - data.count / data.y.size,
            signal_to_noise=math.inf,
            is_noise_rough=False,
            refines=options.refine is None or bool(options.refine),
            is_rough=True,
            is_hazy=False,
            is_mostly_dark=False,
            roughness=None,
            chain_steps=options.uncertainty_steps,
            progress=options.progress,
            instrument=Mask(data.observed) @ self._scaled(self.form.whitening(data)),
            is_complex=data.operator.is_complex,
        )

    def _scaled(self, whitening: Whitening | None) -> Operator:
        operator = self.data.operator.as_real() * (1 / self.gain)
        return operator if whitening is None else Whitened(operator, whitening)

    def posed(self, data: Data, sigma: Any, whitening: Whitening | None) -> Problem:
        """In units in which the data and the scene have a root mean square of about 1."""
        unit, operator = data.rms(data.y), self._scaled(whitening)
        y, std = as_number(data.y / unit), scalar(sigma / unit)
        start = plain_inverse(dataclasses.replace(data, y=y)) * self.gain
        if math.prod(operator.shape) > _MOST_UNPROBED and not find_unknowns(operator):
            operator = _probed(operator, data.observed, data.space)
        return Problem(
            y=on_host(y if whitening is None else _whitened(whitening, y)),
            operator=operator,
            observed=data.observed,
            detector=Detector(std, gain=0.0, offset=0.0, read_noise=std, ndim=len(data.space)),
            std=std,
            floor=0.0 if data.options.nonnegative else None,
            scale=scalar(unit / self.gain),
            theta=data.options.theta,
            space=data.space,
            channel_axis=data.channel_axis,
            spacing=data.spacing,
            interior=tuple(slice(0, n) for n in y.shape),
            start=on_host(as_float(start)),
            patches=None,
            hints=self.hints,
        )

    def table(self) -> dict[str, str]:
        data, options = self.data, self.data.options
        return {
            "data": f"{sides(data.y.shape)}, {data.observed.mean():.0%} observed",
            "operator": type(data.operator).__name__,
            "scene": sides(data.operator.shape) + ", complex" * data.operator.is_complex,
            "noise": str(self.form),
            "sigma": f"{self.sigma:.4g}"
            + (", fixed" if options.has_sigma else " here, estimated for each set of data"),
            "floor": "0" if options.nonnegative else "none",
            "prior": options.prior,
            "theta": "fitted to each" if options.theta is None else f"{options.theta:g}, fixed",
        }


def plain_inverse(data: Data) -> Any:
    """The operator's `rough_inverse` of the data, with a complex scene in two parts."""
    unit = data.rms(data.y)
    return unit * on_host(
        _inverse(at_starts(data.operator), data.observed, as_number(data.y / unit))
    )


@filter_jit
def _inverse(operator: Operator, observed: Any, y: Any) -> Any:
    masked = Mask(observed) @ operator.as_real()
    return Gaussian(y, masked, 1.0).initial_position()


@filter_jit
def _whitened(whitening: Whitening, y: Any) -> Any:
    return whitening(y)


@filter_jit
def _probed(operator: Operator, observed: Any, space: Shape) -> Operator:
    """Once for all the fits and solves. An exact structure serves any mask, and stays."""
    masked = Mask(observed) @ operator
    return operator if masked.gram().exact else Probed(masked, Fourier(operator.shape, space))
