"""python -P experiments/first_calls.py CALL: the seconds of a call in a fresh process, and again.

It needs nothing else of this package, so that it also runs on an earlier release of the library.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import skimage.data
from scipy import ndimage

import jaxsapg as js

_SIGMA = 2.0


def _noisy(clean: np.ndarray, sigma: float = _SIGMA) -> np.ndarray:
    return clean + np.random.default_rng(0).normal(0, sigma, clean.shape)


def _blurred(side: int, mode: str) -> np.ndarray:
    scene = skimage.data.camera()[:: 512 // side, :: 512 // side].astype(float)
    return _noisy(ndimage.uniform_filter(scene, 9 if side == 512 else 5, mode=mode))


def _model(y: np.ndarray, theta: float | None = None) -> Any:
    blur = js.operators.Convolution(js.psf.box(5), y.shape)
    return js.Model(js.likelihoods.Gaussian(y, blur, _SIGMA), js.priors.TotalVariation(theta))


def _sample(y: np.ndarray, steps: int = 2000) -> Any:
    return js.sample(jax.random.key(0), _model(y, 0.05), steps=steps)


def _sampled_before() -> np.ndarray:
    _sample(y := _blurred(128, "wrap"))
    return y


def _squares() -> np.ndarray:
    return _noisy(ndimage.gaussian_filter(np.kron(np.eye(4), np.ones((16, 16))), 1.5), 0.02)


# By name: what makes the data, and the call that is timed.
CALLS: dict[str, tuple[Callable[[], np.ndarray], Callable[[np.ndarray], Any]]] = {
    "estimate": (
        lambda: _blurred(128, "wrap"),
        lambda y: js.estimate(jax.random.key(0), _model(y)),
    ),
    "sample": (lambda: _blurred(128, "wrap"), _sample),
    "other_steps": (_sampled_before, lambda y: _sample(y, 2100)),
    "restore": (lambda: _blurred(512, "reflect"), lambda y: js.restore(y, psf="box:9")),
    "auto": (lambda: _blurred(512, "reflect"), lambda y: js.restore(y, psf="box:9", prior="auto")),
    "colour": (
        lambda: _noisy(skimage.data.astronaut().astype(float), 15),
        lambda y: js.restore(y, channel_axis=-1, prior="auto"),
    ),
    "readme": (
        _squares,
        lambda y: js.restore(y, psf="gaussian:1.5", prior="auto", uncertainty=True),
    ),
}


def measured(name: str) -> dict[str, float]:
    """The first call includes loading the parts of the library that it needs."""
    make, call = CALLS[name]
    y, events, seconds = make(), [], {}
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    for label in ("first_seconds", "seconds"):
        began = time.perf_counter()
        jax.block_until_ready(call(y))
        seconds[label] = time.perf_counter() - began
    return seconds | {"programs": sum(each.endswith("backend_compile_duration") for each in events)}


if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1])))
