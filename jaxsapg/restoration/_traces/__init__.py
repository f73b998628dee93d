"""The line of `restore` for spikes under a decay, which have a posterior and no MAP estimate."""

from jaxsapg.restoration._traces._finish import finish
from jaxsapg.restoration._traces._run import run
from jaxsapg.restoration._traces._setup import inspect, is_spike_train

__all__ = ["finish", "inspect", "is_spike_train", "run"]
