"""jaxsapg beside the peers that are installed, on deblurring, stacks, CT and MRI. Run it idle.

DeepInverse's proximal map of TV takes 4 iterations, which are within 2 %; our 2 are within 0.5 %.
Set-up covers imports and compilation. Each restored stack is scaled to fit the truth, and some of
the cubes' cells lie outside the stack. SCICO is given our θ, operator and start, and the best of
three penalties and two lengths of its conjugate gradients, and need only come within 10⁻⁴ of our
objective. Our time includes measuring the preconditioner.
"""

import functools
import importlib.util
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import skimage

import jaxsapg as js
from experiments import peers, scanners, stacks
from experiments.bench import Bench
from experiments.config import Schema
from experiments.measures import add_noise, in_own_process, mse_db, peak_gigabytes, timed
from experiments.mixing import advance
from experiments.scenes import periodic_blur

S, _THETA, _STAGES = js.samplers, 0.03, 15


class Settings(Schema):
    image: str = "skimage:camera"
    size: int = 512
    seconds_per_timing: float = 2.0
    # The prox iterations of the paper, and the fewest that come near the accuracy of ours.
    prox_iterations: list[int]
    # Accepted from older configs, and not used.
    mixing_size: int = 64
    mixing_gradients: int = 90_000
    libraries: list[str]
    # Whether each sampler gets a process of its own, which makes its peak memory its own.
    isolated: bool = True
    scan_size: int = 256
    # SCICO gets the best of these penalties, as multiples of θ², and of these inner iterations.
    penalties: list[float] = [0.7, 2.0, 6.0]  # noqa: RUF012
    cg_steps: list[int] = [3, 8]  # noqa: RUF012
    # SIDE:PHOTONS for a simulated cube, or the stem of a stack among the data.
    stacks: list[str] = []  # noqa: RUF012
    stack_repeats: int = 3


def _data(truth: np.ndarray) -> js.likelihoods.Gaussian:
    return periodic_blur(truth, js.psf.box(9), 30, np.random.default_rng(0))


def _ours(data: js.likelihoods.Gaussian, sampler: Any) -> peers.Steps:
    model = js.Model(data, js.priors.TotalVariation(_THETA))
    return functools.partial(advance, jax.random.key(0), model, sampler, sampler.init(model))


def _time_steps(name: str, truth: np.ndarray, seconds: float) -> dict[str, float]:
    library, kind, *number = name.split()
    data = _data(truth)
    arguments = np.asarray(data.y), js.psf.box(9), float(data.sigma), _THETA
    builders: dict[str, Callable[[], peers.Steps]] = {
        "jaxsapg": lambda: _ours(data, getattr(S, kind)()),
        "deepinv": lambda: peers.deepinverse(
            *arguments, int(number[0]), _STAGES if kind == "skrock" else None
        ),
        "pyxu": lambda: peers.pyxu(*arguments),
    }
    steps, setup = timed(builders[library])
    (_, first), (_, once) = timed(lambda: steps(1)), timed(lambda: steps(1))
    count = max(round(seconds / once / 3), 1)
    best = min(timed(lambda: steps(count))[1] for _ in range(3)) / count
    return {"ms": 1e3 * best, "setup_seconds": setup + first - once, "peak_gb": peak_gigabytes()}


def _settling(data: js.likelihoods.Gaussian, step_seconds: dict[str, float]) -> dict[str, float]:
    """For DeepInverse, the published recipe's steps at the time its ULA step takes."""
    model, key = js.Model(data, js.priors.TotalVariation()), jax.random.key(0)
    first, *later = (timed(lambda: js.estimate(key, model))[1] for _ in range(4))
    steps = 300 + int(js.estimate(key, model, js.estimation.published()).steps)
    theirs = {
        name: steps * seconds
        for name, seconds in step_seconds.items()
        if name.startswith("deepinv myula")
    }
    return {"jaxsapg": min(later), "jaxsapg, compiling too": first, **theirs}


def _restorers(data: js.likelihoods.Gaussian, truth: np.ndarray) -> dict[str, Any]:
    y, psf, tools = np.asarray(data.y, float), js.psf.box(9), skimage.restoration
    noisy, _ = add_noise(truth, 12, np.random.default_rng(0))
    grid = {"weight": np.geomspace(0.02, 0.3, 8)}
    work = {
        "deblur: jaxsapg": lambda: js.restore(y, psf=psf, boundary="periodic").image,
        "deblur: unsupervised_wiener": lambda: (
            255 * tools.unsupervised_wiener(y / 255, psf, clip=False, rng=0)[0]
        ),
        "deblur: richardson_lucy": lambda: tools.richardson_lucy(
            np.pad(np.maximum(y, 0), 32, "wrap"), psf, clip=False
        )[32:-32, 32:-32],
        "denoise: jaxsapg": lambda: js.restore(noisy).image,
        "denoise: calibrate_denoiser": lambda: _calibrated(noisy / 255, grid) * 255,
    }
    return {
        name: {"mse_db": mse_db(f(), truth), "seconds": timed(f)[1]} for name, f in work.items()
    }


def _calibrated(y: np.ndarray, grid: dict[str, np.ndarray]) -> np.ndarray:
    """The plain denoiser at the calibrated weight, which beats the J-invariant one it returns."""
    denoise = skimage.restoration.denoise_tv_chambolle
    _, (tried, losses) = skimage.restoration.calibrate_denoiser(y, denoise, grid, extra_output=True)
    return denoise(y, **tried[int(np.argmin(losses))])


def _solvers(settings: Settings, kind: str) -> dict[str, Any]:
    """Seconds to our objective, or for SCICO to within 10⁻⁴ of it; None if over five times ours."""
    rng, picture = np.random.default_rng(settings.seed), scanners.scene("head", settings.scan_size)
    data, _ = scanners.SCANS[kind](picture, 40, rng)
    model = js.Model(data, js.priors.TotalVariation())
    fit = js.estimate(jax.random.key(settings.seed), model, stop=js.estimation.Settled(0.01))
    theta, energy, start = (
        float(fit.params["theta"]),
        eqx.filter_jit(fit.model.energy),
        model.start(),
    )
    solution, ours = [timed(lambda: js.solve_map(fit.model)) for _ in range(2)][-1]
    target, tried = float(energy(solution.value)), []
    for cg_steps, penalty in itertools.product(settings.cg_steps, settings.penalties):
        steps, spent = peers.scico(data, start, theta, penalty * theta**2, cg_steps), 0.0
        x = steps(1)  # it compiles here, and the step is not counted
        while (gap := float(energy(x)) / target - 1) > 1e-4 and spent < 5 * ours:
            x, seconds = timed(functools.partial(steps, 2))
            spent += seconds
        tried.append({"penalty": penalty, "cg_steps": cg_steps, "seconds": spent, "gap": gap})
    theirs = min((row["seconds"] for row in tried if row["gap"] <= 1e-4), default=None)
    return {"scan": kind, "theta": theta, "jaxsapg": ours, "scico": theirs, "tried": tried}


def run(settings: Settings, bench: Bench) -> dict[str, Any]:
    truth = bench.image(settings.image, settings.size)
    names = [f"jaxsapg {kind}" for kind in ("preconditioned", "myula", "skrock")] + ["pyxu myula"]
    names += [
        f"deepinv {kind} {count}"
        for kind in ("myula", "skrock")
        for count in settings.prox_iterations
    ]
    present = [library for library in settings.libraries if importlib.util.find_spec(library)]
    steps: dict[str, Any] = {}
    for name in (name for name in names if name.split()[0] in present):
        job = (name, truth, settings.seconds_per_timing)
        row = in_own_process(_time_steps, *job) if settings.isolated else _time_steps(*job)
        row["ratio"] = row["ms"] / steps.get(names[0], row)["ms"]
        steps[name] = bench.log({"sampler": name} | row)
    with bench.figure("steps") as (ax,):
        ax.barh(list(steps), [row["ms"] for row in steps.values()], log=True)
        ax.set(xlabel="ms per step")
    settling = _settling(_data(truth), {name: row["ms"] / 1e3 for name, row in steps.items()})
    absent = sorted(set(settings.libraries) - set(present))
    return {
        "summary": {
            "steps": list(steps.values()),
            "seconds_to_theta": settling,
            "restorers": _restorers(_data(truth), truth),
            "scans": [
                bench.log(_solvers(settings, k)) for k in scanners.SCANS if "scico" in present
            ],
            "stacks": [
                stacks.compare(
                    name,
                    bench,
                    settings.seed,
                    settings.stack_repeats,
                    "RedLionfishDeconv" in present,
                )
                for name in settings.stacks
            ],
            "not_installed": absent,
        }
    }
