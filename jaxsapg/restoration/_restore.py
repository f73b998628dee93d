"""The front doors: `restore` and `plan`."""

from __future__ import annotations

import copy
import dataclasses
import inspect as signatures
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike

import jaxsapg.restoration._instrument as _instrument
import jaxsapg.restoration._traces as _traces
from jaxsapg._core.arrays import is_traced
from jaxsapg._core.lazy import is_lazy
from jaxsapg._core.notices import warn
from jaxsapg._core.observed import real_array
from jaxsapg._core.progress import progress_bar
from jaxsapg._core.threads import one_blas_thread
from jaxsapg._storage.compiled import bounded_compilation
from jaxsapg._storage.limits import check_size
from jaxsapg._storage.paths import PathLike
from jaxsapg.operators import Operator
from jaxsapg.priors import PatchMixture
from jaxsapg.psf import Blind, Parametric
from jaxsapg.restoration._blind import with_found_kernel
from jaxsapg.restoration._finish import finish
from jaxsapg.restoration._inspect import Facts, Source, inspect
from jaxsapg.restoration._labels import labels_of, unlabelled
from jaxsapg.restoration._methods import Method, method_of
from jaxsapg.restoration._options import Options, optional_number, optional_scale
from jaxsapg.restoration._result import Restoration, RestorationWarning
from jaxsapg.restoration._run import Plan, planned
from jaxsapg.restoration._tiles import obstacle_to_tiles, tiled
from jaxsapg.restoration._tries import best_try

Blur = ArrayLike | str | Parametric | Blind
PriorName = Literal["tv", "auto", "learned", "smooth", "points", "wavelet", "tgv"]
PriorChoice = PriorName | PatchMixture | Method | Callable[[Any, Any], Any]


def restore(
    y: ArrayLike,
    *,
    psf: Blur | None = None,
    mask: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    theta: float | None = None,
    prior: PriorChoice = "tv",
    noise: Literal["auto", "gaussian", "impulsive", "poisson"] = "auto",
    boundary: Literal["unknown", "periodic"] = "unknown",
    channel_axis: int | str | None = None,
    uncertainty: bool = False,
    seed: int = 0,
    spacing: Iterable[float] | None = None,
    nan_is_missing: bool = False,
    gain: float | None = None,
    offset: float | None = None,
    background: float | None = None,
    nonnegative: bool | None = None,
    refine: bool | None = None,
    uncertainty_steps: int | None = None,
    patches_above: int = 2**19,
    progress: bool = False,
    trust_psf: bool = False,
    tile: int | Iterable[int] | Literal["auto"] | None = None,
    checkpoint: PathLike | None = None,
    gamma: float | Literal["auto", "srgb"] = "auto",
    operator: Operator | ArrayLike | None = None,
    remove_rings: bool = False,
    time_axis: int | str | None = None,
) -> Restoration:
    """Deblur, denoise, inpaint or reconstruct an image, with regularisation chosen from the data.

    The noise is measured in the image, by `noise.measure`. By default the result minimises
    ‖y − Ax‖²/2σ² + θ·g(x), with g total variation; where the noise level σᵢ varies, each σ² becomes
    σσᵢ. θ starts from the maximum of the marginal likelihood p(y | θ), and moves on to the least
    estimated error. Nothing depends on the scale of y. A filled border or a no-data value is left
    as it is, with a warning.

    Args:
        y: A signal, image or stack of any real type; also as a Dask or Zarr array. With an
            `operator`, the measurements. If it is an `xarray.DataArray`, axes may be given by name,
            a labelled `psf`, `mask` or `sigma` is matched by name, and the result has `to_xarray`.
        psf: The blur: a kernel centred at index `n // 2`, as in `scipy.ndimage.convolve`. It is
            scaled to sum 1. A text such as `"gaussian:1.5"` goes to `psf.parse`. The name of a
            `psf.Parametric` family, such as `"gaussian"`, has its size estimated. `"blind"` finds
            a kernel of any shape, `"blind:41"` one of at most that side, and `psf.Blind(start=...)`
            refines a rough one. `"decay"` with `prior="points"` finds the spikes in a trace, or in
            each of its channels. Default: no blur.
        mask: True where a pixel was observed. Default: all were.
        sigma: The standard deviation of the noise, in the units of y, which is then taken to be
            white and Gaussian. It may be an array with one for each pixel. Default: estimated.
        theta: The weight of the prior, in 1 / (units of y); for `"learned"` and `"points"` see
            `Restoration.theta`. Default: estimated.
        prior: `"auto"` blends the next four for the least estimated error. `"tv"`, isotropic total
            variation, is the fastest. `"learned"` fits a model of patches to the image, or takes
            a `priors.PatchMixture` that is given in its place. `"smooth"` is the norm of the
            Hessian, and `"points"` has sources on a smooth background. `"wavelet"` is the ℓ1 norm
            of undecimated Haar details, and `"tgv"` total generalised variation. Or any
            denoiser, as a function of an image and σ; see `restoration.PlugAndPlay`. Or a
            `restoration.Method` of your own.
        noise: `"auto"` finds out whether it grows with the signal, is correlated or is clipped.
            `"gaussian"` takes it to be white. `"impulsive"` allows outliers and maps them.
            `"poisson"` takes it to be independent photon noise, and removes from the result the
            `background`, or else the `offset`, if one was given.
        boundary: `"unknown"` for a real picture; `"periodic"` if the blur wrapped around.
        channel_axis: The axis of colours or channels, if there is one.
        uncertainty: Whether to find `std`, the error of each pixel.
        seed: Seeds the samplers.
        spacing: The size of a pixel along each spatial axis, for `"tv"`, `"smooth"` and `"tgv"`;
            only the ratios count.
        nan_is_missing: Whether NaN and infinite pixels are unobserved, and not an error.
        gain: For Poisson noise, units of y per photon. Default: 1 for plain counts, and otherwise
            estimated.
        offset: The value of y in no light at all. Default: estimated.
        background: The mean of y where there is no source. Default: estimated for photon noise,
            and otherwise 0.
        nonnegative: Whether the scene stays at or above the background. Default: where there is
            photon noise.
        refine: Whether to move θ on from the marginal likelihood's choice to the least estimated
            error. It matters in heavy or correlated noise, for photons and for cartoons. Default:
            yes, unless the PSF's size is estimated, the noise cannot be measured or differs from
            the stated one, or most of a volume's light is out of focus.
        uncertainty_steps: The length of the chain behind `std`, which `"learned"` and `"points"`
            do not use. Default: 1,600, and if that proves too short, 7,500.
        patches_above: With more values than this, the parameters are estimated on representative
            patches that hold about half as many. When θ is refined, at most 2¹⁷ counts here.
        progress: Whether to show a progress bar.
        trust_psf: Whether to use a kernel as it is. By default one with a background or noise goes
            through `psf.clean`, and each is compared with its narrower and its mirrored variants.
        tile: Restore overlapping tiles on Dask, with one noise model and one θ. It is the longest
            side that is kept of a tile, or one for each spatial axis; `"auto"` takes about 1 GB for
            each. Default: `"auto"` if the job does not fit in memory, and otherwise no tiles.
        checkpoint: A folder for the finished tiles, if there are any, from which a later call
            resumes. The result's arrays are then Dask arrays that read from it.
        gamma: The tone curve of y, which is undone for the restoration and then put back: `"srgb"`,
            or the exponent that makes y linear in the light, so 1 for none. `"auto"` takes sRGB
            for a picture of 8 bits whose blur or noise shows it, and otherwise 1. It is always 1
            if `sigma`, `theta`, `gain`, `offset` or `background` is given.
        operator: In place of a blur, any linear map from the scene to y, real or complex: an
            `operators.Operator` or a matrix. It may hold `Unknown`s. `mask` and `sigma` then
            describe y, and `channel_axis` and `spacing` the scene. θ moves only if that clearly
            predicts left-out measurements better. It takes no tiles, and no arguments about light.
        remove_rings: In tomography, whether each detector has an offset, which is estimated with
            the scene. A thin ring about the axis looks the same in the data, and goes too.
        time_axis: The axis of a time-lapse's frames, which are then restored together. Changes in
            time get a weight of their own, `parameters["theta_time"]`, of the least estimated
            error. `psf` and `spacing` are those of one frame.

    Returns:
        A `Restoration`.

    Raises:
        MemoryError: At once, if the job fits in memory neither whole nor in tiles.

    Warns:
        RestorationWarning: If an iteration did not converge, the residual does not look like the
            noise, or the input looks wrong.
    """
    source = _source(**unlabelled(locals()))
    if operator is not None and (tile, checkpoint) != (None, None):
        raise ValueError(
            "an operator's data cannot be cut into tiles; leave out tile and checkpoint"
        )
    if tile is not None and (obstacle := obstacle_to_tiles(source.options)):
        raise ValueError(f"this job is to be restored in tiles, but {obstacle}")
    with bounded_compilation():
        source = with_found_kernel(source)
        result = _of_instrument(source, operator) if operator is not None else None
        result = result or (_of_traces(source) if _traces.is_spike_train(source) else None)
        result = result or (_whole(source) if tile is None else None)
        result = result or tiled(source, tile, checkpoint)
    for text in result.warnings:
        warn(text, RestorationWarning)
    return dataclasses.replace(result, _labels=labels_of(y))


def plan(y: ArrayLike, **options: Any) -> Plan:
    """Decide from one image how to restore it and others like it, for `Plan.run`.

    It measures the form of the noise, finds any no-data values, estimates a PSF that is unknown
    and lays out the grid. That needs the image's values, so it cannot run under `jit`.

    Args:
        y: A typical image.
        **options: Those of `restore`, apart from `tile` and `checkpoint`.

    Warns:
        RestorationWarning: If the input looks wrong.
    """
    if is_traced(y):
        raise TypeError(
            "`plan` needs the values of y, so call it outside jit or vmap; `Plan.run` works inside"
        )
    if strangers := sorted({"tile", "checkpoint"} & set(options)):
        raise TypeError(f"a plan is for whole images, and takes no {strangers[0]}; use `restore`")
    given = signatures.signature(restore).bind(copy.copy(y), **options)  # the plan keeps it
    given.apply_defaults()
    source = _source(**unlabelled(given.arguments))
    if (operator := options.get("operator")) is not None:
        with bounded_compilation():
            setup = _instrument.inspect(_instrument.checked_data(source, operator))
        return Plan(setup, _instrument.run)
    if _traces.is_spike_train(source):
        return Plan(_traces.inspect(source), _traces.run)
    with bounded_compilation(), one_blas_thread():
        facts = _facts(with_found_kernel(source))
    if facts.observed.is_constant:
        raise ValueError("the image is constant, so it shows no noise; plan from a typical one")
    for each in facts.findings:
        warn(each.message, RestorationWarning)
    with bounded_compilation():
        return Plan(planned(facts))


def _source(
    y: Any,
    psf: Any,
    mask: Any,
    sigma: Any,
    prior: Any,
    channel_axis: Any,
    spacing: Any,
    nan_is_missing: bool,
    tile: Any,
    checkpoint: Any,
    operator: Any,
    **rest: Any,
) -> Source:
    """From the arguments of `restore`."""
    noise_map = sigma if sigma is not None and math.prod(np.shape(sigma)) > 1 else None
    rest |= {name: optional_scale(name, rest[name]) for name in ("theta", "gain")}
    rest |= {name: optional_number(name, rest[name]) for name in ("offset", "background")}
    if not isinstance(rest["gamma"], str):
        rest["gamma"] = optional_scale("gamma", rest["gamma"]) or "auto"
    name, method = method_of(prior)
    options = Options(
        psf_name=psf if isinstance(psf, str) else None,
        prior=name,
        method=method,
        sigma=None if noise_map is not None else optional_scale("sigma", sigma),
        has_noise_map=noise_map is not None,
        **rest,
    )
    if not hasattr(y, "shape"):
        y = real_array("the image", y) if operator is None else np.asarray(y)
    lengths = None if spacing is None else tuple(spacing)
    if operator is None and options.remove_rings:
        raise ValueError("remove_rings is for tomography; give a Radon or FanBeam as operator")
    if operator is not None and options.time_axis is not None:
        raise ValueError("time_axis is for pictures; under an operator, leave it out")
    if operator is not None and psf is not None:
        raise ValueError("give psf or operator, not both; a blur is `operators.Convolution`")
    return Source(y, mask, noise_map, channel_axis, lengths, nan_is_missing, options).with_psf(psf)


def _of_instrument(source: Source, operator: Any) -> Restoration:
    with progress_bar(source.options.progress, "restoring", 1):
        setup = _instrument.inspect(_instrument.checked_data(source, operator))
        out = _instrument.run(setup, jax.random.key(source.options.seed), setup.data.y)
    return _instrument.finish(setup, out, _instrument.judge(setup, out))


def _of_traces(source: Source) -> Restoration:
    check_size(source.y.shape, source.options.memory)
    with progress_bar(source.options.progress, "finding the spikes", 1):
        setup = _traces.inspect(source)
        out = _traces.run(setup, jax.random.key(source.options.seed), setup.observed.y)
    return _traces.finish(setup, out)


def _facts(source: Source) -> Facts:
    check_size(source.y.shape, source.options.memory)
    y = np.asarray(source.y) if is_lazy(source.y) else source.y
    given = source.observe(y, source.mask, source.noise_map)
    return inspect(source, given, None if source.mask is None else y)


@one_blas_thread()
def _whole(source: Source) -> Restoration | None:
    """None if only tiles would fit in memory."""
    try:
        facts = _facts(source)
        return finish(*best_try(facts), facts.shown)
    except MemoryError as error:
        if obstacle := obstacle_to_tiles(source.options):
            raise MemoryError(f"{error}. It could be restored in tiles, but {obstacle}") from None
        return None
