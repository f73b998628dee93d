"""The checks of a sampler and of a solver, on a Gaussian posterior."""

from __future__ import annotations

import jax
import numpy as np

from jaxsapg.likelihoods import Gaussian
from jaxsapg.models import Model
from jaxsapg.operators import Convolution
from jaxsapg.priors import Quadratic
from jaxsapg.runs import sample
from jaxsapg.samplers import Sampler
from jaxsapg.solvers import Solver, solve_map
from jaxsapg.testing._dense import assert_close, require

_KERNEL, _Y = np.array([0.1, 0.6, 0.3]), np.array([1.0, 3.0, -2.0, 0.0, 4.0, 1.0])
_SIGMA, _THETA = 0.5, 1.5
_CHAINS, _STANDARD_ERRORS = 64, 4.5


def _deblurring(theta: float | jax.Array = _THETA) -> Model:
    return Model(Gaussian(_Y, Convolution(_KERNEL, len(_Y)), _SIGMA), Quadratic(theta))


def _exact_moments() -> tuple[np.ndarray, np.ndarray]:
    eye = np.eye(len(_Y))
    blur = sum(tap * np.roll(eye, shift, 0) for shift, tap in enumerate(_KERNEL, -1))
    covariance = np.linalg.inv(np.transpose(blur) @ blur / _SIGMA**2 + _THETA * eye)
    return covariance @ np.transpose(blur) @ _Y / _SIGMA**2, covariance


def check_sampler(sampler: Sampler, *, bias: float = 0.0, steps: int = 4000) -> None:
    """Check the mean and covariance of a sampler's draws from a small deblurring posterior.

    Each may be off by 4.5 Monte Carlo errors: about 2 % of a variance if the sampler mixes well.
    Its `energy`, which `estimate` follows, is checked too.

    Args:
        sampler: The kernel.
        bias: A further error to allow, as a share of a variance, for a sampler that is not exact.
        steps: Of each of 64 chains.
    """
    (mean, covariance), model = _exact_moments(), _deblurring()
    state = sampler.init(model, _Y)
    stepped = jax.eval_shape(lambda: sampler.step(jax.random.key(0), model, state))
    require(
        len({jax.tree.structure(stepped), jax.tree.structure(state)}) == 1,
        "step must return a State with the same basis and kind of memory as init gives",
    )
    posterior = sample(
        jax.random.key(0), model, sampler, steps=steps, chains=_CHAINS, keep_samples=True
    )
    require(posterior.converged, f"the chains failed: {posterior.message}")
    # Whitened, so that the draws should be standard normal.
    white = (np.asarray(posterior.samples, float) - mean) @ np.linalg.cholesky(
        np.linalg.inv(covariance)
    )
    gaps = {
        "mean": white.mean(1),
        "covariance": np.einsum("cni,cnj->cij", white, white) / steps - np.eye(len(mean)),
    }
    for name, by_chain in gaps.items():
        gap, error = np.abs(by_chain.mean(0)), by_chain.std(0, ddof=1) / np.sqrt(_CHAINS)
        require(
            np.all(gap <= _STANDARD_ERRORS * error + bias),
            f"the {name} of the draws is off by {gap.max():.3f} ± {error.max():.3f}, in units of "
            "the posterior's spread. If the sampler is unadjusted, shorten its step or pass bias=",
        )
        require(error.max() < 0.05, "the chains mix too slowly to be judged; raise steps")

    slope = jax.grad(lambda theta: sampler.energy(_deblurring(theta), state))(_THETA)
    assert_close(state.position, _Y, "init does not start at the position")
    assert_close(slope, np.sum(_Y**2) / 2, "energy has the wrong derivative in θ")


def check_solver(solver: Solver) -> None:
    """Check that a solver converges to the minimiser of a small deblurring problem.

    The derivative of the result in θ is checked too.
    """
    mean, covariance = _exact_moments()

    def solved(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = solve_map(_deblurring(theta), solver, tolerance=1e-5)
        return solution.value, solution.converged

    x, slope, converged = jax.jvp(solved, (_THETA,), (1.0,), has_aux=True)
    require(converged, "the residual did not fall to 1e-5 within 5000 iterations")
    assert_close(x, mean, "the result is not the minimiser", 1e-3)
    assert_close(slope, -covariance @ mean, "the result has the wrong derivative in θ", 1e-2)
