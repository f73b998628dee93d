"""Noise models: the density of the data y given the signal x."""

from jaxsapg.likelihoods._base import Likelihood
from jaxsapg.likelihoods._bernoulli import Bernoulli
from jaxsapg.likelihoods._clipped import ClippedGaussian
from jaxsapg.likelihoods._correlated import CorrelatedGaussian
from jaxsapg.likelihoods._gaussian import Gaussian
from jaxsapg.likelihoods._laplace import Laplace
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.likelihoods._poisson import Poisson
from jaxsapg.likelihoods._scale_mixtures import GaussianMixture, StudentT
from jaxsapg.likelihoods._split import Split

__all__ = [
    "Bernoulli",
    "ClippedGaussian",
    "CorrelatedGaussian",
    "Gaussian",
    "GaussianMixture",
    "Laplace",
    "Likelihood",
    "Observation",
    "Poisson",
    "Split",
    "StudentT",
]
