"""The front door: arrays in, restored image out."""

import math
import warnings
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsapg._arrays import check_positive
from jaxsapg._model import Model
from jaxsapg._status import Outcome, Status
from jaxsapg._unknown import Unknown
from jaxsapg.estimation import Fit, Settled, estimate
from jaxsapg.likelihoods import Gaussian
from jaxsapg.operators import Operator
from jaxsapg.priors import TotalVariation
from jaxsapg.restoration._grid import Grid
from jaxsapg.restoration._noise import least_noise, noise_level
from jaxsapg.restoration._observed import Observed, observe, real_array
from jaxsapg.restoration._result import Restoration, RestorationWarning
from jaxsapg.samplers import Huber, preconditioned
from jaxsapg.solvers import solve_map

_KNEE = 1.0
_MAP_TOLERANCE = 3e-3
# The pixels of the frame converge last and dominate the residual, but they are cropped away.
_FRAMED_MAP_TOLERANCE = 1e-2
# Beyond θσ = 100 the prior allows steps of a hundredth of the noise, and the result is flat.
_LARGEST_THETA_SIGMA = 100.0

_ADVICE = {
    "estimate": (
        "θ did not settle, so the amount of smoothing may be off. The image may be too small or "
        "too noisy to determine it; give theta, or check the PSF."
    ),
    "bound": (
        "No structure was found above the noise, so the result is nearly flat. If sigma was "
        "given, check that it is in the units of the image."
    ),
    "solver": (
        "The solver did not converge, so fine detail may be unfinished. This happens when sigma "
        "is far below the real noise, or when large areas are masked."
    ),
}


def restore(
    y: ArrayLike,
    *,
    psf: ArrayLike | str | None = None,
    mask: ArrayLike | None = None,
    sigma: float | None = None,
    theta: float | None = None,
    prior: Literal["tv"] = "tv",
    noise: Literal["gaussian"] = "gaussian",
    boundary: Literal["unknown", "periodic"] = "unknown",
    channel_axis: int | None = None,
    seed: int = 0,
) -> Restoration:
    """Deblur, denoise or inpaint an image, with the regularisation chosen from the image itself.

    The result minimises ‖y − Ax‖²/2σ² + θ·g(x). σ is measured in the image's flattest patches, and
    θ maximises the marginal likelihood p(y | θ). Nothing depends on the units of y.

    Args:
        y: A signal, image or stack of any real type.
        psf: The blur: a kernel centred at index `n // 2`, as in `scipy.ndimage.convolve`. It is
            scaled to sum 1. A text such as `"gaussian:1.5"` goes to `psf.parse`. Default: no blur.
        mask: True where a pixel was observed. Default: all were.
        sigma: The standard deviation of the noise, in the units of y. Default: estimated.
        theta: The weight of the prior, in 1 / (units of y). Default: estimated.
        prior: g. `"tv"` is isotropic total variation.
        noise: The noise model.
        boundary: `"unknown"` for a real picture; `"periodic"` if the blur wrapped around.
        channel_axis: The axis of colours or channels, if there is one.
        seed: Seeds the sampler.

    Returns:
        A `Restoration`.

    Warns:
        RestorationWarning: If an iteration did not converge.
    """
    _check_choice("prior", prior, ("tv",))
    _check_choice("noise", noise, ("gaussian",))
    _check_choice("boundary", boundary, ("unknown", "periodic"))
    sigma, theta = _optional_scale("sigma", sigma), _optional_scale("theta", theta)
    observed = observe(y, psf, mask, channel_axis)
    if np.ptp(observed.values) == 0:
        raise ValueError("the image is constant, so there is nothing to restore or to estimate from")
    grid = Grid.around(observed, periodic=boundary == "periodic")
    notes: list[str] = []

    if sigma is None and (sigma := noise_level(observed)) is not None:
        sigma = max(sigma, least_noise(observed))
    operator = grid.operator()
    model = _model(grid, operator, sigma, theta)
    fit, converged = None, True
    if model.unknowns:
        fit = _estimate(jax.random.key(seed), model, grid)
        model = fit.model
        converged = _judge(fit, "bound" if fit.status == Status.on_bound else "estimate", notes)
    tolerance = _MAP_TOLERANCE if model.shape == observed.y.shape else _FRAMED_MAP_TOLERANCE
    solution = solve_map(model, tolerance=tolerance, position=grid.start())
    converged &= _judge(solution, "solver", notes)

    for note in notes:
        warnings.warn(note, RestorationWarning, stacklevel=2)
    residual = grid.crop(_residual(model.likelihood, operator, solution.value))
    found = {} if fit is None else _in_image_units(fit.params, grid)
    return Restoration(
        image=grid.crop(solution.value) + grid.offset,
        theta=theta or float(found["theta"]),
        sigma=sigma or float(found["sigma"]),
        converged=converged,
        std=None,
        residual=residual,
        trace={} if fit is None else _trace(fit, grid),
        smoothing=None if theta else _KNEE,
        warnings=tuple(notes),
    )


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _optional_scale(name: str, value: Any) -> float | None:
    if value is None:
        return None
    number = real_array(name, value)
    if number.size != 1:
        raise ValueError(f"{name} must be a single number, not an array of shape {number.shape}")
    check_positive(name, number, "Leave it out to have it estimated.")
    return number.item()


def _model(grid: Grid, operator: Operator, sigma: float | None, theta: float | None) -> Model:
    least = least_noise(grid.observed) / grid.scale if sigma is None else sigma / grid.scale
    noise = Unknown(lower=least) if sigma is None else least
    weight = Unknown(upper=_LARGEST_THETA_SIGMA / least) if theta is None else theta * grid.scale
    return Model(
        Gaussian(grid.data(), operator, noise),
        TotalVariation(weight, channel_axis=grid.observed.channel_axis),
    )


def _estimate(key: Array, model: Model, grid: Grid) -> Fit:
    # A small image pins θ down only loosely, and more precision than that is wasted.
    stop = Settled(max(0.005, 1 / math.sqrt(grid.observed.values.size)))
    return estimate(key, model, sampler=preconditioned(Huber(_KNEE)), stop=stop, position=grid.start())


def _judge(outcome: Outcome, advice: str, notes: list[str]) -> bool:
    if outcome.status == Status.diverged:
        raise FloatingPointError(
            "the computation overflowed; check that sigma and theta are in the units of the image"
        )
    if not outcome.converged:
        notes.append(_ADVICE[advice])
    return bool(outcome.converged)


@eqx.filter_jit
def _residual(likelihood: Gaussian, operator: Operator, x: Array) -> Array:
    return likelihood.y - operator(x)


def _in_image_units(params: dict[str, Array], grid: Grid) -> dict[str, np.ndarray]:
    factor = {"theta": 1 / grid.scale, "sigma": grid.scale}
    return {name: np.asarray(value, np.float64) * factor[name] for name, value in params.items()}


def _trace(fit: Fit, grid: Grid) -> dict[str, np.ndarray]:
    trace = jax.device_get(fit.trace).trimmed()
    return {"step": np.asarray(trace.step), **_in_image_units(trace.params, grid)}
