from jaxsapg import likelihoods, operators, priors, samplers
from jaxsapg._model import Model
from jaxsapg._status import Status
from jaxsapg._unknown import Unknown
from jaxsapg import estimation
from jaxsapg.estimation import estimate
from jaxsapg import solvers
from jaxsapg.solvers import solve_map
