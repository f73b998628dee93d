"""The checks of a prior."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxsapg.likelihoods import Likelihood
from jaxsapg.models import Model
from jaxsapg.operators import Gram
from jaxsapg.priors import Penalty, Prior, Term
from jaxsapg.runs import sample
from jaxsapg.samplers import proximal_mala
from jaxsapg.testing._dense import (
    assert_bounds,
    assert_close,
    assert_proximal,
    check_size,
    matrix_of,
    noise_like,
    require,
    with_matrix,
)
from jaxsapg.testing._operators import check_operator

_CHAINS, _STANDARD_ERRORS = 64, 4.5


def check_prior(prior: Prior, shape: Iterable[int], *, scale: float = 1.0) -> None:
    """Check each term: its operator, and its `prox` or else its `grad` and `curvature`.

    Args:
        prior: With no unknowns.
        shape: That of the signal.
        scale: The size of a typical entry of x. The checks run from a tenth of it to five times.
    """
    size = tuple(shape)
    check_size(size)
    if unknowns := Model(_Flat(size), prior).unknowns:
        raise ValueError(f"give {' and '.join(unknowns)} a value for the check")
    for term in prior.terms(size):
        check_operator(term.operator)
        for seed, multiple in enumerate((0.1, 1, 5)):
            x = multiple * scale * noise_like(seed, jnp.zeros(size))
            if term.is_smooth:
                _check_smooth(term, x)
            else:
                _check_rough(term, x, scale**2)


def _check_smooth(term: Term, x: Array) -> None:
    name = type(term.penalty).__name__
    gradient, slope, bound, hessian = _derivatives(term, x)
    assert_close(gradient, slope, f"{name}.grad is not that of its value", 1e-2)
    assert_bounds(bound, hessian, f"{name}.curvature")


@eqx.filter_jit
def _derivatives(term: Term, x: Array) -> tuple:
    gradient, hessian_times = jax.linearize(term.grad, x)
    slope = jax.grad(lambda at: term.penalty.monitored(term.operator(at)))(x)
    return (
        gradient,
        slope,
        with_matrix(term.curvature(), x.shape),
        matrix_of(hessian_times, x.shape),
    )


def _check_rough(term: Term, x: Array, step: float) -> None:
    penalty, name = term.penalty, type(term.penalty).__name__
    if type(penalty).prox is Penalty.prox and type(penalty).dual_step is not Penalty.dual_step:
        # It is known only through its dual steps, so check what they converge to.
        nearest = term.prox(x, jnp.asarray(step), 2000)
        assert_proximal(term.value, nearest, x, step, f"{name}.dual_step")
        return
    u = term.operator(x)
    for length in (step / 3, 2 * step):
        nearest, slope, dual = _proximal(penalty, u, jnp.asarray(length))
        assert_proximal(penalty.value, nearest, u, length, f"{name}.prox")
        for method, found in (("envelope_grad", slope), ("dual_step", dual)):
            back = jax.tree.map(lambda at, p: at + length * p, nearest, found)  # noqa: B023
            assert_close(back, u, f"{name}.{method} disagrees with its prox")


@eqx.filter_jit
def _proximal(penalty: Penalty, u: Any, step: Scalar) -> tuple:
    dual = penalty.multiplier(penalty.dual_step(penalty.dual_start(u), u, 1 / step))
    return penalty.prox(u, step), penalty.envelope_grad(u, 1 / step), dual


class _Flat(Likelihood):
    shape: tuple[int, ...] = eqx.field(static=True)

    def energy(self, x: Array) -> Scalar:
        return jnp.zeros(())

    def curvature(self) -> Gram:
        return Gram(0.0)


def check_log_normaliser(
    make_prior: Callable[[Any], Prior], value: ArrayLike, shape: Iterable[int], *, steps: int = 4000
) -> None:
    """Check log Z by the identity ∇ log Z = −E[∇ energy], with an exact sampler on the prior.

    It fails beyond 4.5 Monte Carlo errors. On ten entries that is about 2 % of the gradient.

    Args:
        make_prior: The prior for a value of the parameter, such as the class `TotalVariation`.
        value: Where to take the gradient: a number or an array.
        shape: That of the signal. The fewer entries, the sharper the check.
        steps: Of each of 64 chains.
    """
    size, at = tuple(shape), jnp.asarray(value, float)
    check_size(size)
    require(make_prior(at).log_normaliser(size) is not None, "log_normaliser gives None")
    claimed = np.asarray(jax.grad(lambda p: make_prior(p).log_normaliser(size))(at))

    def slope(x: Array) -> Array:
        return -jax.grad(lambda p: make_prior(p).energy(x))(at)

    model = Model(_Flat(size), make_prior(at))

    @jax.jit  # so that short chains give no warning: their spread is the error that counts here
    def slopes(key: Array) -> Array:
        return sample(
            key,
            model,
            proximal_mala(),
            steps=steps,
            chains=_CHAINS,
            position=1e-3 * noise_like(0, jnp.zeros(size)),
            traces={"slope": slope},
            confirm=False,
        ).traces["slope"]

    means = np.mean(np.asarray(slopes(jax.random.key(0))), 1, dtype=float)
    found, error = means.mean(0), means.std(0, ddof=1) / np.sqrt(_CHAINS)
    require(
        np.all(np.abs(claimed - found) <= _STANDARD_ERRORS * error + 1e-4 * np.abs(found)),
        f"the gradient of log_normaliser is {claimed}, but sampling gives {found} ± {error}",
    )
    require(
        np.max(error) <= 0.05 * np.max(np.abs(found)) or not np.any(claimed),
        f"sampling gives {found} ± {error}, too rough to judge by; raise steps or shrink the shape",
    )
