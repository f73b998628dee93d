"""Measuring a detector's noise from one image."""

from jaxsapg.noise._detector import Detector, Readings
from jaxsapg.noise._measure import UnmeasurableError, measure

__all__ = ["Detector", "Readings", "UnmeasurableError", "measure"]
