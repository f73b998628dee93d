"""The caller's traces and what was stated of them, checked."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxsapg._core.arrays import Shape, sides
from jaxsapg._core.host import xp
from jaxsapg._core.observed import Observed
from jaxsapg._core.unknown import Unknown, is_unknown
from jaxsapg.psf import Parametric
from jaxsapg.restoration._inspect import Source
from jaxsapg.restoration._options import Options

# The arguments that do not apply, with the values that leave them unused.
_UNUSED: dict[str, tuple] = {
    "theta": (None,),
    "noise": ("auto", "gaussian"),
    "boundary": ("unknown",),
    "offset": (None,),
    "nonnegative": (None, True),
    "gamma": ("auto", 1),
}


def is_spike_train(source: Source) -> bool:
    return isinstance(source.psf, Parametric) and source.psf.family == "decay"


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """`constants` are the arguments of `Decay`."""

    options: Options
    observed: Observed
    constants: dict[str, Any]

    @property
    def shape(self) -> Shape:
        return self.observed.y.shape

    def rows(self, field: Any) -> Any:
        """One for each trace."""
        (time,) = self.observed.space
        return xp.moveaxis(field, time, -1).reshape(-1, self.shape[time])

    def from_rows(self, rows: Any) -> Any:
        return (rows if self.observed.channel_axis == 0 else rows.T).reshape(self.shape)

    def table(self) -> dict[str, str]:
        given = (f"{name} {v:g}" for name, v in self.constants.items() if not is_unknown(v))
        return {
            "traces": sides(self.rows(self.observed.y).shape),
            "blur": ", ".join(given) or "a decay, estimated for each trace",
            "sigma": "fixed" if self.options.has_sigma else "estimated for each trace",
            "prior": "spike and slab, fitted to each trace",
        }


def inspect(source: Source) -> Setup:
    # A decay removes no frequency, so the other priors' measurement of the noise comes out far low.
    if source.options.prior != "points":
        raise ValueError(
            "psf='decay' finds spikes, so pass prior='points' (--prior points). To deblur another "
            "signal, give the response as a kernel, and give sigma"
        )
    for name, unused in _UNUSED.items():
        if getattr(source.options, name) not in unused:
            raise ValueError(f"{name} does not apply to spikes under a decay; leave it out")
    observed = source.observe(source.y, source.mask, source.noise_map)
    # A kernel's reach bounds its unknowns, but a recursion has none.
    usual = Parametric("decay", ndim=1, reach=source.psf.shape[0] // 2, rise=Unknown()).parameters
    constants = {
        name: Unknown() if eqx.tree_equal(value, usual[name]) else value
        for name, value in source.psf.parameters.items()
    }
    setup = Setup(source.options, observed, constants)
    if np.isnan(setup.rows(observed.shown)).all(1).any():
        raise ValueError("one of the traces has no observed sample; leave it out")
    return setup
