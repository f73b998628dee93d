"""The tables of Pereyra, Vargas-Mieles and Zygalakis: SK-ROCK (2020) and latent space (2023)."""

import math
from typing import Any

import numpy as np

from experiments.problems import SAMPLERS
from experiments.studies.gaussian_targets import amplification
from experiments.tables.cells import Table, beside, figures, fixed, images, with_error
from experiments.tables.stored import stored

_NAMES = dict(zip(SAMPLERS, ("MYULA", "SK-ROCK", "SGS", "ls-MYULA", "ls-SK-ROCK"), strict=True))
_LATENT_GRADIENTS = 15 * 15_000


def _name(sampler: str) -> str:
    kind, _, stages = sampler.partition(":")
    return _NAMES[kind] + f", s = {stages}" * bool(stages)


def _speed_up(row: dict[str, Any], ess: float, baseline: float) -> str:
    """A published ESS comes from one series, so its relative error is √(6 / ESS)."""
    if row["sampler"] == "myula":
        return ""
    ratio, decimals = ess / baseline, 1 + (row["speed_up"] < 3)
    error = ratio * math.sqrt(6 / ess + 6 / baseline)
    ours = with_error(row["speed_up"], row["speed_up_error"], decimals)
    return beside(ours, with_error(ratio, error, 1))


def _closed_form(row: dict[str, Any], myula: dict[str, Any]) -> str:
    """The speed-up along a Gaussian direction that is as slow under MYULA as the measured ones."""
    if row is myula:
        return ""
    curvature = 2 * myula["slow"] / (1 + myula["slow"]) / myula["step"]
    stages = row["cost"] if row["cost"] > 1 else None
    kept, _ = amplification(np.array(-row["step"] * curvature), stages)
    return fixed((1 - kept) / (1 + kept) / row["cost"] / myula["slow"], 1)


def _fastest(row: dict[str, Any], gradients: float) -> str:
    least, most = (figures(rate * gradients, 2) for rate in (min(row["fast"]), max(row["fast"])))
    return f"{least} to {most}"


def gaussian_cost() -> Table:
    run = stored("gaussian_targets")
    powers = run.summary["exponent_of_cost_in_condition_number"]
    table: Table = [["ε²", "MYULA's scheme", "SK-ROCK"]]
    for accuracy in run.settings["accuracies"]:
        ours = (powers[f"{name} to {accuracy}"] for name in ("Euler", "SK-ROCK"))
        cells = (fixed(power) if power else "not reached" for power in ours)
        table.append([accuracy, *map(beside, cells, ("1", "0.5"))])
    return table


def one_dimensional() -> Table:
    published = [
        (1e-5, 36, 0.048),
        (1.7e-3, 600, 0.014),
        (4e-3, 950, 0.010),
        (1e-5, 170, 0.013),
        (1.7e-3, 3400, 0.032),
        (4e-3, 4900, 0.039),
    ]
    run = stored("one_dimensional")
    size = f"{run.settings['chains']} of {figures(run.settings['gradients'], 2)} gradients"
    table: Table = [["law", "sampler", "step", "ESS", "KL", "chains"]]
    for row, (step, ess, kl) in zip(run.summary, published, strict=True):
        cells = (
            beside(figures(row["step"], 2), figures(step, 2)),
            beside(with_error(row["ess_per_15e6_gradients"], row["ess_sd"], 0), fixed(ess, 0)),
            beside(with_error(row["kl"], row["kl_sd"], 4), fixed(kl, 3)),
        )
        sampler = row["sampler"].replace(" ", ", s = ")
        table.append([row["target"].capitalize(), sampler, *cells, size])
    return table


def _skrock(config: str, gradients: float, published: list[tuple[float, float, float]]) -> Table:
    """Each published row has the step, and the ESS of the slowest and the fastest component."""
    run = stored(config)
    header = "sampler", "step", "slow ESS", "speed-up", "closed form", "fast ESS"
    table: Table = [[*header, "images", "gradients run"]]
    for row, (step, slow, fast) in zip(run.summary, published, strict=True):
        table.append(
            [
                _name(row["sampler"]),
                beside(figures(row["step"]), figures(step)),
                beside(figures(row["slow"] * gradients), figures(slow)),
                _speed_up(row, slow, published[0][1]),
                _closed_form(row, run.summary[0]),
                beside(_fastest(row, gradients), figures(fast, 2)),
                images(1, run.settings["size"]),
                fixed(row["gradients"], 0),
            ]
        )
    return table


def skrock_deblurring() -> Table:
    published = [(0.106, 2.88e3, 1e6), (14.65, 4e4, 2.63e4), (34.3, 6.27e4, 6.92e4)]
    return _skrock("cameraman_skrock", 1e7, published)


def skrock_unmixing() -> Table:
    published = [(1.79e-9, 150, 6.3e3), (3.11e-7, 2.9e3, 1.7e4), (7.28e-7, 5.69e3, 3.63e4)]
    return _skrock("unmixing_sampling", 5e6, published)


def skrock_tomography() -> Table:
    published = [(1.67e-5, 1.31e4, 1.64e5), (5.02e-4, 5.31e4, 2.56e5), (2.3e-3, 2.65e5, 1.33e5)]
    return _skrock("tomography", 5e6, published)


def _latent(problem: str, published: dict[str, list[int]]) -> Table:
    header = "image", "sampler", "slow ESS", "speed-up", "closed form", "fast ESS"
    table: Table = [[*header, "size", "gradients run"]]
    for image, counts in published.items():
        run = stored(f"{image}_{problem}")
        for row, ess in zip(run.summary, counts, strict=True):
            table.append(
                [
                    image,
                    _name(row["sampler"]),
                    beside(fixed(row["slow"] * _LATENT_GRADIENTS, 0), fixed(ess, 0)),
                    _speed_up(row, ess, counts[0]),
                    _closed_form(row, run.summary[0]),
                    figures(np.median(row["fast"]) * _LATENT_GRADIENTS, 2),
                    f"{run.settings['size']}²",
                    fixed(row["gradients"], 0),
                ]
            )
    return table


def latent_deblurring() -> Table:
    return _latent(
        "deblurring", {"cameraman": [46, 1175, 49, 54, 1604], "man": [23, 804, 38, 47, 1107]}
    )


def latent_inpainting() -> Table:
    return _latent("inpainting", {"cameraman": [14, 281, 14, 21, 448], "man": [8, 163, 9, 8, 255]})


def latent_tgv_mixing() -> Table:
    run = stored("tgv_deblurring")
    table: Table = [["sampler", "speed-up", "closed form", "size", "gradients run"]]
    for row in run.summary[1:]:
        speed_up = with_error(row["speed_up"], row["speed_up_error"], 1)
        sizes = f"{run.settings['size']}²", fixed(row["gradients"], 0)
        table.append([_name(row["sampler"]), speed_up, _closed_form(row, run.summary[0]), *sizes])
    return table


_STEPPED = ("myula", "skrock", "ls-myula", "ls-skrock")
_STEP_TITLES = [f"step of {_NAMES[name]}" for name in _STEPPED]


def latent_parameters() -> Table:
    # θ, ρ², σ² and the four steps.
    published = [
        (0.044, 0.480, 0.335, 0.167, 67.959, 0.237, 96.294),
        (0.048, 0.265, 0.185, 0.092, 37.483, 0.131, 53.120),
        (0.058, 0.65, 0.388, 0.194, 78.698, 0.283, 114.717),
        (0.05, 0.37, 0.219, 0.109, 44.470, 0.160, 64.874),
    ]
    run = stored("split_model")
    rule = "θ by the paper's rule"
    table: Table = [["problem", "image", "θ", rule, "ρ²", "σ²", *_STEP_TITLES, "size"]]
    for row, theirs in zip(run.summary["published"], published, strict=True):
        ours = row["theta"], row["rho2"], row["sigma2"], *map(row["step_sizes"].get, _STEPPED)
        theta, *cells = map(beside, map(figures, ours), (f"{value:.3g}" for value in theirs))
        image = row["image"].removesuffix(".tif").removesuffix("@2")
        early = ", ".join(fixed(value, 3) for value in row["published_thetas"])
        table.append([row["problem"], image, theta, early, *cells, f"{run.settings['size']}²"])
    return table


def latent_times() -> Table:
    published = {"deblurring": (38, 610, 47, 43, 610), "inpainting": (41, 580, 47, 38, 560)}
    run = stored("split_model")
    table: Table = [["ms a step", *_NAMES.values(), "images"]]
    for problem, seconds in run.summary["seconds_per_step"].items():
        pairs = zip(map(seconds.get, SAMPLERS), published[problem], strict=True)
        cells = [beside(figures(1e3 * ours, 2), str(theirs)) for ours, theirs in pairs]
        table.append([problem, *cells, images(1, run.settings["size"])])
    return table


def latent_tgv() -> Table:
    run, variance = stored("split_model"), 5.04e-5
    row = run.summary["tgv"]
    ours = row["rho2"], *map(row["step_sizes"].get, _STEPPED)
    pairs = zip(ours, (7.15e-5, 2.51e-5, 5.10e-3, 3.56e-5, 7.21e-3), strict=True)
    cells = [beside(figures(a / row["sigma2"]), figures(b / variance)) for a, b in pairs]
    weights = beside(figures(row["theta"]), "4.46"), beside(figures(row["theta2"]), "7.38")
    return [
        ["θ₁", "θ₂", "ρ²", *_STEP_TITLES, "images"],
        [*weights, *cells, images(1, run.settings["tgv_size"])],
    ]
