"""Checks for your own operators, likelihoods, priors, samplers and solvers.

Each compares a part with dense linear algebra, automatic differentiation or an exact sampler, and
raises an `AssertionError` that names the method at fault. Give them small instances, of up to some
hundreds of entries. They are seeded, and the library's own classes pass the same checks.
"""

from jaxsapg.testing._algorithms import check_sampler, check_solver
from jaxsapg.testing._likelihoods import check_likelihood
from jaxsapg.testing._operators import check_operator
from jaxsapg.testing._priors import check_log_normaliser, check_prior

__all__ = [
    "check_likelihood",
    "check_log_normaliser",
    "check_operator",
    "check_prior",
    "check_sampler",
    "check_solver",
]
