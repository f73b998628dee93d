"""FITS, through Astropy: a science extension, with those that hold its errors and its flags."""

import io
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg._version import __version__
from jaxsapg.io._complaints import complaints
from jaxsapg.io._formats.common import as_floats, library, listed, warn
from jaxsapg.io._image import Image
from jaxsapg.io._units import Scale, stated_scales

_SCIENCE = ("SCI", "IMAGE", "DATA", "FLUX")
# The power of each that is a standard deviation.
_ERRORS = {"ERR": 1, "ERROR": 1, "SIGMA": 1, "UNCERT": 1, "VAR": 0.5, "VARIANCE": 0.5, "STAT": 0.5}
_ERRORS |= {"IVAR": -0.5, "INVVAR": -0.5}
_ASTROPY_ERRORS = {"VarianceUncertainty": 0.5, "InverseVariance": -0.5}
_FLAGS = ("DQ", "MASK", "QUALITY", "FLAGS", "BPM")
# Weights are only proportional to inverse variances, so all that they tell is where there are data.
_WEIGHTS = ("WHT", "WEIGHT")
_OTHERS = ("CON", "CTX", "AREA", "SAMP", "TIME", "VAR_POISSON", "VAR_RNOISE", "VAR_FLAT")
_DISTORTIONS = ("WCSDVARR", "D2IMARR")
_THIRD_AXES = {"TIME": "T", "UTC": "T"} | dict.fromkeys(
    ("WAVE", "AWAV", "FREQ", "VRAD", "VOPT", "VELO", "ENER", "STOK"), "C"
)
# They describe the stored numbers, or the unit's place in its file.
_STALE = ("BLANK", "BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "NEXTEND")


def read(path: Path, name: str | None) -> Image:
    fits = library("astropy.io.fits", "fits")
    with fits.open(path, memmap=False) as units:
        unit = _chosen(units, name)
        check_size(unit.shape)
        is_blank = _blanks(path, units.index(unit)) if "BLANK" in unit.header else np.False_
        values, header = np.array(unit.data), _legal(unit.header)
        kin = {u.name: u for u in units if u.is_image and u.ver == unit.ver and u is not unit}
        kin = {key: u for key, u in kin.items() if u.shape == unit.shape and not _is_aid(unit)}
        # The cards that all extensions share stand in an empty first unit.
        if unit is not units[0] and not units[0].shape:
            header.extend(_legal(units[0].header), unique=True)
        opaque = _unflagged(kin, header) & ~np.isnan(values) & ~is_blank
        sigma = _errors(kin)
        scales = _scales(header, units)
        tables = _wcs_tables(header, units)
    if sigma is not None:
        opaque &= np.isfinite(sigma) & (sigma > 0)
    further = (str(header.get(f"CTYPE{n}", ""))[:4].strip() for n in range(values.ndim, 2, -1))
    axes = "".join(_THIRD_AXES.get(kind, "?") for kind in further) + "YX"[-values.ndim :]
    axes = axes.replace("C", "P", axes.count("C") - 1)
    kept = {"fits": header, "tables": tables}
    return Image(values, axes, None, opaque, scales=scales, sigma=sigma, header=kept)


def _blanks(path: Path, number: int) -> Any:
    """Astropy misses them in unsigned images, and where BLANK is 0."""
    from astropy.io import fits

    with fits.open(path, memmap=False, do_not_scale_image_data=True, ignore_blank=True) as units:
        stored = units[number].data
        return (stored == units[number].header["BLANK"]) & (stored.dtype.kind in "iu")


def _legal(header: Any) -> Any:
    """A copy that can be written: a card that breaks the standard is mended, or made a comment."""
    from astropy.io import fits

    legal = fits.Header()
    for card in header.cards:
        try:
            card.verify("silentfix+exception")
            if not card.image.isprintable() or not card.image.isascii():
                raise ValueError
            legal.append(fits.Card.fromstring(card.image), end=True)
        except (fits.VerifyError, ValueError):
            text = re.sub("[^ -~]", " ", card._image or "")  # noqa: SLF001 (`image` would raise)
            try:
                (mended := fits.Card.fromstring(text)).verify("silentfix+exception")
                legal.append(mended, end=True)
            except (fits.VerifyError, ValueError):
                legal.add_comment(text.rstrip())
    return legal


def _wcs_tables(header: Any, units: Any) -> list[Any]:
    """The extensions to which the header's coordinates refer."""
    named = {str(header[key]) for key in header if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
    return [unit.copy() for unit in units[1:] if unit.name in (*_DISTORTIONS, *named)]


def _is_aid(unit: Any) -> bool:
    return unit.name in (*_ERRORS, *_FLAGS, *_WEIGHTS, *_OTHERS, *_DISTORTIONS)


def _chosen(units: Any, name: str | None) -> Any:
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
        warn(
            f"Only the extension {label(first)} was read, and the file also holds "
            f"{'; '.join(others[:12])}. For another, add it to the path, as in FILE:{others[0]}."
        )
    return first


def _unflagged(kin: dict[str, Any], header: Any) -> Any:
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
            warn(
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
    with complaints():  # of cards that it mends
        units = [fits.PrimaryHDU(as_floats(image), header), *image.header.get("tables", ())]
        fits.HDUList(units).writeto(content := io.BytesIO(), output_verify="silentfix+ignore")
    file.write(content.getbuffer())
