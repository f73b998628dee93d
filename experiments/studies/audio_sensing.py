"""Recovering a tune from a few hundred of its samples: the SAPG thesis, 5.3."""

from typing import Any

import jax
import numpy as np

import jaxsapg as js
from experiments.bench import Bench, draw_error_curve
from experiments.config import Schema
from experiments.measures import mean_by, mse_db

_LOWEST_HERTZ, _SLOT_SECONDS = 16.35, 0.25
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

    def errors(self, theta: float) -> dict[str, float]:
        """Of the sound: from the MAP estimate, and from a least-squares fit on its support."""
        x = np.asarray(js.solve_map(self.model.given(theta=theta), tolerance=3e-4).value)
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
    for draw in range(settings.draws):
        case = Case(settings, np.random.default_rng([settings.seed, draw]))
        fit = js.estimate(
            jax.random.key(settings.seed + draw), case.model, stop=js.estimation.Settled(0.01)
        )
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
        if draw == 0:
            with bench.figure("example", 1, 2) as (iterates, curve):
                trace = fit.trace.trimmed()
                iterates.semilogy(trace.step, trace.params["theta"])
                iterates.set(xlabel="step", ylabel="θ")
                draw_error_curve(curve, case.error_at, rows, settings.curve_points)
    return {
        "summary": {
            column: mean_by(rows, column, "method")
            for column in ("theta", "mse_db", "refitted_mse_db")
        },
        "cases": rows,
    }
