"""`restore`, and the parts that it is made of: a plan, its pure `run`, and methods."""

from jaxsapg.restoration._findings import Finding
from jaxsapg.restoration._methods import METHODS, Estimate, Method, Parameters, PlugAndPlay, Problem
from jaxsapg.restoration._restore import plan, restore
from jaxsapg.restoration._result import Restoration, RestorationWarning
from jaxsapg.restoration._run import Plan, Restored

__all__ = [
    "METHODS",
    "Estimate",
    "Finding",
    "Method",
    "Parameters",
    "Plan",
    "PlugAndPlay",
    "Problem",
    "Restoration",
    "RestorationWarning",
    "Restored",
    "plan",
    "restore",
]
