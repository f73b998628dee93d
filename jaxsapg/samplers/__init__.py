"""Markov kernels for the posterior p(x | y)."""

from jaxsapg.samplers._base import Sampler, State
from jaxsapg.samplers._blackjax import from_blackjax
from jaxsapg.samplers._forgetting import forgetting_time
from jaxsapg.samplers._gibbs.auxiliary import auxiliary, exact_gaussian
from jaxsapg.samplers._gibbs.perturbation import perturbation_optimisation
from jaxsapg.samplers._gibbs.sweep import gibbs
from jaxsapg.samplers._gibbs.vectorwise import vectorwise
from jaxsapg.samplers._langevin import myula, preconditioned
from jaxsapg.samplers._mala import proximal_mala, random_walk
from jaxsapg.samplers._preparing import prepared
from jaxsapg.samplers._skrock import skrock, skrock_settings
from jaxsapg.samplers._smoothing import Huber, MoreauYosida
from jaxsapg.samplers._spikes.sweep import spike_gibbs
from jaxsapg.samplers._split_gibbs import latent_myula, split_gibbs
from jaxsapg.samplers._target import Target

__all__ = [
    "Huber",
    "MoreauYosida",
    "Sampler",
    "State",
    "Target",
    "auxiliary",
    "exact_gaussian",
    "forgetting_time",
    "from_blackjax",
    "gibbs",
    "latent_myula",
    "myula",
    "perturbation_optimisation",
    "preconditioned",
    "prepared",
    "proximal_mala",
    "random_walk",
    "skrock",
    "skrock_settings",
    "spike_gibbs",
    "split_gibbs",
    "vectorwise",
]
