"""BM3D and DnCNN, for pictures in 0–255."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsapg as js
from experiments.config import UserError

_PLUG_AND_PLAY_STEPS, _FIRST_LEVEL = 6, 30.0


def bm3d(y: np.ndarray, sigma: float) -> np.ndarray:
    return 255 * _bm3d_package().bm3d(y / 255, sigma / 255)


def bm3d_under(y: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Under noise whose `fft2` has this mean square. Any channels are last, and share groups."""
    return 255 * _bm3d_package().bm3d(y / 255, spectrum / 255**2)


def _bm3d_package() -> Any:
    vars(np).setdefault("trapz", np.trapezoid)  # the package uses a name that NumPy dropped
    return importlib.import_module("bm3d")


def dncnn(y: np.ndarray, sigma: float) -> np.ndarray:
    """With six layers, and the weights that SCICO trained for any noise level."""
    planes = np.stack([y, np.full(y.shape, sigma)], -1)[None] / 255
    return y - 255 * np.asarray(_noise(_weights(), planes))


def plug_and_play(y: np.ndarray, psf: np.ndarray, start: js.Restoration, weight: float) -> Any:
    """Half-quadratic splitting with a falling noise level, in a frame."""
    frame = [(n // 2, n // 2) for n in psf.shape]
    x, seen = np.pad(start.image, frame, "edge"), np.pad(np.ones(y.shape, bool), frame)
    operator = js.operators.Mask(seen) @ js.operators.Convolution(psf, x.shape)
    data = js.likelihoods.Gaussian(np.pad(y, frame, "edge"), operator, start.sigma)
    for level in np.geomspace(_FIRST_LEVEL, max(2 * start.sigma, 4), _PLUG_AND_PLAY_STEPS):
        model = js.Model(data, js.priors.Quadratic(weight / level**2, mean=x))
        joined = js.solve_map(model, tolerance=0.03, position=x, confirm=False).value
        x = dncnn(np.asarray(joined), level)
    return x[seen].reshape(y.shape)


@functools.cache
def _weights() -> Any:
    """Read from SCICO's files, so that the package need not be imported."""
    import msgpack

    package = importlib.util.find_spec("scico")
    if package is None or package.origin is None:
        raise UserError("DnCNN's weights come with SCICO: pip install --no-deps scico")

    def array(_: int, packed: bytes) -> np.ndarray:
        shape, kind, values = msgpack.unpackb(packed)
        return np.frombuffer(values, kind).reshape(shape)

    file = Path(package.origin).parent / "data" / "flax" / "dncnn6N.mpk"
    return msgpack.unpackb(file.read_bytes(), ext_hook=array)


@jax.jit
def _noise(weights: Any, planes: jax.Array) -> jax.Array:
    def convolved(x: jax.Array, layer: Any) -> jax.Array:
        padded = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), "wrap")
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(
            padded, layer["kernel"], (1, 1), "VALID", dimension_numbers=layout
        )

    layers, statistics = weights["params"], weights["batch_stats"]
    x = jax.nn.relu(convolved(planes, layers["conv_start"]))
    for name in (f"ConvBNBlock_{index}" for index in range(len(statistics))):
        norm = layers[name]["BatchNorm_0"] | statistics[name]["BatchNorm_0"]
        x = (convolved(x, layers[name]["Conv_0"]) - norm["mean"]) / jnp.sqrt(norm["var"] + 1e-5)
        x = jax.nn.relu(x * norm["scale"] + norm["bias"])
    return convolved(x, layers["conv_end"])[0, ..., 0]
