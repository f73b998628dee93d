"""Solvers for the maximum a posteriori estimate."""

from jaxsapg.solvers._admm import ADMM
from jaxsapg.solvers._base import Solver
from jaxsapg.solvers._fista import FISTA
from jaxsapg.solvers._solve import Solution, solve_map

__all__ = ["ADMM", "FISTA", "Solution", "Solver", "solve_map"]
