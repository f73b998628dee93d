"""Maximum marginal likelihood by SAPG, and the parts that the iteration is assembled from."""

from jaxsapg.estimation._by_hand import information, score
from jaxsapg.estimation._estimate import estimate
from jaxsapg.estimation._fit import Fit, Trace
from jaxsapg.estimation._history import LastHalf, ThreePhase
from jaxsapg.estimation._normalisers import PriorChain, PseudoLikelihood
from jaxsapg.estimation._progress import Progress
from jaxsapg.estimation._recipes import Recipe, published, scale_free, semi_blind, unsmoothed
from jaxsapg.estimation._sapg import SAPG, SAPGInfo, SAPGState
from jaxsapg.estimation._setup import sapg
from jaxsapg.estimation._stopping import Never, RelativeChange, Settled, Stopping
from jaxsapg.estimation._transforms import (
    clip_relative,
    exact_maximisation,
    power_schedule,
    project,
    scale_by_hessian,
    scale_by_information,
    scale_by_name,
    scale_by_size,
)

__all__ = [
    "SAPG",
    "Fit",
    "LastHalf",
    "Never",
    "PriorChain",
    "Progress",
    "PseudoLikelihood",
    "Recipe",
    "RelativeChange",
    "SAPGInfo",
    "SAPGState",
    "Settled",
    "Stopping",
    "ThreePhase",
    "Trace",
    "clip_relative",
    "estimate",
    "exact_maximisation",
    "information",
    "power_schedule",
    "project",
    "published",
    "sapg",
    "scale_by_hessian",
    "scale_by_information",
    "scale_by_name",
    "scale_by_size",
    "scale_free",
    "score",
    "semi_blind",
    "unsmoothed",
]
