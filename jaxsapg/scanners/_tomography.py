"""The first steps with a sinogram."""

from __future__ import annotations

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsapg._core.checks import check_finite
from jaxsapg._core.observed import real_array

# The path of the centre of mass has three parameters, and a narrow range of angles confounds them.
_WORST_CONDITION = 100.0
# Of the views' median mass. Noise and the beam's drift change it by less.
_MOST_MASS_SPREAD = 0.05


def attenuation(
    counts: ArrayLike, flat: ArrayLike, dark: ArrayLike = 0.0
) -> Float[np.ndarray, "..."]:
    """The line integrals −log((counts − dark) / (flat − dark)), which `operators.Radon` predicts.

    The result has the layout of the counts, and `Radon` wants the views last: transpose if need be.
    It is NaN where the counts or the flat field do not exceed the dark one, so pass
    `nan_is_missing=True` to `restore`.

    Args:
        counts: With the views along the first axis, as scanners record them.
        flat: The counts with no object: one frame, or several along a first axis, to be averaged.
        dark: The counts with no beam, likewise; or a number.
    """
    values = real_array("counts", counts)

    def frame(name: str, given: ArrayLike) -> np.ndarray:
        field = real_array(name, given)
        field = field.mean(0) if field.ndim == values.ndim else field
        if field.shape not in ((), values.shape[1:]):
            raise ValueError(
                f"a frame of {name} has shape {field.shape} but one of counts has "
                f"{values.shape[1:]}; the views and the frames must come first"
            )
        return field

    offset = frame("dark", dark)
    passed, sent = values - offset, frame("flat", flat) - offset
    if not (is_valid := (passed > 0) & (sent > 0)).any():
        raise ValueError("nothing exceeds the dark field; the order is counts, flat, dark")
    return np.log(np.where(is_valid, sent, np.nan) / np.where(is_valid, passed, 1))


def centre_of_rotation(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """The detector index on which the axis of a parallel-beam scan falls: the `centre` of `Radon`.

    The centre of mass of the view at φ lies at centre + a·cos φ + b·sin φ, which is fitted by least
    squares. So the whole object must be seen in every view.

    Args:
        sinogram: Line integrals, with shape (..., detectors, views). Slices are added.
        angles: In degrees.
    """
    values, radians = real_array("the sinogram", sinogram), np.radians(real_array("angles", angles))
    if values.ndim < 2 or radians.shape != values.shape[-1:]:
        raise ValueError(
            f"the sinogram has shape {values.shape} and the angles {radians.shape}; it needs the "
            "views along its last axis"
        )
    check_finite("the sinogram", values, "Interpolate over them first.")
    values = values.reshape(-1, *values.shape[-2:]).sum(0)
    # A drift of the beam leaves a level in the air, which would pull towards the middle.
    rim = max(len(values) // 50, 1)
    values = values - np.median(np.vstack([values[:rim], values[-rim:]]))
    masses = values.sum(0)
    if not np.std(masses) < _MOST_MASS_SPREAD * np.median(masses):
        raise ValueError(
            "the views differ in their sums, so the object leaves the detectors or these are no "
            "line integrals; take `attenuation` first, or estimate Radon(centre=Unknown(...))"
        )
    design = np.stack([np.ones(len(radians)), np.cos(radians), np.sin(radians)], 1)
    if len(radians) < 3 or np.linalg.cond(design) > _WORST_CONDITION:
        raise ValueError("the angles span too little to find a centre; they must be in degrees")
    return float(np.linalg.lstsq(design, np.arange(len(values)) @ values / masses)[0][0])
