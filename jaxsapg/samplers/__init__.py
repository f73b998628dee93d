"""Markov kernels for the posterior p(x | y)."""

from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._langevin import myula, preconditioned
from jaxsapg.samplers._smoothing import Huber, MoreauYosida

__all__ = ["Huber", "MoreauYosida", "Sampler", "State", "myula", "preconditioned"]
