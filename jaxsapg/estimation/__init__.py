"""Maximum marginal likelihood by SAPG, and the parts that the iteration is assembled from."""

from jaxsapg.estimation._estimate import estimate
from jaxsapg.estimation._fit import Fit, Trace
from jaxsapg.estimation._history import LastHalf, ThreePhase
from jaxsapg.estimation._normalisers import PriorChain, PseudoLikelihood
from jaxsapg.estimation._progress import Progress
from jaxsapg.estimation._recipes import published, scale_free, semi_blind
from jaxsapg.estimation._stopping import Never, RelativeChange, Settled, Stopping
from jaxsapg.estimation._transforms import (
    exact_maximisation,
    power_schedule,
    project,
    scale_by_information,
    scale_by_name,
    scale_by_size,
)

__all__ = [
    "Fit",
    "LastHalf",
    "Never",
    "PriorChain",
    "Progress",
    "PseudoLikelihood",
    "RelativeChange",
    "Settled",
    "Stopping",
    "ThreePhase",
    "Trace",
    "estimate",
    "exact_maximisation",
    "power_schedule",
    "project",
    "published",
    "scale_by_information",
    "scale_by_name",
    "scale_by_size",
    "scale_free",
    "semi_blind",
]
