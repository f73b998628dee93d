"""How often "converged" is false, and whether intervals cover, on models with known answers.

The models have 64 to 576 entries and 0 to 70 dB: sixteen operators, under three Gaussian priors, a
Laplace prior and an exponential one. The maximiser comes from dense algebra or a closed form. All
runs stop on `Settled(0.01)`, which is looser than the default. MYULA ends `biased` in heavy noise,
and both it and SK-ROCK are too slow in light noise.
"""

import concurrent.futures
import multiprocessing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxsapg as js
from experiments import known_models
from experiments.bench import Bench
from experiments.config import Parallel, UserError
from experiments.mixing import quietly

# An estimate is wrong beyond both this share of the truth and this many of its own errors.
_WRONG_SHARE, _WRONG_ERRORS = 0.05, 3.0
_LEVELS = (0.5, 0.9, 0.99)
_RANKED_DRAWS = 19
_SAMPLERS: dict[str, Callable[[], js.samplers.Sampler | None]] = {
    "default": lambda: None,
    "proximal_mala": js.samplers.proximal_mala,
    "perturbation_optimisation": js.samplers.perturbation_optimisation,
    "myula": js.samplers.myula,
    "skrock": lambda: js.samplers.skrock(5),
}


class Settings(Parallel):
    # A kind is an operator, a prior, a sampler and a size. Its models share their compilation.
    kinds: int
    models_per_kind: int
    # Each is drawn in proportion to its number.
    samplers: dict[str, int]
    sides: list[int]
    snr_db: list[float]
    tolerance: float
    # For the samplers whose steps each take many gradients. The others have the default.
    max_steps: dict[str, int]
    calibrated_kinds: int
    calibrated_per_kind: int
    calibrated_steps: int = 2000


class Kind(NamedTuple):
    operator: str
    prior: str
    sampler: str
    side: int
    seed: int


def _kinds(
    settings: Settings, count: int, samplers: dict[str, int], priors: list[str]
) -> list[Kind]:
    """The operators take turns, and the rest is drawn from what has a known answer with them."""
    rng, kinds = np.random.default_rng([settings.seed, count]), []
    for operator in np.resize(rng.permutation(list(known_models.OPERATORS)), count).tolist():
        is_diagonal = operator in known_models.DIAGONAL
        prior = str(rng.choice([p for p in priors if is_diagonal or p in known_models.GAUSSIAN]))
        is_real_gaussian = prior in known_models.GAUSSIAN and operator != "fourier sampling"
        names = [n for n in samplers if is_real_gaussian or n != "perturbation_optimisation"]
        weights = np.array([samplers[name] for name in names])
        sampler, side = rng.choice(names, p=weights / weights.sum()), rng.choice(settings.sides)
        kinds.append(Kind(operator, prior, str(sampler), int(side), int(rng.integers(2**31))))
    return kinds


def _models(settings: Settings, kind: Kind, count: int) -> Any:
    """One from each of `count` equal parts of the range of noise."""
    rng, edges = np.random.default_rng(kind.seed), np.linspace(*settings.snr_db, count + 1)
    for index, snr_db in enumerate(rng.uniform(edges[:-1], edges[1:])):
        known = known_models.draw(rng, kind.operator, kind.prior, snr_db, (kind.side, kind.side))
        yield jax.random.key(kind.seed + index), kind._asdict() | {"snr_db": snr_db}, known
    jax.clear_caches()


def _status(outcome: Any) -> str:
    names = (
        "converged", "max_steps", "on_bound", "few_samples", "unmixed", "biased", "at_rounding",
        "diverged",
    )  # fmt: skip
    return next(name for name in names if outcome.status == getattr(js.Status, name))


def _estimated(settings: Settings, kind: Kind) -> list[dict[str, Any]]:
    rows = []
    for key, row, known in _models(settings, kind, settings.models_per_kind):
        fit = js.estimate(
            key,
            known.model,
            sampler=_SAMPLERS[kind.sampler](),
            stop=js.estimation.Settled(settings.tolerance),
            max_steps=settings.max_steps.get(kind.sampler),
        )
        theta, error = float(fit.params["theta"]), float(fit.monte_carlo_error["theta"])
        gap = abs(theta - known.maximiser)
        wrong = gap > max(_WRONG_SHARE * known.maximiser, _WRONG_ERRORS * error)
        ratio = float(np.clip(np.nan_to_num(theta / known.maximiser), 1e-6, 1e6))
        rows.append(
            row | {"status": _status(fit), "steps": int(fit.steps), "ratio": ratio, "wrong": wrong}
        )
    return rows


def _calibrated(settings: Settings, kind: Kind) -> list[dict[str, Any]]:
    """Where the signal comes from the prior, its rank among the posterior's draws is uniform."""
    rows = []
    for key, row, known in _models(settings, kind, settings.calibrated_per_kind):
        model, steps = known.model.given(theta=known.theta), settings.calibrated_steps
        posterior = quietly(
            key, model, confirm=True, steps=steps, intervals=True, keep_samples=True
        )
        draws = np.asarray(posterior.samples)[0, :: steps // _RANKED_DRAWS][:_RANKED_DRAWS]
        ranks = np.bincount(np.sum(draws < known.signal, 0).ravel(), minlength=_RANKED_DRAWS + 1)
        covered = [
            float(np.mean((lower <= known.signal) & (known.signal <= upper)))
            for lower, upper in map(posterior.interval, _LEVELS)
        ]
        rows.append(
            row | {"status": _status(posterior), "covered": covered, "ranks": ranks / ranks.sum()}
        )
    return rows


def _all_rows(work: Callable, settings: Settings, kinds: list[Kind], bench: Bench) -> list[dict]:
    def logged(groups: Any) -> list[dict]:
        return [bench.log(row) for rows in groups for row in rows]

    if settings.workers == 1:
        return logged(work(settings, kind) for kind in kinds)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(settings.workers, context) as pool:
        return logged(pool.map(work, [settings] * len(kinds), kinds))


def _counts(rows: list[dict]) -> dict[str, int]:
    converged = [row for row in rows if row["status"] == "converged"]
    false = sum(row["wrong"] for row in converged)
    return {"runs": len(rows), "converged": len(converged), "false": false}


def _coverage(rows: list[dict]) -> dict[str, Any]:
    """Pixels of one model are not independent, so the error is taken over models."""
    covered = [row["covered"] for row in rows if row["status"] == "converged"]
    found: dict[str, Any] = {"runs": len(rows), "converged": len(covered)}
    if len(covered) > 1:
        found |= {"covered": np.mean(covered, 0), "error": stats.sem(covered)}
    return found


def _by(name: str, rows: list[dict], summary: Callable) -> dict[str, Any]:
    values = sorted({row[name] for row in rows})
    return {str(value): summary([row for row in rows if row[name] == value]) for value in values}


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    if strangers := sorted(set(settings.samplers) - set(_SAMPLERS)):
        raise UserError(f"unknown samplers {strangers}; choose from {', '.join(_SAMPLERS)}")
    priors = [*known_models.GAUSSIAN, *known_models.SEPARABLE]
    kinds = _kinds(settings, settings.kinds, settings.samplers, priors)
    fits = _all_rows(_estimated, settings, kinds, bench)
    # An improper prior has no draws to calibrate by.
    kinds = _kinds(
        settings, settings.calibrated_kinds, {"default": 1}, ["white", *known_models.SEPARABLE]
    )
    chains = _all_rows(_calibrated, settings, kinds, bench)

    with bench.figure("calibration", 1, 2) as (left, right):
        for status in sorted({row["status"] for row in fits}):
            points = [(row["snr_db"], row["ratio"]) for row in fits if row["status"] == status]
            snr_db, ratios = np.transpose(points)
            marker = "." if status == "converged" else "x"
            left.plot(snr_db, ratios.clip(0.5, 1.5), marker, markersize=4, label=status)
        left.axhspan(1 - _WRONG_SHARE, 1 + _WRONG_SHARE, color="0.9", zorder=0)
        left.set(xlabel="SNR (dB)", ylabel="θ over the maximiser, clipped")
        left.legend(fontsize="x-small")
        for label, is_converged in (("converged", True), ("warned", False)):
            if ranks := [
                r["ranks"] for r in chains if (r["status"] == "converged") == is_converged
            ]:
                right.stairs(np.mean(ranks, 0) * (_RANKED_DRAWS + 1), label=f"{len(ranks)} {label}")
        right.axhline(1, color="0.6", linewidth=0.8, zorder=0)
        right.set(xlabel="rank of the truth among the draws", ylabel="relative frequency")
        right.legend(fontsize="x-small")
    summary = {
        "estimates": _counts(fits),
        **{f"by_{name}": _by(name, fits, _counts) for name in ("sampler", "prior", "side")},
        "levels": _LEVELS,
        "intervals": _coverage(chains),
        "intervals_by_prior": _by("prior", chains, _coverage),
    }
    return {"summary": summary, "estimates": fits, "chains": chains}
