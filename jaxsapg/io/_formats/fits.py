"""FITS, through Astropy: a science extension, with those that hold its errors and its flags."""

import io
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg._version import __version__
from jaxsapg.io._formats.common import library, listed, warn
from jaxsapg.io._image import Image, Scale, stated_scales

_SCIENCE = ("SCI", "IMAGE", "DATA", "FLUX")
# The power of each that is a standard deviation.
_ERRORS = {"ERR": 1, "ERROR": 1, "SIGMA": 1, "UNCERT": 1, "VAR": 0.5, "VARIANCE": 0.5, "STAT": 0.5}
_ERRORS |= {"IVAR": -0.5, "INVVAR": -0.5}
_ASTROPY_ERRORS = {"VarianceUncertainty": 0.5, "InverseVariance": -0.5}
_FLAGS = ("DQ", "MASK", "QUALITY", "FLAGS", "BPM")
# Weights are only proportional to inverse variances, so all that they tell is where there are data.
_WEIGHTS = ("WHT", "WEIGHT")
_OTHERS = ("CON", "CTX", "AREA", "SAMP", "TIME", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")
_THIRD_AXES = {"TIME": "T", "UTC": "T"} | dict.fromkeys(
    ("WAVE", "AWAV", "FREQ", "VRAD", "VOPT", "VELO", "ENER", "STOK"), "C"
)
# They describe the stored numbers, or the unit's place in its file.
_STALE = ("BLANK", "BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "NEXTEND")


def read(path: Path, name: str | None) -> Image:
    fits, notes = library("astropy.io.fits", "fits"), list[str]()
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
        unit = _chosen(units, name, notes)
        check_size(unit.shape)
        values, header = np.array(unit.data), unit.header.copy()
        kin = {u.name: u for u in units if u.is_image and u.ver == unit.ver and u is not unit}
        kin = {key: u for key, u in kin.items() if u.shape == unit.shape and not _is_aid(unit)}
        # The cards that all extensions share stand in an empty first unit.
        if unit is not units[0] and not units[0].shape:
            header.extend(units[0].header, unique=True)
        opaque = _unflagged(kin, header, notes) & ~np.isnan(values)
        sigma = _errors(kin)
        scales = _scales(header, units)
    for note in notes:
        warn(note)
    if sigma is not None:
        opaque &= np.isfinite(sigma) & (sigma > 0)
    further = (str(header.get(f"CTYPE{n}", ""))[:4].strip() for n in range(values.ndim, 2, -1))
    axes = "".join(_THIRD_AXES.get(kind, "?") for kind in further) + "YX"[-values.ndim :]
    axes = axes.replace("C", "P", axes.count("C") - 1)
    return Image(values, axes, None, opaque, scales=scales, sigma=sigma, header={"fits": header})


def _is_aid(unit: Any) -> bool:
    return unit.name in (*_ERRORS, *_FLAGS, *_WEIGHTS, *_OTHERS)


def _chosen(units: Any, name: str | None, notes: list[str]) -> Any:
    images = [unit for unit in units if unit.is_image and unit.shape]
    if not images:
        raise ValueError("it holds no image, only tables or headers")

    def label(unit: Any) -> str:
        is_shared = sum(other.name == unit.name for other in images) > 1
        return f"{unit.name},{unit.ver}" if is_shared else unit.name or str(units.index(unit))

    if name is not None:
        wanted = name.upper().replace(" ", "")
        for unit in images:
            own = unit.name.replace(" ", "")
            if wanted in (own, f"{own},{unit.ver}", str(units.index(unit))):
                return unit
        raise ValueError(f"it has no image {name!r}; choose from {listed(map(label, images))}")
    first, *others = sorted(images, key=lambda unit: (unit.name not in _SCIENCE, _is_aid(unit)))
    if others := [label(unit) for unit in others if not _is_aid(unit)]:
        notes.append(
            f"Only the extension {label(first)} was read, and the file also holds "
            f"{'; '.join(others[:12])}. For another, add it to the path, as in FILE:{others[0]}."
        )
    return first


def _unflagged(kin: dict[str, Any], header: Any, notes: list[str]) -> Any:
    good: Any = np.True_
    for name in kin.keys() & _WEIGHTS:
        good = good & (kin[name].data > 0)
    for name in sorted(kin.keys() & _FLAGS):
        flags, planes = np.nan_to_num(kin[name].data, nan=1).astype(np.int64), kin[name].header
        # Webb's and Rubin's pipelines also set bits that only inform.
        if header.get("TELESCOP") == "JWST":
            flags &= 1
        elif "MP_BAD" in planes:
            kinds = (f"MP_{kind}" for kind in ("BAD", "SAT", "CR", "INTRP", "NO_DATA"))
            flags &= sum(1 << planes[kind] for kind in kinds if kind in planes)
        if (share := np.mean(flags != 0)) <= 0.5:
            good = good & (flags == 0)
        else:
            notes.append(
                f"The extension {name} flags {share:.0%} of the pixels, so it was not used. If it "
                f"is non-zero at the good pixels, pass it as the mask: --mask FILE:{name}."
            )
    return good


def _errors(kin: dict[str, Any]) -> np.ndarray | None:
    """None where the pipeline has not filled them in."""
    for name in (name for name in _ERRORS if name in kin):
        power = _ASTROPY_ERRORS.get(kin[name].header.get("UTYPE"), _ERRORS[name])
        with np.errstate(all="ignore"):
            sigma = np.asarray(kin[name].data, float) ** power
        if np.any(np.isfinite(sigma) & (sigma > 0)):
            return sigma
    return None


def _scales(header: Any, units: Any) -> dict[str, Scale]:
    from astropy import wcs

    # As PSF models state it.
    across = down = header.get("PIXELSCL", header.get("PIXSCALE"))
    if any(key in header for key in ("CD1_1", "CDELT1", "PC1_1")):
        try:
            sky = wcs.WCS(header, units, naxis=2)
            if sky.is_celestial:
                across, down = 3600 * wcs.utils.proj_plane_pixel_scales(sky)
        except (ValueError, KeyError, MemoryError):
            pass  # the pixels are sound without it, and the header is carried over as it is
    if not isinstance(across, float | int):
        return {}
    return stated_scales(X=(across, "arcsec"), Y=(down, "arcsec"))


def write(file: BinaryIO, image: Image) -> None:
    from astropy.io import fits

    header = image.header["fits"].copy(strip=True)
    for key in (*_STALE, "EXTNAME", "EXTVER", "INHERIT"):
        header.remove(key, ignore_missing=True, remove_all=True)
    header.add_history(f"Written by jaxsapg {__version__}")
    unit, content = fits.PrimaryHDU(image.values.astype(np.float32), header), io.BytesIO()
    unit.writeto(content, output_verify="silentfix+ignore")
    file.write(content.getbuffer())
