"""Small, badly conditioned Gaussian problems, against dense algebra in double precision."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize

import jaxsapg as js
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import timed


class Settings(Schema):
    # Of the relaxation's first echo.
    signal_to_noise: list[float]
    # Of the Matérn kernel: 1.5 or 2.5.
    smoothness: list[float]
    times: int = 300
    replicates: int


class Linear(NamedTuple):
    """y = forward·x + σ·noise, under the prior θ‖root·x‖²/2, whose root has full rank."""

    forward: np.ndarray
    root: np.ndarray
    signal: np.ndarray

    def model(self, y: Any, sigma: Any) -> js.Model:
        data = js.likelihoods.Gaussian(y, self.forward, sigma)
        return js.Model(data, js.priors.Quadratic(operator=self.root))

    def exact(self, y: np.ndarray, sigma: float) -> tuple[float, np.ndarray]:
        """The maximiser, and the posterior's standard deviations there."""
        inverse = linalg.pinv(self.root)
        left, values, _ = linalg.svd(self.forward @ inverse, full_matrices=False)

        def loss(log_theta: float) -> float:
            variances = values**2 / np.exp(log_theta) + sigma**2
            return np.sum(np.log(variances) + (y @ left) ** 2 / variances)

        theta = np.exp(optimize.minimize_scalar(loss, bounds=(-10, 25), options={"xatol": 1e-8}).x)
        rows = np.vstack([self.forward / sigma, theta**0.5 * self.root])
        return theta, linalg.norm(linalg.pinv(rows), axis=1)


def relaxation() -> Linear:
    """500 echoes of a sample with two populations, over 100 relaxation times."""
    decades = np.linspace(-3, 0.5, 100)
    peaks = np.exp(-(((decades + 1.7) / 0.2) ** 2)) + 0.7 * np.exp(-(((decades + 0.5) / 0.3) ** 2))
    forward = np.exp(-np.linspace(2e-3, 3, 500)[:, None] / 10**decades)
    return Linear(forward, np.diff(np.eye(104), 2, axis=0)[:, 2:-2], peaks / peaks.sum())


def process(rng: np.random.Generator, count: int, smoothness: float) -> Linear:
    """A Matérn process over seven of its lengths, seen at a third of the times."""
    gaps = np.sqrt(2 * smoothness) * linalg.toeplitz(np.linspace(0, 7, count))
    kernel = (1 + gaps + (smoothness > 2) * gaps**2 / 3) * np.exp(-gaps)
    factor = linalg.cholesky(kernel + 1e-9 * np.eye(count), lower=True)
    seen = np.eye(count)[rng.random(count) < 1 / 3]
    return Linear(seen, linalg.inv(factor), factor @ rng.standard_normal(count))


def _solved(key: jax.Array, rng: np.random.Generator, problem: Linear, sigma: float) -> dict:
    y = problem.forward @ problem.signal + rng.normal(0, sigma, len(problem.forward))
    (theta, std), fit = problem.exact(y, sigma), js.estimate(key, problem.model(y, sigma))
    posterior = js.sample(key, fit.model)
    return {
        "converged": bool(fit.converged & posterior.converged),
        "theta_error": abs(float(fit.params["theta"]) / theta - 1),
        "worst_std_error": float(np.abs(posterior.std / std - 1).max()),
        "posterior": posterior,
    }


def _study(settings: Settings, rng: np.random.Generator) -> dict[str, float]:
    problem, limits = relaxation(), (min(settings.signal_to_noise), max(settings.signal_to_noise))
    sigmas = 1 / np.geomspace(*limits, settings.replicates)
    data = problem.forward @ problem.signal + sigmas[:, None] * rng.standard_normal(
        (len(sigmas), 500)
    )

    def one(key: jax.Array, y: jax.Array, sigma: jax.Array) -> tuple:
        fit = js.estimate(key, problem.model(y, sigma))
        return fit.params["theta"], fit.converged, js.sample(key, fit.model).std

    keys = jax.random.split(jax.random.key(settings.seed), len(sigmas))
    (thetas, converged, stds), seconds = timed(lambda: jax.jit(jax.vmap(one))(keys, data, sigmas))
    exact_thetas, exact_stds = zip(*map(problem.exact, data, sigmas), strict=True)
    return {
        "converged": float(np.mean(converged)),
        "theta_error": float(np.abs(thetas / np.array(exact_thetas) - 1).max()),
        "worst_std_error": float(np.abs(stds / np.array(exact_stds) - 1).max()),
        "seconds": seconds,
    }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rng, key = np.random.default_rng(settings.seed), jax.random.key(settings.seed)
    study = bench.log(_study(settings, rng))
    cases = [
        (f"relaxation, SNR {snr:,g}", relaxation(), 1 / snr) for snr in settings.signal_to_noise
    ]
    cases += [
        (f"Matérn process, ν = {nu:g}", process(rng, settings.times, nu), 0.05)
        for nu in settings.smoothness
    ]
    rows = [{"problem": name} | _solved(key, rng, *rest) for name, *rest in cases]
    posteriors = [row.pop("posterior") for row in rows]
    with bench.figure("posteriors", 1, 2) as pair:
        for axes, index in zip(pair, (0, -1), strict=True):
            (name, problem, _), found = cases[index], posteriors[index]
            band = found.mean - 2 * found.std, found.mean + 2 * found.std
            axes.fill_between(range(len(problem.signal)), *band, alpha=0.3, label="mean ± 2 sd")
            axes.plot(problem.signal, "k", linewidth=1, label="truth")
            axes.set(title=name, xlabel="entry of x")
        pair[0].legend(fontsize="x-small")
    return {"summary": {"problems": rows, "study": study}}
