"""Bayesian inverse problems in JAX that set their own parameters."""

from jaxsapg import estimation, likelihoods, operators, priors, psf, samplers, solvers
from jaxsapg._model import Model
from jaxsapg._status import Status
from jaxsapg._unknown import Unknown
from jaxsapg.estimation import estimate
from jaxsapg.restoration import Restoration, RestorationWarning, restore
from jaxsapg.solvers import solve_map

__version__ = "0.1.0"

__all__ = [
    "Model",
    "Restoration",
    "RestorationWarning",
    "Status",
    "Unknown",
    "estimate",
    "estimation",
    "likelihoods",
    "operators",
    "priors",
    "psf",
    "restore",
    "samplers",
    "solve_map",
    "solvers",
]
