"""Noise models: the density of the data y given the signal x."""

from jaxsapg.likelihoods._base import Likelihood
from jaxsapg.likelihoods._gaussian import Gaussian

__all__ = ["Gaussian", "Likelihood"]
