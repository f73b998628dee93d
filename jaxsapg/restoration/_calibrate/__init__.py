"""The third stage: the instrument's figures for one image, and the `Problem` that they pose."""

from jaxsapg.restoration._calibrate._blur import with_found_blur
from jaxsapg.restoration._calibrate._level import calibrate, outlier_probabilities
from jaxsapg.restoration._calibrate._posing import Calibration, noise_std, posed

__all__ = [
    "Calibration",
    "calibrate",
    "noise_std",
    "outlier_probabilities",
    "posed",
    "with_found_blur",
]
