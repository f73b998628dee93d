"""Noise models: the density of the data y given the signal x."""

from jaxsapg.likelihoods._base import Likelihood, Sum
from jaxsapg.likelihoods._bernoulli import Bernoulli
from jaxsapg.likelihoods._clipped import ClippedGaussian
from jaxsapg.likelihoods._correlated import CorrelatedGaussian
from jaxsapg.likelihoods._gaussian import Gaussian
from jaxsapg.likelihoods._laplace import Laplace
from jaxsapg.likelihoods._magnitude import Magnitude
from jaxsapg.likelihoods._nonlinear import Nonlinear
from jaxsapg.likelihoods._observation import Observation
from jaxsapg.likelihoods._poisson import Poisson
from jaxsapg.likelihoods._scale_mixtures import GaussianMixture, StudentT
from jaxsapg.likelihoods._split import Split
from jaxsapg.likelihoods._transmission import Transmission

__all__ = [
    "Bernoulli",
    "ClippedGaussian",
    "CorrelatedGaussian",
    "Gaussian",
    "GaussianMixture",
    "Laplace",
    "Likelihood",
    "Magnitude",
    "Nonlinear",
    "Observation",
    "Poisson",
    "Split",
    "StudentT",
    "Sum",
    "Transmission",
]
