"""The third stage: one image's noise level, and the units in which it is restored."""

from jaxsapg.restoration._calibrate._blur import with_found_blur
from jaxsapg.restoration._calibrate._level import calibrate, outlier_probabilities
from jaxsapg.restoration._calibrate._posing import Calibration, posed
from jaxsapg.restoration._calibrate._rescaling import (
    Rescaling,
    brightening_of,
    clipping_lift,
    light,
    light_ratio,
)

__all__ = [
    "Calibration",
    "Rescaling",
    "brightening_of",
    "calibrate",
    "clipping_lift",
    "light",
    "light_ratio",
    "outlier_probabilities",
    "posed",
    "with_found_blur",
]
