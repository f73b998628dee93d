"""The same jobs with BlackJAX's kernels: a posterior of deblurring, and a Monte Carlo study."""

import functools
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation

import jaxsapg as js
from experiments.bench import Row, Rows
from experiments.measures import timed
from experiments.mixing import SlowSubspace, pooled_ess, quietly
from experiments.scenes import periodic_blur
from experiments.studies.synthetic_denoising import fitted, sigma_for, simulate

# Near the estimate for photographs in 0–255; and the knee that `estimate` gives total variation.
_THETA, _KNEE = 0.03, 1.0
_DIRECTIONS, _LEAPFROGS = 16, (16, 64)
# As many as `estimate` takes on these replicates.
_SAPG_STEPS = 40
Step = Callable[[jax.Array, Any], Any]


def _log_density(model: Any) -> Callable[[jax.Array], jax.Array]:
    """In pixels, with the data's term in Fourier space, so that a gradient takes one FFT pair."""
    basis, (term,) = model.likelihood.curvature().basis, model.terms()
    data = model.likelihood.in_basis(basis)

    def density(x: jax.Array) -> jax.Array:
        squares = _THETA**2 * sum(part**2 for part in term.operator(x))
        above = jnp.sqrt(jnp.maximum(squares, _KNEE**2)) - _KNEE / 2
        huber = jnp.where(squares < _KNEE**2, squares / (2 * _KNEE), above)
        return -data.energy(basis.analyse(x)) - jnp.sum(huber)

    return density


def _adapted(
    key: jax.Array, make: Callable, x: jax.Array, first: float, acceptance: float, steps: int
) -> tuple[Step, Any]:
    """By dual averaging. The pixels' variances are alike, so a diagonal mass would not help."""
    begin, update, final = dual_averaging_adaptation(acceptance)

    def tune(now: tuple, key: jax.Array) -> tuple[tuple, None]:
        state, info = make(jnp.exp(now[1].log_step_size)).step(key, now[0])
        return (state, update(now[1], jnp.nan_to_num(info.acceptance_rate))), None

    start = make(first).init(x), begin(first)
    (state, tuning), _ = jax.lax.scan(tune, start, jax.random.split(key, steps))
    kernel = make(final(tuning))
    return lambda key, state: kernel.step(key, state)[0], state


def _mclmc(key: jax.Array, density: Callable, x: jax.Array, steps: int) -> tuple[Step, Any]:
    state = blackjax.mcmc.mclmc.init(x, density, key)
    state, found, *_ = blackjax.mclmc_find_L_and_step_size(
        blackjax.mcmc.mclmc.build_kernel(),
        steps,
        state,
        jax.random.fold_in(key, 1),
        density,
        diagonal_preconditioning=False,
    )
    kernel = blackjax.mclmc(density, found.L, found.step_size)
    return lambda key, state: kernel.step(key, state)[0], state


def effective_samples(truth: np.ndarray, gradients: int, seed: int) -> Rows:
    """A second, along the posterior's widest directions, from a start in equilibrium.

    Tuning and compiling are not timed. `spread` is the chain's along those directions.
    """
    data = periodic_blur(truth, js.psf.box(9), 30, np.random.default_rng(seed))
    model = js.Model(data, js.priors.TotalVariation(_THETA))
    key, other = jax.random.split(jax.random.key(seed))
    slow = SlowSubspace(other, model, 200, _DIRECTIONS)
    ours, careful = (
        js.samplers.preconditioned(js.samplers.Huber(_KNEE), factor=each) for each in (1.8, 0.2)
    )
    x, density = quietly(other, model, careful, steps=1000).position[0], _log_density(model)

    def hmc(count: int, step: jax.Array) -> Any:
        return blackjax.hmc(density, step, jnp.ones(x.size), count)

    def row(name: str, cost: int, step: Step, state: Any) -> Row:
        def draw(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state = step(key, state)
            return state, jnp.tensordot(slow.directions, state.position - slow.reference.mean, 2)

        keys = jax.random.split(key, gradients // cost)
        chain = jax.jit(lambda state: jax.lax.scan(draw, state, keys)[1]).lower(state).compile()
        series, seconds = timed(lambda: np.asarray(chain(state), float).T)
        rate = pooled_ess(series, own_mean=True) / seconds
        return {"sampler": name, "ess_a_second": rate, "spread": series.std(1).mean()}

    mala = functools.partial(blackjax.mala, density)
    return [
        row("jaxsapg", 1, lambda key, state: ours.step(key, model, state), ours.init(model, x)),
        row("MALA", 1, *_adapted(other, mala, x, 0.1, 0.574, gradients // 10)),
        *(
            row(f"HMC, {n}", n, *_adapted(other, functools.partial(hmc, n), x, 0.1, 0.65, 100))
            for n in _LEAPFROGS
        ),
        row("MCLMC", 2, *_mclmc(other, density, x, gradients // 2)),
    ]


def _fitted_by_blackjax(size: int, row: tuple[jax.Array, jax.Array]) -> dict[str, Any]:
    """SAPG around its unadjusted Langevin step, with no stopping rule and no check of mixing."""
    (data_key, key), sigma = jax.random.split(row[0]), row[1]
    data: Any = simulate(data_key, size, sigma, "gaussian").likelihood
    seen = data.operator.adjoint(data.y)
    langevin = blackjax.sgld(lambda x, theta: (seen - x) / sigma**2 - theta * jnp.sign(x))

    def step(now: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        x = langevin.step(key, now[0], jnp.exp(now[1]), sigma**2 / 2)
        log_theta = now[1] + 1 - jnp.exp(now[1]) * jnp.mean(jnp.abs(x))
        return (x, log_theta), log_theta

    _, logs = jax.lax.scan(step, (seen, jnp.zeros(())), jax.random.split(key, _SAPG_STEPS))
    return {"theta": jnp.exp(jnp.mean(logs[_SAPG_STEPS // 2 :]))}


def replicates(size: int, counts: dict[str, int], seed: int) -> Rows:
    """Seconds for 500 at 20 dB, once compiled, from as many as `counts` gives for each row."""
    studies = {
        "gaussian": functools.partial(fitted, size, "gaussian", False),
        "laplace": functools.partial(fitted, size, "laplace", False),
        "blackjax": functools.partial(_fitted_by_blackjax, size),
    }

    def row(name: str, count: int) -> Row:
        inputs = jax.random.split(jax.random.key(seed), count), np.full(count, sigma_for(20))
        js.replicate(studies[name], jax.tree.map(lambda leaf: leaf[:8], inputs))
        found, seconds = timed(lambda: js.replicate(studies[name], inputs))
        error = np.sqrt(np.mean((found["theta"] - 1) ** 2))
        return {"study": name, "seconds": seconds * 500 / count, "rms_error": float(error)}

    return [row(*each) for each in counts.items()]
