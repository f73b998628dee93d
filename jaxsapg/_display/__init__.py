"""What results show in a notebook. They import this package, so it knows them only by use."""

from jaxsapg._display._results import fit, fits, posterior, restoration, solution

__all__ = ["fit", "fits", "posterior", "restoration", "solution"]
