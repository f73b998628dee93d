"""Small random models whose marginal likelihood is known, by dense algebra or in one dimension."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, special

import jaxsapg as js
from jaxsapg import operators as op

Draw = Callable[[np.random.Generator, tuple[int, int]], op.Operator]


def _blur(rng: np.random.Generator, shape: tuple[int, int]) -> op.Operator:
    taps = np.exp(-0.5 * (np.arange(-3, 4) / rng.uniform(0.5, 1.2)) ** 2)
    return op.Convolution(np.outer(taps, taps) / taps.sum() ** 2, shape)


def _mask(rng: np.random.Generator, shape: tuple[int, int]) -> op.Operator:
    return op.Mask(rng.random(shape) < rng.uniform(0.4, 0.9))


def _fourier(rng: np.random.Generator, shape: tuple[int, int]) -> op.Operator:
    observed = rng.random(shape) < rng.uniform(0.3, 0.7)
    observed[0, 0] = True
    return op.FourierSampling(observed)


def _matrix(share: float) -> Draw:
    return lambda rng, shape: op.Matrix(rng.normal(size=(int(share * shape[0]), shape[0])), shape)


def _times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return matrix @ x.ravel()


def _function(share: float) -> Draw:
    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> op.Operator:
        size = shape[0] * shape[1]
        matrix = jnp.asarray(rng.normal(size=(int(share * size), size)), float)
        return op.Function(jax.tree_util.Partial(_times, matrix), shape)

    return draw


def _gains(rng: np.random.Generator, shape: tuple[int, int]) -> op.Operator:
    gains = jnp.asarray(rng.uniform(0.3, 1, shape) * (rng.random(shape) < 0.8), float)
    return op.Function(jax.tree_util.Partial(jnp.multiply, gains), shape)


def _wavelet(_: np.random.Generator, shape: tuple[int, int]) -> op.Operator:
    return op.Wavelet(shape, "db2", 2)


# With these AᵀA is diagonal, so under a separable prior each entry is a problem of its own.
DIAGONAL: dict[str, Draw] = {
    "identity": lambda _, shape: op.Identity(shape),
    "mask": _mask,
    "downsample": lambda _, shape: op.Downsample(shape, 2, axes=[0]),
    "wavelet synthesis": lambda rng, shape: _wavelet(rng, shape).T,
    "frame analysis": lambda _, shape: op.HaarFrame(shape, 1),
    "function of gains": _gains,
}
OPERATORS: dict[str, Draw] = DIAGONAL | {
    "blur": _blur,
    "fourier sampling": _fourier,
    "tall matrix": _matrix(1.5),
    "wide matrix": _matrix(0.5),
    "blur of a blur": lambda rng, shape: _blur(rng, shape) @ _blur(rng, shape),
    "blurred wavelets": lambda rng, shape: _blur(rng, shape) @ _wavelet(rng, shape).T,
    "masked blur": lambda rng, shape: _mask(rng, shape) @ _blur(rng, shape),
    "downsampled blur": lambda rng, shape: op.Downsample(shape, 2, axes=[0]) @ _blur(rng, shape),
    "tall function": _function(1.5),
    "wide function": _function(0.5),
}


def _ring_differences(x: jax.Array) -> jax.Array:
    return x - jnp.roll(x, 1, 1) + 0.5 * (x - jnp.roll(x, 1, 0))


# The operators L of the Gaussian priors θ‖Lx‖²/2.
GAUSSIAN: dict[str, Draw] = {
    "white": DIAGONAL["identity"],
    "smooth": lambda _, shape: op.Gradient(shape),
    "smooth function": lambda _, shape: op.Function(_ring_differences, shape),
}
SEPARABLE = ("laplace", "exponential")


@dataclasses.dataclass(frozen=True)
class Known:
    """`model` has θ unknown and σ given. `signal` was drawn from the prior at `theta`."""

    model: js.Model
    signal: np.ndarray
    theta: float
    maximiser: float


def dense(operator: op.Operator) -> np.ndarray:
    size = int(np.prod(operator.shape))
    images = jax.vmap(lambda x: operator(x))(jnp.eye(size).reshape(size, *operator.shape))
    return np.hstack([_real(np.reshape(part, (size, -1))) for part in jax.tree.leaves(images)]).T


def _real(rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows)
    return np.hstack([rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]).astype(float)


def draw(
    rng: np.random.Generator, operator: str, prior: str, snr_db: float, shape: tuple[int, int]
) -> Known:
    forward, theta = OPERATORS[operator](rng, shape), 10 ** rng.uniform(-2, 2)
    if prior in GAUSSIAN:
        inner = GAUSSIAN[prior](rng, shape)
        root, unknown = dense(inner), js.priors.Quadratic(operator=inner)
        x = linalg.pinv(root, rtol=1e-6) @ rng.normal(0, theta**-0.5, len(root))
    elif prior == "laplace":
        x, unknown = rng.laplace(0, 1 / theta, shape), js.priors.L1()
    else:
        x, unknown = rng.exponential(1 / theta, shape), js.priors.L1() + js.priors.NonNegative()
    x = x.reshape(shape)

    clean = np.asarray(forward(jnp.asarray(x, float)))
    sigma = np.sqrt(np.mean(np.abs(clean[clean != 0]) ** 2)) / 10 ** (snr_db / 20)
    real, imaginary = sigma * rng.standard_normal((2, *clean.shape))
    noise = real + 1j * imaginary if np.iscomplexobj(clean) else real
    likelihood = js.likelihoods.Gaussian(clean + noise, forward, sigma)

    matrix = dense(forward) / sigma
    hessian, pull = matrix.T @ matrix, matrix.T @ _real(likelihood.y.ravel()) / sigma
    if prior in GAUSSIAN:
        log_evidence = _gaussian_evidence(hessian, pull, root)
    else:
        log_evidence = _separable_evidence(np.diag(hessian), pull, prior == "laplace")
    search = optimize.minimize_scalar(
        lambda at: -log_evidence(np.exp(at)), bounds=np.log(theta) + np.array([-6, 6])
    )
    return Known(js.Model(likelihood, unknown), x, theta, float(np.exp(search.x)))


def _gaussian_evidence(hessian: np.ndarray, pull: np.ndarray, root: np.ndarray) -> Callable:
    """Up to a constant, with x integrated out of exp(pullᵀx − xᵀ·hessian·x/2)·p(x | θ)."""
    rank, precision = np.linalg.matrix_rank(root, rtol=1e-6), root.T @ root

    def log_evidence(theta: float) -> float:
        factor = linalg.cholesky(hessian + theta * precision, lower=True)
        whitened = linalg.solve_triangular(factor, pull, lower=True)
        return rank * np.log(theta) / 2 - np.log(np.diag(factor)).sum() + whitened @ whitened / 2

    return log_evidence


def _separable_evidence(hessian: np.ndarray, pull: np.ndarray, is_signed: bool) -> Callable:
    seen = hessian > 0
    width, centre = hessian[seen] ** -0.5, pull[seen] / hessian[seen]

    def log_evidence(theta: float) -> float:
        sides = [
            special.log_ndtr(sign * centre / width - theta * width) - sign * theta * centre
            for sign in ((1, -1) if is_signed else (1,))
        ]
        return np.sum(np.log(theta) + (theta * width) ** 2 / 2 + special.logsumexp(sides, 0))

    return log_evidence
