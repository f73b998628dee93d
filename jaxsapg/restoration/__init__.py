"""`restore`: the whole job in one call."""

from jaxsapg.restoration._restore import restore
from jaxsapg.restoration._result import Restoration, RestorationWarning

__all__ = ["Restoration", "RestorationWarning", "restore"]
