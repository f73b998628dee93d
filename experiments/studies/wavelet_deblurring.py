"""Deblurring with an ℓ1 prior on the coefficients of a Haar frame: Vidal et al. (2020), Table 3.

`map_tolerance = 4.5e-3` is about where the text's solver stops, and the match of the recipe to 10⁻³
depends on it. The oracle has no rule to get wrong, so its gap of 0.3 dB lies in the solver. The
stop even sets the order of the rules. At 20 dB the recipe to 10⁻⁴, that to 10⁻³ and joint MAP
choose θ of 0.028, 0.046 and 0.080. With `map_tolerance = 0.025` these give 24.39, 24.54 and 24.76,
in the paper's order. The authors' scripts stop at a change of 10⁻⁴ in the objective, where the text
has 10⁻⁵, but a plain SALSA with that stop does not reproduce the table either.

Our discrepancy principle chooses a smaller θ than the paper's errors suggest. The paper finds it by
continuation, which may take the solver further; we could not confirm that.

The recipe also stops its own iteration early. The true maximiser is about six times smaller,
because one weight also covers the approximation. So `restore` uses the analysis form, and leaves
the approximation free.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, Row, Rows, draw_error_curve, show
from experiments.config import Parallel
from experiments.measures import add_noise, mean_by, mse_db, timed
from experiments.rules import Rival, choose

# Where the rules start their search.
_TYPICAL_THETA = 0.04


class Settings(Parallel):
    images: list[str]
    snr_db: list[float]
    # "default" is restore(prior="wavelet"). The others use the paper's synthesis model, on which
    # "converged" runs the default recipe, and "published_tight" the paper's to 1e-4.
    methods: list[Literal["published", "published_tight", "converged", "default", "oracle"] | Rival]
    size: int | None = None
    # The table rests on where SALSA stops, well short of the minimiser: this tolerance is about its
    # relative change of 1e-5 in the objective.
    map_tolerance: float = 4.5e-3
    curve_points: int = 7


class Salsa(js.solvers.ADMM):
    """The paper's solver, whose penalty is θ/σ² at every θ that a rule tries."""

    def __init__(self) -> None:
        super().__init__(penalty=1.0)  # so that it does not adapt

    def init(self, model: Any, x: jax.Array) -> Any:
        return js.solvers.ADMM(model.prior.theta / model.likelihood.sigma**2).init(model, x)


class Case:
    def __init__(self, settings: Settings, truth: np.ndarray, snr_db: float, index: int):
        self.settings, self.truth, self.key = settings, truth, jax.random.key(settings.seed + index)
        self.psf, rng = js.psf.box(9), np.random.default_rng([settings.seed, index])
        self.y, self.sigma = add_noise(ndimage.convolve(truth, self.psf, mode="wrap"), snr_db, rng)
        self.synthesis = js.operators.HaarFrame(truth.shape, 3).T
        operator = js.operators.Convolution(self.psf, truth.shape) @ self.synthesis
        self.model = js.Model(js.likelihoods.Gaussian(self.y, operator, self.sigma), js.priors.L1())

    def error(self, coefficients: jax.Array) -> float:
        return mse_db(self.synthesis(coefficients), self.truth)

    def solution(self, theta: Any) -> js.solvers.Solution:
        model = self.model.given(theta=theta)
        return js.solve_map(model, Salsa(), tolerance=self.settings.map_tolerance)

    def solve(self, method: str) -> dict[str, Any]:
        if method == "default":
            out = js.restore(
                self.y, psf=self.psf, sigma=self.sigma, prior="wavelet", boundary="periodic"
            )
            return {
                "theta": out.theta,
                "mse_db": mse_db(out.image, self.truth),
                "converged": out.converged,
            }
        if method not in ("published", "published_tight", "converged"):
            model = js.Model(self.model.likelihood, js.priors.L1(js.Unknown(_TYPICAL_THETA)))
            options = {"solver": Salsa(), "tolerance": self.settings.map_tolerance}
            found = choose(self.key, model, method, self.error, **options)
            return {
                "theta": float(found.params["theta"]),
                "mse_db": self.error(found.value),
                "converged": bool(found.converged),
            }
        tolerance = 1e-4 if method == "published_tight" else 1e-3
        recipe = js.estimation.published(warmup=0, tolerance=tolerance)
        recipe = None if method == "converged" else recipe
        fit = js.estimate(self.key, self.model, recipe)
        solution = self.solution(fit.params["theta"])
        converged = bool(fit.converged & solution.converged)
        return {
            "theta": float(fit.params["theta"]),
            "mse_db": self.error(solution.value),
            "converged": converged,
            "steps": int(fit.steps),
            "map_steps": int(solution.steps),
        }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    def solved(index: int, name: str, snr: float) -> Iterator[Row]:
        case = Case(settings, bench.image(name, settings.size), snr, index)
        for method in settings.methods:
            result, seconds = timed(functools.partial(case.solve, method))
            yield {"image": name, "snr_db": snr, "method": method, **result, "seconds": seconds}

    rows = bench.each(solved, itertools.product(settings.images, settings.snr_db), settings.workers)
    first = Case(settings, bench.image(settings.images[0], settings.size), settings.snr_db[0], 0)
    _draw(first, bench, rows[: len(settings.methods)])
    columns = "mse_db", "converged", "seconds"
    return {"summary": {c: mean_by(rows, c, "method", "snr_db") for c in columns}, "cases": rows}


def _draw(case: Case, bench: Bench, rows: Rows) -> None:
    with bench.figure("example", 1, 3) as (data, estimate, curve):
        image = case.synthesis(case.solution(rows[0]["theta"]).value)
        show(data, case.y, "data", limits=(0, 255))
        show(estimate, image, "MAP estimate", limits=(0, 255))
        draw_error_curve(
            curve,
            lambda theta: case.error(case.solution(theta).value),
            [row for row in rows if row["method"] != "default"] or rows,
            case.settings.curve_points,
        )
