"""The ways to estimate a scene. Each sees an operator and a detector, and is pure."""

from jaxsapg.restoration._methods._base import Estimate, Method, Parameters
from jaxsapg.restoration._methods._held_out import HeldOut, loss_at_worst
from jaxsapg.restoration._methods._penalised import (
    TOTAL_VARIATION,
    Penalised,
    chain_sigma,
    minimised,
    precision,
)
from jaxsapg.restoration._methods._plug_and_play import PlugAndPlay
from jaxsapg.restoration._methods._problem import Hints, Problem
from jaxsapg.restoration._methods._risk import NUDGE
from jaxsapg.restoration._methods._table import METHODS, method_of
from jaxsapg.restoration._methods._time import time_weight

__all__ = [
    "METHODS",
    "NUDGE",
    "TOTAL_VARIATION",
    "Estimate",
    "HeldOut",
    "Hints",
    "Method",
    "Parameters",
    "Penalised",
    "PlugAndPlay",
    "Problem",
    "chain_sigma",
    "loss_at_worst",
    "method_of",
    "minimised",
    "precision",
    "time_weight",
]
