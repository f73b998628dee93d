"""Priors: the density of the signal x before any data."""

from jaxsapg.priors._base import Prior, Sum
from jaxsapg.priors._constraints import Box, NonNegative
from jaxsapg.priors._custom import Custom
from jaxsapg.priors._denoiser import Denoiser
from jaxsapg.priors._exponential_power import ExponentialPower
from jaxsapg.priors._homogeneous import Homogeneous
from jaxsapg.priors._l1 import L1, GroupL1
from jaxsapg.priors._patch_mixture import PatchMixture
from jaxsapg.priors._penalties import Penalty, SmoothPenalty
from jaxsapg.priors._quadratic import Quadratic
from jaxsapg.priors._spike_and_slab import SpikeAndSlab
from jaxsapg.priors._term import Term
from jaxsapg.priors._total_variation import HessianNorm, TotalGeneralisedVariation, TotalVariation
from jaxsapg.priors._varying import VaryingTotalVariation

__all__ = [
    "L1",
    "Box",
    "Custom",
    "Denoiser",
    "ExponentialPower",
    "GroupL1",
    "HessianNorm",
    "Homogeneous",
    "NonNegative",
    "PatchMixture",
    "Penalty",
    "Prior",
    "Quadratic",
    "SmoothPenalty",
    "SpikeAndSlab",
    "Sum",
    "Term",
    "TotalGeneralisedVariation",
    "TotalVariation",
    "VaryingTotalVariation",
]
