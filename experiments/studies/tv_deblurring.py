"""Periodic deblurring with total variation: Tables 1 and 2 of Vidal et al. (2020).

The oracle depends only on the draw of the noise, so its gap from the paper, about 0.02 dB, is the
error to expect. Joint MAP is further off, because the paper stops that rule's solver early (its
Appendix C). With `tolerance=0.06` ours gives 25.20, 22.83 and 19.81, which leaves 0.13 dB at 20 dB
unexplained. At this size marginal MAP has the θ of joint MAP, and SURE that of SUGAR.

The default finds the marginal likelihood's maximiser, which is 1.2 times the oracle's θ at 40 dB
and 2.2 times at 20 dB. The published recipe ends lower, which in heavy noise is to its gain. With
unknown noise its σ is too high, although each of its stages starts from the one before.
"""

import functools
import itertools
import math
from typing import Any, Literal

import jax
import numpy as np
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, draw_error_curve, show
from experiments.config import Schema
from experiments.measures import add_noise, mean_by, mse_db, timed
from experiments.rules import Rival, choose

Method = Literal["oracle", "published", "default", "restore"] | Rival


class Settings(Schema):
    images: list[str]
    snr_db: list[float]
    methods: list[Method]
    psf: str = "box:9"
    size: int | None = None
    known_sigma: bool = True
    # What the published recipe assumes about an unknown noise level.
    snr_range_db: list[float] = [15, 45]  # noqa: RUF012


class Case:
    def __init__(self, settings: Settings, truth: np.ndarray, snr_db: float, index: int):
        self.settings, self.truth = settings, truth
        self.psf = js.psf.parse(settings.psf)
        self.key = jax.random.key(settings.seed + index)
        rng = np.random.default_rng([settings.seed, index])
        self.blurred = ndimage.convolve(truth, self.psf, mode="wrap")
        self.y, self.sigma = add_noise(self.blurred, snr_db, rng)

    def model(self, sigma: Any, theta: Any = None) -> js.Model:
        blur = js.operators.Convolution(self.psf, self.y.shape)
        return js.Model(
            js.likelihoods.Gaussian(self.y, blur, sigma), js.priors.TotalVariation(theta)
        )

    def error_at(self, theta: float) -> float:
        return mse_db(js.solve_map(self.model(self.sigma, theta)).value, self.truth)

    def fit(self, method: Method) -> js.estimation.Fit:
        known = self.settings.known_sigma
        if method == "default":
            return js.estimate(self.key, self.model(self.sigma if known else None))
        high, low = (self.blurred.std() / 10 ** (snr / 20) for snr in self.settings.snr_range_db)
        unknown = js.Unknown(math.sqrt((low**2 + high**2) / 2), lower=low, upper=high)
        model = self.model(self.sigma if known else unknown)
        return js.estimate(self.key, model, js.estimation.published())

    def solve(self, method: Method) -> dict[str, Any]:
        if method not in ("published", "default", "restore"):
            found = choose(self.key, self.model(self.sigma), method, self.truth)
            theta, error = float(found.params["theta"]), mse_db(found.value, self.truth)
            return {
                "theta": theta,
                "sigma": self.sigma,
                "mse_db": error,
                "converged": bool(found.converged),
            }
        if method == "restore":
            sigma = self.sigma if self.settings.known_sigma else None
            out = js.restore(self.y, psf=self.psf, sigma=sigma, boundary="periodic")
            error = mse_db(out.image, self.truth)
            return {
                "theta": out.theta,
                "sigma": out.sigma,
                "mse_db": error,
                "converged": out.converged,
            }
        fit = self.fit(method)
        solution = js.solve_map(fit.model)
        return {
            "theta": float(fit.params["theta"]),
            "sigma": float(fit.params.get("sigma", self.sigma)),
            "mse_db": mse_db(solution.value, self.truth),
            "converged": bool(fit.converged & solution.converged),
            "steps": int(fit.steps),
        }


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    rows = []
    for index, (name, snr) in enumerate(itertools.product(settings.images, settings.snr_db)):
        case = Case(settings, bench.image(name, settings.size), snr, index)
        for method in settings.methods:
            result, seconds = timed(functools.partial(case.solve, method))
            labels = {"image": name, "snr_db": snr, "method": method}
            extras = {"sigma_ratio": result["sigma"] / case.sigma, "seconds": seconds}
            rows.append(bench.log(labels | result | extras))
        if index == len(settings.snr_db) // 2:
            _draw(case, bench, rows[-len(settings.methods) :])
    columns = ("mse_db", "sigma_ratio", "converged", "seconds")
    return {"summary": {c: mean_by(rows, c, "method", "snr_db") for c in columns}, "cases": rows}


def _draw(case: Case, bench: Bench, rows: list[dict[str, Any]]) -> None:
    fits = {method: case.fit(method) for method in ("published", "default")}
    with bench.figure("example", 2, 3) as axes:
        pictures = case.truth, case.y, js.solve_map(fits["default"].model).value
        for ax, picture, title in zip(
            axes, pictures, ("truth", "data", "MAP estimate"), strict=False
        ):
            show(ax, picture, title, limits=(0, 255))
        draw_error_curve(axes[5], case.error_at, rows, 9, "MSE (dB) with the true σ")
        for colour, (method, fit) in zip(("C0", "C1"), fits.items(), strict=True):
            trace = fit.trace.trimmed()
            axes[3].semilogy(trace.step, trace.params["theta"], colour, label=method)
            axes[4].plot(trace.step, trace.params.get("sigma", 0 * trace.step + case.sigma), colour)
        axes[3].set(xlabel="step", ylabel="θ")
        axes[3].legend()
        axes[4].axhline(case.sigma, color="k", linestyle=":")
        axes[4].set(xlabel="step", ylabel="σ (dotted: true)")
