"""Point spread functions, with sum 1 and their centre at index `n // 2`."""

from jaxsapg.psf._blind import Blind
from jaxsapg.psf._measured import Cleaned, clean, resample
from jaxsapg.psf._optics import airy, confocal, widefield
from jaxsapg.psf._parametric import Parametric
from jaxsapg.psf._prepare import NAMES, prepare
from jaxsapg.psf._standard import box, disk, gaussian, motion, parse

__all__ = [
    "NAMES",
    "Blind",
    "Cleaned",
    "Parametric",
    "airy",
    "box",
    "clean",
    "confocal",
    "disk",
    "gaussian",
    "motion",
    "parse",
    "prepare",
    "resample",
    "widefield",
]
