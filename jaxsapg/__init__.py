"""Bayesian inverse problems in JAX that set their own parameters."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsapg._version import __version__

if TYPE_CHECKING:
    from jaxsapg import (
        diagnostics,
        estimation,
        io,
        likelihoods,
        noise,
        operators,
        plots,
        priors,
        psf,
        report,
        samplers,
        selection,
        solvers,
        testing,
    )
    from jaxsapg._core.status import Status
    from jaxsapg._core.unknown import Unknown
    from jaxsapg.estimation import estimate
    from jaxsapg.models import LatentModel, Model
    from jaxsapg.restoration import Restoration, RestorationWarning, restore
    from jaxsapg.runs import Posterior, SamplingWarning, replicate, sample
    from jaxsapg.solvers import solve_map

__all__ = [
    "LatentModel",
    "Model",
    "Posterior",
    "Restoration",
    "RestorationWarning",
    "SamplingWarning",
    "Status",
    "Unknown",
    "__version__",
    "diagnostics",
    "estimate",
    "estimation",
    "io",
    "likelihoods",
    "noise",
    "operators",
    "plots",
    "priors",
    "psf",
    "replicate",
    "report",
    "restore",
    "sample",
    "samplers",
    "selection",
    "solve_map",
    "solvers",
    "testing",
]
# Where each name that is no package lives. All are loaded on first use.
_HOMES = {
    "_core.status": ("Status",),
    "_core.unknown": ("Unknown",),
    "estimation": ("estimate",),
    "models": ("LatentModel", "Model"),
    "restoration": ("Restoration", "RestorationWarning", "restore"),
    "runs": ("Posterior", "SamplingWarning", "replicate", "sample"),
    "solvers": ("solve_map",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    if name in __all__ or name in _HOMES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
