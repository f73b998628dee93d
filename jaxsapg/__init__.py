"""Bayesian inverse problems in JAX that set their own parameters."""

import importlib
from types import ModuleType

from jaxsapg import (
    diagnostics,
    estimation,
    likelihoods,
    noise,
    operators,
    priors,
    psf,
    samplers,
    solvers,
)
from jaxsapg._core.status import Status
from jaxsapg._core.unknown import Unknown
from jaxsapg._version import __version__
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


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, because they bring in Matplotlib, image readers and SciPy's optimisers.
    if name in ("io", "plots", "report", "selection", "testing"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
