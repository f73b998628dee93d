"""What `restore` can warn about, in words for someone who has only an image."""

import dataclasses
from typing import Any, Literal, NamedTuple

Severity = Literal["note", "warning", "unreliable"]


@dataclasses.dataclass(frozen=True)
class Finding:
    """Something about a restoration that needs attention.

    Attributes:
        code: A name that stays the same in later releases, for programs to act on.
        severity: `"note"` for what was done to the input, `"warning"` for what may have harmed the
            result, and `"unreliable"` if the result should not be used as it is.
        message: The cause and the cure, in words.
        argument: The argument of `restore` to look at next, if one can help.
    """

    code: str
    severity: Severity
    message: str
    argument: str | None = None

    @property
    def flag(self) -> str | None:
        """The command's flag for `argument`, if it has one."""
        if self.argument is None or self.argument == "operator":
            return None
        return f"--{self.argument.replace('_', '-')}"


class _Kind(NamedTuple):
    severity: Severity
    argument: str | None
    template: str


# The residual does not look like the noise. These make up `Restoration.misfit`.
MISFITS = {
    "psf_turned": _Kind(
        "unreliable",
        "psf",
        "The image is explained better by the PSF {}. Programs differ in how they store a kernel; "
        "give that variant.",
    ),
    "psf_too_wide": _Kind(
        "unreliable",
        "psf",
        "The PSF is too wide: one of {:g} times its size explains the image better. Check its size "
        "and that of its pixels, or have a width estimated.",
    ),
    "ringing": _Kind(
        "unreliable",
        "psf",
        "The result rings: {:.1%} of it lies far below anything in the data, down to {:.3g}. The "
        "PSF is probably too wide, or of the wrong shape.",
    ),
    "blur_varies": _Kind(
        "unreliable",
        "mask",
        "The blur varies: {:.0%} of the picture is sharper than the PSF allows, as a subject in "
        "focus is, and the result is worse there. Restore a crop of the blurred part, or mask the "
        "sharp one.",
    ),
    "psf_shape": _Kind(
        "warning",
        "psf",
        "The {} family {}. If the picture is shaken or streaked, pass psf='blind' (--psf blind), "
        "which finds a blur of any shape.",
    ),
    "psf_varies": _Kind(
        "warning",
        "psf",
        "The blur varies: {} of {} regions are explained better by a kernel of their own, or by "
        "none, as when the camera turned or only a part is in focus. Expect ringing there, or "
        "restore crops one by one.",
    ),
    "psf_cut_off": _Kind(
        "warning",
        "psf",
        "The blur that was found fills its bound of {} pixels. If it is longer, raise the bound, "
        "as in blind:151. Otherwise long straight lines of the scene were taken for blur.",
    ),
    "psf_uncertain": _Kind(
        "warning",
        "psf",
        "The blur is poorly determined: other starts or other regions suggest different ones. The "
        "picture may have too few sharp edges, long straight lines or a repeating pattern. Compare "
        "the result with the input, and try a smaller bound, as in blind:21.",
    ),
    "theta_raised": _Kind(
        "warning",
        "psf",
        "Deblurring amplified what is not in the scene, so the smoothing was made {:g} times as "
        "strong. The PSF is probably wrong, or the picture was enlarged or compressed.",
    ),
    "shading": _Kind(
        "warning",
        "background",
        "Broad shading is left unexplained: there the residual is {:.1f} times as large as the "
        "noise should be. The background is probably too high, or the PSF wrong in its wings, as "
        "when an objective passes less than its nominal aperture.",
    ),
    "residual_not_white": _Kind(
        "warning",
        "sigma",
        "The residual is not white: in one frequency band it is {:.1f} times as large as the noise "
        "should be. {} noise is correlated (as after JPEG compression or resampling), or sigma is "
        "too small.",
    ),
    "residual_too_large": _Kind(
        "warning",
        "sigma",
        "Where the image is near {:.3g}, the residual is {:.1f} times as large as the noise should "
        "be. Check the PSF, and any sigma, theta or background that was given.",
    ),
    "outliers": _Kind(
        "warning",
        "noise",
        "{:.1%} of the residuals lie far beyond the noise. Mask the bad pixels, or choose the "
        "impulsive noise model.",
    ),
    "noise_not_white": _Kind(
        "warning",
        "noise",
        "The noise was taken to be white, but the image shows {}. Choose noise='auto'.",
    ),
    "operator_misfit": _Kind(
        "warning",
        "operator",
        "The residual has a pattern: neighbouring measurements share {:.0%} of it. The operator "
        "probably does not describe the instrument; check its geometry, its calibration and the "
        "order of the data. Or the noise is correlated, or a given theta is too large.",
    ),
    "decay_misfit": _Kind(
        "warning",
        "psf",
        "The residual of {} has a pattern, so spikes that decay do not explain it. The trace may "
        "have been smoothed or resampled, its transients may point downward, or a given decay or "
        "background is wrong.",
    ),
    "data_misfit": _Kind(
        "warning",
        "sigma",
        "The residual is {:.1f} times as large as the noise should be. Check the operator, and any "
        "sigma or theta that was given.",
    ),
    "bad_measurements": _Kind(
        "warning",
        "mask",
        "{:,} measurement(s) lie far beyond the noise, and make up most of the residual. Mask them "
        "if they are faulty; otherwise the operator is wrong, as with false coil sensitivities.",
    ),
    "earlier_misfit": _Kind("warning", None, "{}"),
}
# An iteration did not end well. With one of these, `Restoration.converged` is False.
FAILURES = {
    "no_structure": _Kind(
        "unreliable",
        "sigma",
        "No structure was found above the noise, so the result is nearly flat. If sigma was given, "
        "check that it is in the units of the image.",
    ),
    "unsettled": _Kind(
        "unreliable",
        "theta",
        "The estimate of {} did not settle, so the amount of smoothing may be off. The image may "
        "be too small or too noisy to determine it; give theta, or check the PSF.",
    ),
    "psf_unsettled": _Kind(
        "unreliable",
        "psf",
        "The estimate of the blur did not settle. The image may have too few edges, or too much "
        "noise, to show it; give the PSF.",
    ),
    "spikes_unsettled": _Kind(
        "unreliable",
        "psf",
        "The decay and the spikes' rate and size did not settle in {}. It may hold no spikes, or "
        "too few; give the decay, as in decay:20.",
    ),
    "at_limit": _Kind(
        "unreliable",
        "theta",
        "One of {} ended at the limit of its range, so the data did not determine it. Give its "
        "value if you know it.",
    ),
    "no_least_error": _Kind(
        "warning",
        "theta",
        "Refining θ found no least error, so the marginal likelihood's θ was kept.",
    ),
    "unsolved": _Kind(
        "unreliable",
        "sigma",
        "The solver did not converge, so fine detail may be unfinished. This happens when sigma is "
        "far below the real noise, or when large areas are masked.",
    ),
    "earlier_failure": _Kind("unreliable", None, "{}"),
}
_OTHERS = {
    "constant": _Kind("note", None, "The image is constant, so it was returned unchanged."),
    "no_blur": _Kind(
        "note",
        "psf",
        "No blur was found, beyond the softness of a photograph in focus, so the image was only "
        "denoised. If you know of one, give its PSF.",
    ),
    "psf_kept": _Kind(
        "note",
        "psf",
        "The PSF was used as it was given, and not refined: most of its light is out of focus, "
        "and that haze would be taken for blur.",
    ),
    "psf_cleaned": _Kind(
        "note",
        "trust_psf",
        "The PSF looks measured, so it was cleaned: {}. To use it as it is, pass trust_psf=True "
        "(--trust-psf).",
    ),
    "no_data_value": _Kind(
        "note",
        "mask",
        "{:,} pixels hold {:g}, which looks like a filled border or a no-data value, so they were "
        "not used and were left as they are. To have them filled in, mask them.",
    ),
    "stripes": _Kind(
        "note",
        "noise",
        "Each {} has an offset of its own, which was removed. If those lines belong to the scene, "
        "choose noise='gaussian' or give sigma.",
    ),
    "spikes": _Kind(
        "note",
        "noise",
        "{:,} pixel(s) are sharper than any scene, as hot pixels and cosmic rays are, and were "
        "replaced by their neighbours. If they belong to the scene, give sigma.",
    ),
    "noise_or_texture": _Kind(
        "warning",
        "sigma",
        "The finest structure could be an even texture or correlated noise. Sigma was taken to be "
        "{:.3g}, and {:.3g} fits about as well. Look at the residual, and give sigma if need be.",
    ),
    "enlarged": _Kind(
        "warning",
        None,
        "The noise is so smooth that it cannot be told from the scene, as in a picture that was "
        "enlarged. Restore the original, or reduce this one to its first size.",
    ),
    "noise_unseen": _Kind(
        "warning",
        "sigma",
        "A scene can explain all of these data, so their noise could not be told from it. Sigma is "
        "probably too low, and the result keeps some noise. Give sigma if you know it.",
    ),
    "few_pixels": _Kind(
        "warning",
        "sigma",
        "{} values are too few to tell their noise from the scene, so sigma may be far off. Give "
        "it if you know it.",
    ),
    "mask_inverted": _Kind(
        "warning",
        "mask",
        "The mask keeps only {:.1%} of the pixels, and the others look like the picture, so it may "
        "be inverted. It must be non-zero at the good pixels.",
    ),
    "colours_as_volume": _Kind(
        "warning",
        "channel_axis",
        "The image, of shape {}, was treated as a volume. If its last axis holds colours, pass "
        "channel_axis=-1.",
    ),
    "mosaic": _Kind(
        "warning",
        None,
        "The image looks like a raw Bayer mosaic: the pixels of each 2×2 cell keep different "
        "levels, which no blur explains. Demosaic it, or give the camera's raw file.",
    ),
    "psf_off_centre": _Kind(
        "warning",
        "psf",
        "The PSF is off centre by ({}) pixels, which shifts the result the other way. If that is "
        "not intended, crop or roll it so that its centre is at index n // 2.",
    ),
    "sigma_raised": _Kind(
        "warning",
        "psf",
        "To keep the misfit from being amplified, sigma was raised from {:.3g} to {:.3g}, at some "
        "cost in detail. Check the PSF, use the original file if this one was compressed or "
        "resampled, and for outliers choose the impulsive noise model.",
    ),
    "saturated": _Kind(
        "warning",
        "mask",
        "{:,} pixel(s) have the greatest value, {:g}. If they are saturated, the result is only a "
        "guess there, and may ring around them; masking them can reduce that.",
    ),
    "poor_denoiser": _Kind(
        "warning",
        "prior",
        "At its best the denoiser predicts left-out data with {:.2g} times the squared error of "
        "total variation. Check that it takes the image and sigma in the units of the scene.",
    ),
    "few_samples": _Kind(
        "warning",
        "uncertainty_steps",
        "The standard deviation map rests on few effective samples; raise uncertainty_steps.",
    ),
    "empty_tile": _Kind(
        "warning", "tile", "There was nothing to fill its gaps from, so they were set to {:g}."
    ),
    # The three "earlier" kinds hold the texts of files that were stored without findings.
    "earlier_warning": _Kind("warning", None, "{}"),
}
KINDS = MISFITS | FAILURES | _OTHERS


def finding(code: str, *figures: Any) -> Finding:
    severity, argument, template = KINDS[code]
    return Finding(code, severity, template.format(*figures), argument)
