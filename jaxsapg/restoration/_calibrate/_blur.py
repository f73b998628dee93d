"""Estimating the sizes of a parametric PSF. They belong to the instrument, so it is done once."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsapg._core.unknown import Unknown, fill, find_unknowns, limits_of
from jaxsapg.estimation import Settled
from jaxsapg.psf import Parametric, disk
from jaxsapg.restoration._calibrate._level import fitted, measured
from jaxsapg.restoration._inspect import Facts, Spectrum
from jaxsapg.restoration._methods import Parameters
from jaxsapg.restoration._plan import decide

# A width moves far more slowly than θ does.
_TOLERANCE, _LEAST_STEPS = 0.015, 200
# SAPG may leave the spectrum's best radius by this share.
_RADIUS_RANGE = 0.12
# SAPG's width errs on the wide side, for the reason in `_corrected`.
_WIDTH_FACTORS = (0.75, 1.05)


def with_found_blur(facts: Facts, whole: Any) -> tuple[Facts, Parameters | None]:
    """The facts with a kernel in place of a `Parametric`, and the fit behind it."""
    observed = facts.observed
    if not isinstance(observed.psf, Parametric) or observed.is_constant:
        return facts, None
    spectrum = Spectrum(observed, is_averaged=True)
    psf = _with_disk_start(observed.psf, spectrum)

    def seen_through(psf: Any) -> Facts:
        return dataclasses.replace(facts, observed=dataclasses.replace(observed, psf=psf))

    # The estimate is to be precise, so its sample is as large as if θ were not refined.
    start = seen_through(psf)
    start = dataclasses.replace(start, noise=facts.noise._replace(is_confirmed=False))
    decisions = decide(start, whole and dataclasses.replace(whole, psf=psf))
    stop = Settled(max(_TOLERANCE, observed.values.size**-0.5), min_steps=_LEAST_STEPS)
    key, calibration = jax.random.key(facts.options.seed), measured(decisions, start.observed)
    fit = fitted(key, decisions, start.observed, calibration, factor=1.0, stop=stop)
    sizes = {name: fit.learned[name] for name in find_unknowns(psf)}
    # The edges of a JPEG's blocks have the spectrum of a sharp scene.
    sizes = _corrected(psf, sizes, None if facts.noise.detector.jpeg_sigma else spectrum)
    return seen_through(_kernel(psf, sizes)), fit._replace(learned=sizes)


def _kernel(psf: Parametric, sizes: dict[str, Any]) -> np.ndarray:
    return np.asarray(fill(psf, sizes).kernel(), float)


def _with_disk_start(psf: Parametric, spectrum: Spectrum) -> Parametric:
    """With a disk's radius near the one whose rings of zeros are those of the image's spectrum.

    The marginal likelihood has a local maximum wherever some of the model's rings meet the data's.
    """
    if (unknown := find_unknowns(psf).get("radius")) is None or not spectrum.has_modes:
        return psf
    low, high = map(float, limits_of(unknown))
    best = spectrum.best_size(lambda radius: disk(radius, len(psf.shape)), low, high)
    # Early on x is still blurred, which would drag the radius down into another local maximum.
    reach = max(_RADIUS_RANGE * best, 0.5)
    return fill(
        psf, {"radius": Unknown(best, lower=max(best - reach, low), upper=min(best + reach, high))}
    )


def _corrected(psf: Parametric, sizes: dict[str, Any], spectrum: Spectrum | None) -> dict[str, Any]:
    """With the widths times the factor that explains the spectrum best, or else the middle one.

    Total variation expects a spectrum that falls more slowly than those of photographs do, so its
    marginal likelihood puts the difference down to the blur.
    """
    from scipy import optimize

    limits = {n: limits_of(u) for n, u in find_unknowns(psf).items() if n.startswith("width")}

    def scaled(factor: float) -> dict[str, Any]:
        return sizes | {
            n: np.clip(factor * sizes[n], *limit).astype(sizes[n].dtype)
            for n, limit in limits.items()
        }

    if spectrum is None:
        return scaled(float(np.mean(_WIDTH_FACTORS)))
    if not limits or not spectrum.can_judge(_kernel(psf, sizes)):
        return sizes
    best = optimize.minimize_scalar(
        lambda factor: spectrum.fit(_kernel(psf, scaled(factor))).loss,
        bounds=_WIDTH_FACTORS,
        options={"xatol": 3e-3},
    )
    return scaled(best.x)
