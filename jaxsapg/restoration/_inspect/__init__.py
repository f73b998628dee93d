"""The first stage: what one image shows of its pixels, its noise and its PSF. It runs in NumPy."""

from jaxsapg.restoration._inspect._corrections import Corrections
from jaxsapg.restoration._inspect._curve import Curve
from jaxsapg.restoration._inspect._facts import Facts, inspect
from jaxsapg.restoration._inspect._found import SOFT_FOCUS, FoundKernel, is_in_focus
from jaxsapg.restoration._inspect._noise import FEWEST_VALUES, Noise, find_noise, without_outliers
from jaxsapg.restoration._inspect._source import Source
from jaxsapg.restoration._inspect._spectrum import Spectrum, SpectrumFit

__all__ = [
    "FEWEST_VALUES",
    "SOFT_FOCUS",
    "Corrections",
    "Curve",
    "Facts",
    "FoundKernel",
    "Noise",
    "Source",
    "Spectrum",
    "SpectrumFit",
    "find_noise",
    "inspect",
    "is_in_focus",
    "without_outliers",
]
