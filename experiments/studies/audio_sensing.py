"""Recovering a tune from a few hundred of its samples: the SAPG thesis, 5.3.

The prior is ℓ1 on 2,900 notes, and the figures are means over five draws. As in the thesis, SAPG
beats the usual heuristic for the MAP estimate. Refitting by least squares favours a larger weight,
and then the heuristic wins. The chain under `SpikeAndSlab` starts from the MAP estimate. It gains
12 to 14 dB in three draws, and stays within about 1 dB in the other two.
"""

import warnings
from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench, draw_error_curve
from experiments.config import Schema
from experiments.measures import mean_by, mse_db

_LOWEST_HERTZ, _SLOT_SECONDS, _SWEEPS = 16.35, 0.25, 400
# "Mary had a little lamb" in semitones above middle C, which is 48 above the lowest note.
_TUNE = (
    4,
    2,
    0,
    2,
    4,
    4,
    4,
    None,
    2,
    2,
    2,
    None,
    4,
    7,
    7,
    None,
    4,
    2,
    0,
    2,
    4,
    4,
    4,
    4,
    2,
    2,
    4,
    2,
    0,
)


class Settings(Schema):
    sample_rate: int = 44100
    slots: int = 29
    notes: int = 100
    measurements: int = 456
    sigma: float = 0.015
    draws: int = 5
    curve_points: int = 10


class Case:
    def __init__(self, settings: Settings, rng: np.random.Generator):
        t = np.arange(round(settings.sample_rate * _SLOT_SECONDS))[:, None] / settings.sample_rate
        envelope = (1 + np.exp(-3.75) - np.exp(-15 * t)) * np.exp(-15 * t)
        self.atoms = envelope * np.sin(
            2 * np.pi * _LOWEST_HERTZ * 2 ** (np.arange(settings.notes) / 12) * t
        )
        score = np.zeros((settings.slots, settings.notes))
        for slot, note in enumerate(_TUNE[: settings.slots]):
            if note is not None:
                score[slot, 48 + note] = 1
        self.sound = self.play(score)
        slots, ticks = np.divmod(
            rng.choice(self.sound.size, settings.measurements, replace=False), len(t)
        )
        matrix = np.zeros((settings.measurements, *score.shape))
        matrix[np.arange(len(slots)), slots] = self.atoms[ticks]
        self.matrix = matrix.reshape(len(slots), -1)
        self.y = self.matrix @ score.ravel() + settings.sigma * rng.standard_normal(len(slots))
        data = js.likelihoods.Gaussian(self.y, js.operators.Matrix(self.matrix), settings.sigma)
        self.model = js.Model(data, js.priors.L1())

    def play(self, score: np.ndarray) -> np.ndarray:
        return (score.reshape(-1, self.atoms.shape[1]) @ self.atoms.T).ravel()

    def lasso(self, theta: float) -> np.ndarray:
        return np.asarray(js.solve_map(self.model.given(theta=theta), tolerance=3e-4).value)

    def with_exact_zeros(self, key: jax.Array, start: np.ndarray) -> dict[str, Any]:
        """Under `SpikeAndSlab`. A note moves only to the next, so the chain needs a good start."""
        model = js.Model(self.model.likelihood, js.priors.SpikeAndSlab())
        fit_key, sample_key = jax.random.split(key)
        fit = js.estimate(fit_key, model, position=start)
        with warnings.catch_warnings(action="ignore", category=js.SamplingWarning):
            draws = js.sample(sample_key, fit.model, steps=_SWEEPS, position=fit.position)
        return {
            "mse_db": mse_db(self.play(np.asarray(draws.mean)), self.sound),
            "notes": int(np.sum(draws.nonzero > 0.5)),
            "fit_converged": bool(fit.converged),
            "chain_converged": bool(draws.converged),
        }

    def errors(self, theta: float) -> dict[str, float]:
        """Of the sound: from the MAP estimate, and from a least-squares fit on its support."""
        x = self.lasso(theta)
        refitted = np.zeros(x.shape)
        refitted[x != 0] = np.linalg.lstsq(self.matrix[:, x != 0], self.y)[0]
        return {
            "mse_db": mse_db(self.play(x), self.sound),
            "refitted_mse_db": mse_db(self.play(refitted), self.sound),
        }

    def error_at(self, theta: float) -> float:
        return self.errors(theta)["mse_db"]


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows: list[dict[str, Any]] = []
    spikes = []
    for draw in range(settings.draws):
        case = Case(settings, np.random.default_rng([settings.seed, draw]))
        key = jax.random.key(settings.seed + draw)
        fit = js.estimate(key, case.model, stop=js.estimation.Settled(0.01))
        heuristic = 0.1 * np.abs(case.matrix.T @ case.y).max() / settings.sigma**2
        grid = heuristic * np.geomspace(0.03, 2, settings.curve_points)
        thetas = {
            "default": float(fit.params["theta"]),
            "heuristic": heuristic,
            "oracle": min(grid, key=case.error_at),
        }
        rows += [
            bench.log({"draw": draw, "method": m, "theta": t, **case.errors(t)})
            for m, t in thetas.items()
        ]
        spikes.append(bench.log(case.with_exact_zeros(key, case.lasso(thetas["default"]))))
        if draw == 0:
            with bench.figure("example", 1, 2) as (iterates, curve):
                trace = fit.trace.trimmed()
                iterates.semilogy(trace.step, trace.params["theta"])
                iterates.set(xlabel="step", ylabel="θ")
                draw_error_curve(curve, case.error_at, rows, settings.curve_points)
    columns = ("theta", "mse_db", "refitted_mse_db")
    summary: dict[str, Any] = {column: mean_by(rows, column, "method") for column in columns}
    summary["spike_and_slab_mse_db"] = np.mean([row["mse_db"] for row in spikes])
    return {"summary": summary, "cases": rows, "spike_and_slab": spikes}
