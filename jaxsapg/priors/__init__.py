"""Priors: the density of the signal x before any data."""

from jaxsapg.priors._base import Prior
from jaxsapg.priors._l1 import L1
from jaxsapg.priors._quadratic import Quadratic
from jaxsapg.priors._total_variation import TotalVariation

__all__ = ["L1", "Prior", "Quadratic", "TotalVariation"]
