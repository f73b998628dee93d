"""CT and MRI with total variation, and a small CT problem against its exact answers."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import skimage
from scipy import optimize

import jaxsapg as js
from experiments import scanners
from experiments.bench import Bench, show
from experiments.config import Schema
from experiments.measures import add_noise, oracle, timed


class Settings(Schema):
    size: int = 256
    scans: list[Literal["ct", "mri"]]
    scenes: list[Literal["head", "camera", "phantom"]]
    snr_db: list[int]
    # Of θ's Monte Carlo error. The PSNR does not notice 1 %.
    tolerance: float = 0.01
    with_sure: bool = True
    small_size: int = 48
    small_views: int = 24
    small_snr_db: list[int]


def _scan(settings: Settings, kind: str, scene: str, snr_db: int) -> tuple[dict[str, Any], Any]:
    rng, key = np.random.default_rng(settings.seed), jax.random.key(settings.seed)
    *scan, truth = scanners.SCANS[kind](scanners.scene(scene, settings.size), snr_db, rng)
    data = js.likelihoods.Gaussian(*scan)
    model = js.Model(data, js.priors.TotalVariation())

    def restored() -> tuple[js.estimation.Fit, js.solvers.Solution]:
        fit = js.estimate(key, model, stop=js.estimation.Settled(settings.tolerance))
        return fit, js.solve_map(fit.model)

    def error_db(x: jax.Array) -> float:
        return float(10 * np.log10(np.mean(np.abs(x - truth) ** 2)))

    (fit, solution), seconds = timed(restored)
    theta, psnr = float(fit.params["theta"]), -error_db(solution.value)
    best, least = oracle(
        lambda at: error_db(js.solve_map(model.given(theta=at), tolerance=4e-3).value), theta, 2.5
    )
    row = {"scan": kind, "scene": scene, "snr_db": snr_db, "theta": theta, "best_theta": best}
    row |= {"psnr": psnr, "gap_db": -least - psnr, "seconds": seconds, "steps": int(fit.steps)}
    row |= {
        "iterations": int(solution.steps),
        "converged": bool(fit.converged & solution.converged),
    }
    if settings.with_sure:
        near = js.Model(data, js.priors.TotalVariation(js.Unknown(theta)))
        chosen, row["sure_seconds"] = timed(
            lambda: js.selection.select(key, near, js.selection.sure(), tolerance=4e-3)
        )
        row["sure_gap_db"] = error_db(js.solve_map(chosen.model).value) - least
    return row, np.abs(solution.value)


def _times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return matrix @ x.ravel()


def _small(settings: Settings) -> list[dict[str, Any]]:
    """White Gaussian signals, through scikit-image's projector given as a plain function."""
    shape, angles = (settings.small_size,) * 2, np.linspace(0, 180, settings.small_views, False)
    units = np.eye(settings.small_size**2).reshape(-1, *shape)
    matrix = np.stack([skimage.transform.radon(x, angles, circle=False).ravel() for x in units], 1)
    operator = js.operators.Function(
        jax.tree_util.Partial(_times, jnp.asarray(matrix, float)), shape
    )
    powers, vectors = np.linalg.eigh(matrix @ matrix.T)
    powers, seen = powers.clip(0), (matrix.T @ vectors) ** 2
    rng, key = np.random.default_rng(settings.seed), jax.random.key(settings.seed)

    def row(snr_db: int) -> dict[str, Any]:
        y, sigma = add_noise(matrix @ rng.normal(size=len(units)), snr_db, rng)

        def loss(theta: float) -> float:
            variances = powers / theta + sigma**2
            return np.sum(np.log(variances) + (vectors.T @ y) ** 2 / variances)

        exact = optimize.minimize_scalar(loss, bounds=(0.1, 10)).x
        std = np.sqrt((1 - seen @ (1 / (powers + exact * sigma**2))) / exact)
        model = js.Model(js.likelihoods.Gaussian(y, operator, sigma), js.priors.Quadratic())
        fit, fitting = timed(lambda: js.estimate(key, model))
        posterior, sampling = timed(lambda: js.sample(key, fit.model))
        return {
            "snr_db": snr_db,
            "theta_ratio": float(fit.params["theta"] / exact),
            "std_ratio": float(np.median(posterior.std.ravel() / std)),
            "estimate_seconds": fitting,
            "sample_seconds": sampling,
            "converged": bool(fit.converged & posterior.converged),
        }

    # The first is run twice, to compile.
    return [row(snr_db) for snr_db in settings.small_snr_db[:1] + settings.small_snr_db][1:]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    cases = [
        (k, name, db) for k in settings.scans for name in settings.scenes for db in settings.snr_db
    ]
    rows, columns = [], len(settings.scenes) * len(settings.snr_db)
    with bench.figure("scans", max(len(settings.scans), 1), max(columns, 1)) as axes:
        for ax, (kind, scene, snr_db) in zip(axes, cases, strict=False):
            row, image = _scan(settings, kind, scene, snr_db)
            rows.append(bench.log(row))
            show(ax, image, f"{kind.upper()} at {snr_db} dB: {row['psnr']:.1f} dB", limits=(0, 1))
    small = [bench.log(row) for row in _small(settings)] if settings.small_snr_db else []
    return {"summary": {"scans": rows, "small": small}}
