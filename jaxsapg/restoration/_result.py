"""What `restore` returns."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsapg._core.arrays import sides
from jaxsapg._core.checks import check_choice
from jaxsapg.models import Model
from jaxsapg.noise import Detector
from jaxsapg.restoration._findings import Finding, finding
from jaxsapg.restoration._labels import Labels, labels_of

_MAPS = ("image", "std", "data", "residual", "outliers", "sources", "nonzero", "plain_inverse")


class RestorationWarning(UserWarning):
    """`restore` returned an image, but something about it needs attention."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Restoration:
    """A restored image and the parameters behind it, all in the units of the input.

    Attributes:
        image: The restored image, with the shape of the input, or that which an `operator` takes.
        theta: For `"tv"`, `"smooth"`, `"tgv"` and `"wavelet"` the prior's weight. For `"learned"`
            the factor on the variance of the noise, and for `"points"` the height in standard
            errors that a source needs, or under a decay the share of samples with a spike. For a
            denoiser its strength. For `"auto"`, that of the first of `priors`.
        sigma: The root mean square of the noise over the data; if they are complex, of each part.
            Under a blind PSF it includes what the kernel's error adds.
        converged: Whether both the estimation and the MAP solver converged.
        std: The standard deviation of each pixel's error, if it was asked for; √E|error|².
        outliers: For impulsive noise, the probability that each pixel is an outlier.
        parameters: Any further estimates by name: of the PSF, in pixels, of the outliers, of the
            operator's unknowns, of a sinogram's noise or of a denoiser's settings.
        psf: The kernel that was used or found, with sum 1.
        data: The input as floats, with NaN at unobserved pixels.
        residual: The data minus those that `image` predicts; 0 where unobserved. Under `"points"`
            it is that of the sources before they are shared among pixels.
        misfit: Why the residual does not look like the assumed noise; None if it does.
        trace: For each parameter estimated by SAPG its iterates, and under `"step"` their numbers.
        smoothing: The Huber knee c under which θ was estimated; None if SAPG did not estimate it.
        warnings: The text of each warning that was issued.
        settings: The choices behind this result, the seed among them.
        noise: The noise that was found or given; None in results stored in format 1.
        priors: The share of each prior in `image`, the greatest first. It is empty for a constant
            image, and in results stored before format 5.
        findings: What needs attention, as `restoration.Finding`s; `warnings` has their texts.
        model: For `"tv"`, `"smooth"`, `"tgv"` and `"wavelet"`, the `Model` whose MAP estimate
            `to_image` turns into `image`. Its grid includes a frame, and its units are those in
            which y has mean 0 and variance 1. It is None for tiles and in a stored result.
        provenance: Where σ, θ, the PSF and the error bars came from, as plain data. The report's
            paragraph of methods is written from it. It is empty in results stored before format 7.
        plain_inverse: Under an `operator`, its `rough_inverse` of the data, to compare with.
        covariance: Of the noise between coils, if it was found to have one: E[nnᴴ] over the first
            axis of the data, and for complex data half of that.
        offsets: Under `remove_rings`, that of each detector, if they were found to have any.
        sources: Under `"points"`, `image` without its background. Under a decay these are the
            spikes, as their posterior mean. Each is the area of its transient, since the PSF has
            sum 1; times `psf.max()` it is the height.
        nonzero: Under `"points"` and a decay, the probability that each sample has a spike.
    """

    image: Float[np.ndarray, "..."]
    theta: float
    sigma: float
    converged: bool
    std: Float[np.ndarray, "..."] | None
    outliers: Float[np.ndarray, "..."] | None
    parameters: dict[str, float]
    psf: Float[np.ndarray, "..."] | None
    data: Float[np.ndarray, "..."]
    residual: Float[np.ndarray, "..."]
    misfit: str | None
    trace: dict[str, np.ndarray]
    smoothing: float | None
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    noise: Detector | None = None
    priors: dict[str, float] = dataclasses.field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    model: Model | None = None
    provenance: dict[str, Any] = dataclasses.field(default_factory=dict)
    _to_image: Any = None
    plain_inverse: np.ndarray | None = None
    covariance: np.ndarray | None = None
    offsets: Float[np.ndarray, "..."] | None = None
    sources: Float[np.ndarray, "..."] | None = None
    nonzero: Float[np.ndarray, "..."] | None = None
    _labels: Labels | None = None

    def __post_init__(self) -> None:
        if self.warnings and not self.findings:
            codes = {self.misfit: "earlier_misfit"}
            found = (finding(codes.get(text, "earlier_warning"), text) for text in self.warnings)
            object.__setattr__(self, "findings", tuple(found))

    def to_image(self, x: ArrayLike, *, is_spread: bool = False) -> Float[np.ndarray, "..."]:
        """A signal of `model`, cropped to the image and in its units.

        Args:
            x: A MAP estimate, a posterior mean or a sample.
            is_spread: Whether x is a standard deviation or a difference, which takes no offset.
        """
        if self.model is None or self._to_image is None:
            raise ValueError(
                "this result has no model; restore whole images with prior='tv' for one"
            )
        if np.shape(x) != self.model.shape:
            raise ValueError(f"x has shape {np.shape(x)} but the model has {self.model.shape}")
        return self._to_image(np.asarray(x, float), is_spread=is_spread)

    @property
    def blend(self) -> str:
        """What `prior="auto"` chose, such as `"80% learned + 20% tv"`; otherwise empty."""
        shares = self.priors if self.settings["prior"] == "auto" else {}
        return " + ".join(f"{share:.0%} {name}" for name, share in shares.items())

    def plot(self) -> Any:
        """A Matplotlib figure of the data, the result, the residual and any further maps."""
        from jaxsapg import plots

        return plots.restoration(self)

    def to_xarray(self, field: str = "image", *, like: Any = None) -> Any:
        """The image or another map as an `xarray.DataArray`, with the labels of the input.

        Args:
            field: `"image"`, `"std"`, `"residual"` or any other array in the shape of the input.
            like: A `DataArray` whose dimensions, coordinates, name and attributes to take. Default:
                the input. Give it for a stored result, and for the scene under an `operator`.
        """
        check_choice("field", field, _MAPS)
        if (values := getattr(self, field)) is None:
            cure = "; pass uncertainty=True to restore" * (field == "std")
            raise ValueError(f"this result has no {field}{cure}")
        is_scene = self.plain_inverse is not None and field not in ("data", "residual")
        own = None if is_scene else self._labels
        labels = own if like is None else labels_of(like)
        if labels is None:
            raise ValueError(f"nothing labels this {field}; pass a DataArray of its shape as like=")
        return labels.on(values, field)

    def _repr_html_(self) -> str:
        from jaxsapg import _display

        return _display.restoration(self)

    def __repr__(self) -> str:
        found = {"theta": self.theta, "sigma": self.sigma, **self.parameters}
        parts = [sides(self.image.shape), *(f"{n}={v:.4g}" for n, v in found.items())]
        form = self.provenance.get("noise_form", "white")
        if form != "white":
            parts.append(f"noise {form}")
        elif self.noise:
            parts.append(f"{self.noise.kind} noise")
        parts += [self.blend] if self.blend else []
        parts += ["converged" if self.converged else "not converged"] + ["poor fit"] * bool(
            self.misfit
        )
        return f"Restoration({', '.join(parts)})"
