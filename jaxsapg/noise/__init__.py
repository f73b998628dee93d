"""Measuring a detector's noise from one image."""

from jaxsapg.noise._detector import Detector, Readings
from jaxsapg.noise._level import level
from jaxsapg.noise._measure import measure
from jaxsapg.noise._patches import UnmeasurableError
from jaxsapg.noise._variation import Variation

__all__ = ["Detector", "Readings", "UnmeasurableError", "Variation", "level", "measure"]
