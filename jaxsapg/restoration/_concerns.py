"""What `restore` warns about, in words for someone who has only an image."""

import numpy as np

from jaxsapg._core.observed import Observed
from jaxsapg._core.status import Outcome, Status
from jaxsapg.noise import Detector
from jaxsapg.psf import Cleaned
from jaxsapg.restoration._not_data import looks_like_mosaic
from jaxsapg.restoration._programs import Estimated

_OFF_CENTRE_PIXELS = 1.5
_SATURATED_SHARE, _OVERSHOOT = 0.02, 0.25
_OVERFLOW = "the computation overflowed; check that sigma and theta are in the units of the image"


def about_input(observed: Observed) -> list[str]:
    notes = []
    if observed.channel_axis is None and observed.y.ndim == 3 and observed.y.shape[-1] in (3, 4):
        notes.append(
            f"The image, of shape {observed.y.shape}, was treated as a volume. If its last axis "
            "holds colours, pass channel_axis=-1."
        )
    if looks_like_mosaic(observed):
        notes.append(
            "The image looks like a raw Bayer mosaic: the pixels of each 2×2 cell keep different "
            "levels, which no blur explains. Demosaic it, or give the camera's raw file."
        )
    if isinstance(psf := observed.psf, np.ndarray):
        centre = tuple(n // 2 for n in psf.shape)
        shift = np.tensordot(np.indices(psf.shape), psf, psf.ndim) - centre
        if np.abs(shift).max() > _OFF_CENTRE_PIXELS and psf[centre] < psf.max() / 2:
            notes.append(
                f"The PSF is off centre by ({', '.join(f'{s:.1f}' for s in shift)}) pixels, which "
                "shifts the result the other way. If that is not intended, crop or roll it so that "
                "its centre is at index n // 2."
            )
    return notes


def about_saturation(scene: np.ndarray, observed: Observed, detector: Detector) -> list[str]:
    """Where much is saturated, or where the light must have been far beyond the limit."""
    values = observed.seen(observed.start)  # without any outliers
    top, count = values.max(), np.count_nonzero(values == values.max())
    is_wide = count > max(_SATURATED_SHARE * values.size, 4)
    is_bright = detector.upper is not None and scene.max() > top + _OVERSHOOT * np.ptp(values)
    if observed.psf is None or not (is_wide or is_bright):
        return []
    return [
        f"{count:,} pixel(s) have the greatest value, {top:g}. If they are saturated, the result "
        "is only a guess there, and may ring around them; masking them can reduce that."
    ]


def about_bead(bead: Cleaned) -> str:
    return (
        f"The PSF looks measured, so it was cleaned: {bead}. To use it as it is, pass "
        "trust_psf=True (--trust-psf)."
    )


def about_filler(values: np.ndarray) -> str:
    return (
        f"{len(values):,} pixels hold {values[0]:g}, which looks like a filled border or a no-data "
        "value, so they were not used and were left as they are. To have them filled in, mask them."
    )


def about_empty_tile(level: float) -> str:
    return f"There was nothing to fill its gaps from, so they were set to {level:g}."


def about_inverted_mask(share: float) -> str:
    return (
        f"The mask keeps only {share:.1%} of the pixels, and the others look like the picture, so "
        "it may be inverted. It must be non-zero at the good pixels."
    )


def _check_finite(outcome: Outcome) -> None:
    if outcome.status == Status.diverged:
        raise FloatingPointError(_OVERFLOW)


def check_scene(scene: np.ndarray) -> None:
    if not np.isfinite(scene).all():
        raise FloatingPointError(_OVERFLOW)


def about_flat_result() -> list[str]:
    return [
        "No structure was found above the noise, so the result is nearly flat. If sigma was given, "
        "check that it is in the units of the image."
    ]


def about_fit(fit: Estimated) -> list[str]:
    _check_finite(fit)
    if fit.status in (Status.max_steps, Status.unmixed):
        return [
            f"The estimate of {' and '.join(fit.params)} did not settle, so the amount of "
            "smoothing may be off. The image may be too small or too noisy to determine it; give "
            "theta, or check the PSF."
        ]
    # The outliers' rate and size rest on their bounds when there are none, which is no fault.
    if fit.status == Status.on_bound and "outlier_rate" not in fit.params:
        return [
            f"One of {', '.join(fit.params)} ended at the limit of its range, so the data did not "
            "determine it. Give its value if you know it."
        ]
    return []


def about_raised_noise(measured: float, used: float) -> str:
    return (
        f"To keep the misfit from being amplified, sigma was raised from {measured:.3g} to "
        f"{used:.3g}, at some cost in detail. Check the PSF, use the original file if this one "
        "was compressed or resampled, and for outliers choose the impulsive noise model."
    )


def about_white_noise(found: Detector | None) -> str | None:
    """What was overlooked by taking the noise to be white, if anything."""
    if found is None or found.kind == "white":
        return None
    return f"The noise was taken to be white, but the image shows {found}. Choose noise='auto'."


def about_refinement() -> list[str]:
    return ["Refining θ found no least error, so the marginal likelihood's θ was kept."]


def about_solution(solution: Outcome) -> list[str]:
    _check_finite(solution)
    advice = (
        "The solver did not converge, so fine detail may be unfinished. This happens when sigma is "
        "far below the real noise, or when large areas are masked."
    )
    return [] if solution.converged else [advice]


def about_posterior(posterior: Outcome) -> list[str]:
    _check_finite(posterior)
    advice = "The standard deviation map rests on few effective samples; raise uncertainty_steps."
    return [] if posterior.converged else [advice]
