"""Blind deconvolution: finding a blur of any shape from the blurred image alone."""

from jaxsapg.blind._driver import coarse_to_fine, refine
from jaxsapg.blind._edges import KernelFit
from jaxsapg.blind._prior import KernelPrior

__all__ = ["KernelFit", "KernelPrior", "coarse_to_fine", "refine"]
