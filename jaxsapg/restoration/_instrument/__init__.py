"""The line of `restore` for the argument `operator`, whose data need not be a picture.

It poses the same `Problem` to the same methods.
"""

from jaxsapg.restoration._instrument._data import checked_data
from jaxsapg.restoration._instrument._finish import finish
from jaxsapg.restoration._instrument._judge import judge
from jaxsapg.restoration._instrument._noise import inspect
from jaxsapg.restoration._instrument._run import run

__all__ = ["checked_data", "finish", "inspect", "judge", "run"]
