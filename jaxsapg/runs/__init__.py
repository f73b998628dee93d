"""Long runs: chains and replicate studies, with progress bars, checkpoints and many devices."""

from jaxsapg.runs._posterior import Posterior
from jaxsapg.runs._replicate import replicate
from jaxsapg.runs._sample import SamplingWarning, sample

__all__ = ["Posterior", "SamplingWarning", "replicate", "sample"]
