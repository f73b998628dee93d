"""Joint densities of a signal and its data."""

from jaxsapg.models._latent import LatentModel
from jaxsapg.models._model import Model

__all__ = ["LatentModel", "Model"]
