"""Simulated data, errors, oracles and timings."""

import functools
import math
import multiprocessing
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxsapg as js

T = TypeVar("T")
# Half the width of a normal 90 % interval, in standard deviations.
Z_90 = 1.645


def add_noise(
    clean: np.ndarray, snr_db: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """White Gaussian noise with σ = std(clean) / 10^(SNR/20); the data and σ."""
    sigma = float(clean.std() / 10 ** (snr_db / 20))
    return clean + sigma * rng.standard_normal(clean.shape), sigma


def mse_db(estimate: Any, truth: np.ndarray) -> float:
    return 10 * math.log10(np.mean((np.asarray(estimate, float) - truth) ** 2))


def oracle(
    error_at: Callable[[float], float], guess: float, reach: float = 4
) -> tuple[float, float]:
    """The θ of least error, within a factor exp(reach) of a guess, and that error."""
    search = optimize.minimize_scalar(
        lambda log_ratio: error_at(guess * math.exp(log_ratio)),
        bounds=(-reach, reach),
        options={"xatol": 0.08},
    )
    return guess * math.exp(search.x), float(search.fun)


def psnr(error_db: float) -> float:
    """From `mse_db`, for pixels in 0–255."""
    return 20 * math.log10(255) - error_db


def best_white_error(
    y: np.ndarray, near: js.Restoration, error: Callable[[np.ndarray], float], **options: Any
) -> float:
    """The least error that `restore` reaches with white noise and any θ."""

    def error_at(theta: float) -> float:
        return error(js.restore(y, sigma=near.sigma, theta=theta, **options).image)

    return oracle(error_at, near.theta, reach=2.5)[1]


def mean_by(rows: Iterable[dict[str, Any]], value: str, *keys: str) -> dict[str, Any]:
    """The mean of one column, nested by the values of others."""
    rows = list(rows)
    groups = {str(row[keys[0]]): row[keys[0]] for row in rows}
    means = {}
    for label, level in groups.items():
        members = [row for row in rows if row[keys[0]] == level]
        flat = len(keys) == 1
        means[label] = (
            round(float(np.mean([row[value] for row in members])), 4)
            if flat
            else mean_by(members, value, *keys[1:])
        )
    return means


def timed(function: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - started


def peak_gigabytes() -> float:
    """The most memory that this process has held so far."""
    # Linux only. `getrusage` would start from the peak of the process that spawned this one.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1e6 if found else 0.0


def in_own_process(function: Callable[..., T], *arguments: Any) -> T:
    """So that `peak_gigabytes` and compile times there are the function's alone."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def median_seconds(functions: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Times after one call to compile. The functions take turns, so drift affects all alike."""
    rounds = [{name: timed(f)[1] for name, f in functions.items()} for _ in range(repeats + 1)]
    return {name: float(np.median([times[name] for times in rounds[1:]])) for name in functions}


@functools.partial(jax.jit, static_argnames=("count", "bare"))
def fft_pairs(x: jax.Array, count: int, *, bare: bool = False) -> jax.Array:
    """The unit of cost: `rfft2`, a product and `irfft2` in a loop; if `bare`, the FFTs alone.

    XLA on CPU spreads an FFT over threads only in a loop that holds nothing else.
    """

    def pair(_: int, x: jax.Array) -> jax.Array:
        spectrum = jnp.fft.rfft2(x)
        return jnp.fft.irfft2(spectrum if bare else spectrum * (1 - 1e-6), x.shape)

    return jax.lax.fori_loop(0, count, pair, x)
