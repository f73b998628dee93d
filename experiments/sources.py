"""Stars, spectral lines and a real galaxy field: scenes whose fluxes matter."""

from typing import Any

import numpy as np
import skimage
from scipy import ndimage

import jaxsapg as js
from experiments.bench import Bench, show

_SEEING, _SPACING, _APERTURE = 1.5, 32, 6
# The band of the ground's picture that is nearest to Hubble's filter.
_BAND = 2
_ITERATIONS = (3, 5, 10, 15, 20, 30, 50, 100, 200)


def star_field(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The data, with noise of σ = 1; the sky; and each star's row, column and flux.

    The stars lie between pixels, far apart, and have peaks of 3 to 1,000.
    """
    rows, columns = np.indices((size, size))
    sky = 100 + 10 * rows / size + 5 * np.sin(3 * columns / size)
    places = (np.array(list(np.ndindex(size // _SPACING, size // _SPACING))) + 0.5) * _SPACING
    places += rng.uniform(-6, 6, places.shape)
    peaks = rng.permutation(np.geomspace(3, 1000, len(places)))
    y = sky + rng.standard_normal(sky.shape)
    for (row, column), peak in zip(places, peaks, strict=True):
        y += peak * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * _SEEING**2))
    return y, sky, np.c_[places, peaks * 2 * np.pi * _SEEING**2]


def stars(priors: list[Any], size: int, seed: int, bench: Bench) -> list[dict[str, Any]]:
    y, sky, listed = star_field(size, np.random.default_rng(seed))
    rows, columns = np.indices(y.shape)
    bright = listed[listed[:, 2] > 20 * 2 * np.pi * _SEEING**2]
    apertures = [np.hypot(rows - row, columns - column) <= _APERTURE for row, column, _ in bright]
    table = []
    with bench.figure("stars", 1, len(priors)) as axes:
        for prior, ax in zip(priors, axes, strict=True):
            out = js.restore(y, psf=js.psf.gaussian(_SEEING), prior=prior)
            light = out.image - sky
            errors = np.abs([light[inside].sum() for inside in apertures] / bright[:, 2] - 1)
            row = {
                "stars": len(bright),
                "mean_flux_error": float(errors.mean()),
                "worst_flux_error": float(errors.max()),
                "darkest_sigmas": float(light.min()),
            }
            table.append(bench.log(_labels(prior, out) | row))
            show(ax, light, prior, limits=(-5, 15))
    return table


def spectrum(priors: list[Any], length: int, seed: int, bench: Bench) -> list[dict[str, Any]]:
    """Lines of their own widths on a curved continuum, under a blur, with noise of σ = 1."""
    rng, index = np.random.default_rng(seed), np.arange(length)
    continuum = 50 + 20 * np.sin(3 * index / length)
    centres = np.arange(64, length, 128) + rng.uniform(-20, 20, length // 128)
    widths, peaks = rng.uniform(1, 5, len(centres)), rng.uniform(30, 200, len(centres))
    lines = peaks * np.exp(-(((index[:, None] - centres) / widths) ** 2) / 2)
    psf, truth = js.psf.gaussian(2.0, ndim=1), continuum + lines.sum(1)
    y = ndimage.convolve(truth, psf, mode="nearest") + rng.standard_normal(length)
    windows = np.abs(index[:, None] - centres) < 4 * widths + 4
    table = []
    with bench.figure("spectrum", 1, len(priors)) as axes:
        for prior, ax in zip(priors, axes, strict=True):
            out = js.restore(y, psf=psf, prior=prior)
            errors = np.abs((out.image - continuum) @ windows / lines.sum(0) - 1)
            row = {
                "worst_area_error": float(errors.max()),
                "rms_error": float(np.std(out.image - truth)),
            }
            table.append(bench.log(_labels(prior, out) | row))
            ax.plot(truth[:256], "0.7", out.image[:256], "C0", linewidth=1)
            ax.set(title=prior)
    return table


def galaxy(priors: list[Any], bench: Bench) -> list[dict[str, Any]]:
    """The correlation of each result with Hubble's picture, on the ground's pixels."""
    from astropy.io import fits

    y, psf = (
        fits.getdata(bench.file(f"galaxy/{name}.fits"))[_BAND].astype(float)
        for name in ("ground", "ground-psf")
    )
    views = _hubble_views(bench, y.shape)

    def likeness(image: np.ndarray) -> float:
        return max(np.corrcoef(image[seen], view[seen])[0, 1] for view, seen in views)

    def richardson_lucy(iterations: int) -> np.ndarray:
        lifted = np.pad(y - y.min(), len(psf), "symmetric")
        result = skimage.restoration.richardson_lucy(lifted, psf.clip(0), iterations, clip=False)
        return result[len(psf) : -len(psf), len(psf) : -len(psf)] + y.min()

    images = {"input": y, "Richardson–Lucy": max(map(richardson_lucy, _ITERATIONS), key=likeness)}
    results = {prior: js.restore(y, psf=psf, prior=prior) for prior in priors}
    images |= {prior: out.image for prior, out in results.items()}
    view, _ = views[len(views) // 2]
    with bench.figure("galaxy", 2, len(images) // 2 + 1) as axes:
        shown = images | {"Hubble": view * y.sum() / view.sum()}
        for ax in axes[len(shown) :]:
            ax.set_axis_off()
        for ax, (title, image) in zip(axes, shown.items(), strict=False):
            show(ax, np.arcsinh(image * 100 / y.max()), title, limits=(-1, 6))
    return [
        bench.log(
            (_labels(name, results[name]) if name in results else {"prior": name})
            | {
                "correlation": float(likeness(image)),
                "negative_flux": float(-image.clip(max=0).sum() / image.sum()),
            }
        )
        for name, image in images.items()
    ]


def _hubble_views(bench: Bench, shape: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Hubble's picture and where it reaches, at shifts that allow for the astrometry."""
    from astropy.io import fits
    from astropy.wcs import WCS

    ground, hubble = (
        WCS(fits.getheader(bench.file(f"galaxy/{name}.fits")), naxis=2)
        for name in ("ground", "hubble")
    )
    ratio = float(ground.proj_plane_pixel_scales()[0] / hubble.proj_plane_pixel_scales()[0])
    fine = fits.getdata(bench.file("galaxy/hubble.fits")).astype(float)
    fine, views = ndimage.uniform_filter(fine, round(ratio) | 1), []
    for shift in np.ndindex(9, 9):
        rows, columns = np.indices(shape) + (np.reshape(shift, (2, 1, 1)) - 4) / 4
        across, down = hubble.world_to_pixel(ground.pixel_to_world(columns, rows))
        view = ndimage.map_coordinates(fine, (down, across), order=1, cval=np.nan)
        views.append((np.nan_to_num(view), np.isfinite(view)))
    return views


def _labels(prior: str, out: js.Restoration) -> dict[str, Any]:
    return {"prior": prior, "blend": out.blend, "theta": out.theta, "warnings": len(out.warnings)}
