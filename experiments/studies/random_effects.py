"""Sparse logistic regression with random effects, as a user's own model: the SAPG thesis, 5.4.

There are 1,000 covariates, of which 20 matter, and a random effect in each of five blocks of 100
rows. Quadrature integrates each effect out, so the maximiser is known. The figures are means over
ten data sets, and the published ones are those with which the text describes Figure 5.6.

The maximiser has σ = 0 in all ten, and at the true 0.1 the log likelihood is only 0.2 lower. The
published recipe ends above 0 because its noisy iterates are kept above a bound. Our default lets σ
take either sign, since the likelihood is even in it.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, signal, special

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import mean_by

_BLOCKS, _AUTOCORRELATION, _NODES = 5, 0.8, 40
# Smaller coefficients count as zero.
_THRESHOLD = 0.005
_PUBLISHED: dict[str, Any] = {
    "sampler": js.samplers.myula(step_size=0.01),
    "optimizer": optax.scale_by_learning_rate(js.estimation.power_schedule(0.2, 0.95)),
    "averaging": js.estimation.ThreePhase(burn_in=600),
    "warmup": 10_000,
    "stop": js.estimation.Never(),
    "max_steps": 50_000,
}


class Settings(Schema):
    rows: int = 500
    covariates: int = 1000
    active: int = 20
    sigma: float = 0.1
    penalty: float = 30.0
    draws: int = 3
    max_steps: int = 20_000
    methods: list[Literal["default", "published"]] = ["default"]  # noqa: RUF012


class Maximum(NamedTuple):
    beta: np.ndarray
    sigma: float
    value: float


def log_joint(
    effects: jax.Array, data: dict[str, jax.Array], params: dict[str, jax.Array]
) -> jax.Array:
    odds = data["covariates"] @ params["beta"] + params["sigma"] * effects[data["block"]]
    return jnp.sum(data["outcomes"] * odds - jax.nn.softplus(odds)) - jnp.sum(effects**2) / 2


def curvature(data: dict[str, jax.Array], params: dict[str, jax.Array]) -> jax.Array:
    return 1 + params["sigma"] ** 2 * len(data["block"]) / _BLOCKS / 4


def _simulate(
    settings: Settings, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    shocks = rng.standard_normal((settings.rows, settings.covariates))
    shocks[:, 1:] *= np.sqrt(1 - _AUTOCORRELATION**2)
    covariates = signal.lfilter([1], [1, -_AUTOCORRELATION], shocks)
    beta = np.zeros(settings.covariates)
    beta[rng.choice(len(beta), settings.active, replace=False)] = rng.uniform(1, 5, settings.active)
    block = np.arange(settings.rows) * _BLOCKS // settings.rows
    odds = covariates @ beta + rng.normal(0, settings.sigma, _BLOCKS)[block]
    return {
        "covariates": covariates,
        "block": block,
        "outcomes": rng.random(settings.rows) < special.expit(odds),
    }, beta


def _exact(data: dict[str, np.ndarray], penalty: float, sigma: float | None = None) -> Maximum:
    """Each block's effect is integrated out by quadrature. β is split into its two signs."""
    covariates, outcomes = data["covariates"], data["outcomes"][:, None]
    blocks, count = np.eye(_BLOCKS)[data["block"]], covariates.shape[1]
    nodes, weights = special.roots_hermitenorm(_NODES)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        positive, negative, spread = point[:count], point[count:-1], np.sqrt(point[-1])
        odds = (covariates @ (positive - negative))[:, None] + spread * nodes
        logs = blocks.T @ (outcomes * odds - np.logaddexp(0, odds)) + np.log(weights)
        pulls = (blocks @ special.softmax(logs, 1)) * (outcomes - special.expit(odds))
        slope = covariates.T @ pulls.sum(1)
        gradient = np.r_[penalty - slope, penalty + slope, -np.sum(pulls @ nodes) / (2 * spread)]
        return penalty * point[:-1].sum() - special.logsumexp(logs, 1).sum(), gradient

    # In σ², since σ = 0 is always a stationary point.
    bounds = [(0, None)] * (2 * count) + [(1e-10, None) if sigma is None else (sigma**2,) * 2]
    start = np.r_[np.zeros(2 * count), 0.01]
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-13})
    return Maximum(found.x[:count] - found.x[count:-1], np.sqrt(found.x[-1]), -found.fun)


def _fit(
    key: jax.Array, data: dict[str, np.ndarray], method: str, settings: Settings
) -> js.estimation.Fit:
    if method == "published":
        start, least, options = 1.0, 1e-5, _PUBLISHED
    else:
        # p(y) is even in σ. With a bound at 0, noisy iterates would pile up beside a maximum there.
        stop = js.estimation.Settled(0.02, min_steps=2000)
        start, least, options = 0.0, None, {"stop": stop, "max_steps": settings.max_steps}
    params = {
        "beta": js.Unknown(np.full(settings.covariates, start), scale="linear"),
        "sigma": js.Unknown(1.0, lower=least, scale="linear"),
    }
    model = js.LatentModel(log_joint, data, params, np.zeros(_BLOCKS), curvature=curvature)
    return js.estimate(key, model, penalties={"beta": js.priors.L1(settings.penalty)}, **options)


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows = []
    for draw in range(settings.draws):
        data, beta = _simulate(settings, np.random.default_rng([settings.seed, draw]))
        exact, true = _exact(data, settings.penalty), beta != 0
        drop = exact.value - _exact(data, settings.penalty, settings.sigma).value
        fits = {
            method: _fit(jax.random.key(settings.seed + draw), data, method, settings)
            for method in settings.methods
        }
        found = {name: (fit.params["beta"], fit.params["sigma"]) for name, fit in fits.items()}
        for method, (estimate, sigma) in ({"exact": exact[:2]} | found).items():
            chosen = np.abs(estimate) > _THRESHOLD
            row = {
                "method": method,
                "precision": float(np.mean(true[chosen])),
                "recall": float(np.mean(chosen[true])),
                "selected": int(chosen.sum()),
                "sigma": abs(float(sigma)),
                "beta_error": float(np.abs(estimate - exact.beta).max()),
                "converged": method == "exact" or bool(fits[method].converged),
                "drop_at_true_sigma": drop,
            }
            rows.append(bench.log(row))
        if draw == 0:
            _draw(bench, fits[settings.methods[0]], beta)
    return {"summary": {c: mean_by(rows, c, "method") for c in list(rows[0])[1:]}, "cases": rows}


def _draw(bench: Bench, fit: js.estimation.Fit, beta: np.ndarray) -> None:
    trace = fit.trace.trimmed()
    with bench.figure("example", 1, 3) as (count, sigma, support):
        count.semilogx(trace.step, np.sum(np.abs(trace.params["beta"]) > _THRESHOLD, 1))
        count.set(xlabel="step", ylabel="non-zero coefficients")
        sigma.semilogx(trace.step, np.abs(trace.params["sigma"]))
        sigma.set(xlabel="step", ylabel="σ")
        support.plot(
            np.flatnonzero(beta), np.zeros(np.count_nonzero(beta)), "k^", label="true support"
        )
        support.plot(fit.params["beta"], linewidth=0.8, label="estimate")
        support.legend()
