"""Joint densities of a signal and its data."""

from jaxsapg.models._latent import LatentModel
from jaxsapg.models._model import Model
from jaxsapg.models._preconditioner import (
    Condition,
    Preconditioner,
    check_condition,
    has_unknown_operator,
    traits_of,
)

__all__ = [
    "Condition",
    "LatentModel",
    "Model",
    "Preconditioner",
    "check_condition",
    "has_unknown_operator",
    "traits_of",
]
