"""The command's arguments and help."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from jaxsapg._version import __version__
from jaxsapg.io import Scale

_EXAMPLES = """\
examples:
  jaxsapg restore photo.png --psf gaussian:1.5 --prior auto --out restored
  jaxsapg restore photo.png --psf gaussian --out restored        (estimates the width)
  jaxsapg restore shaken.jpg --psf blind --out restored          (finds the blur)
  jaxsapg restore noisy.tif --uncertainty --out restored         (no PSF: denoising)
  jaxsapg restore cells.tif --psf beads.tif --noise poisson --channel-axis none --out restored
  jaxsapg restore cells.czi --psf confocal --out restored        (optics from the file)
  jaxsapg restore dapi.tif --psf widefield:aperture=1.4,index=1.515,wavelength=461 \\
      --spacing 0.3,0.1,0.1 --out restored
  jaxsapg restore frames/*.png --psf kernel.csv --mask good.png --out restored

exit status: 0 on success, also with warnings; 2 for a mistake in the input.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsapg: {message} (see {self.prog} --help)\n")


def _axis(text: str) -> int | str:
    try:
        return "none" if text.lower() == "none" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or 'none', not {text!r}") from None


def _lengths(text: str) -> tuple[Scale, ...]:
    numbers, unit = re.split(r"\s*(?=[^\d\s.]*$)", text.strip(), maxsplit=1)
    try:
        lengths = tuple(
            Scale(float(length), unit.replace("um", "µm")) for length in numbers.split(",")
        )
    except ValueError:
        lengths = ()
    if not lengths or min(lengths).step <= 0 or not Scale(1, unit or "um").is_known:
        raise argparse.ArgumentTypeError(f"give lengths like 3,1,1 or 300,65,65nm, not {text!r}")
    return lengths


def _tile(text: str) -> str | int | tuple[int, ...]:
    if text.lower() == "auto":
        return "auto"
    try:
        first, *others = map(int, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give auto, 256 or 64,256,256, not {text!r}") from None
    return (first, *others) if others else first


def _add_restore(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "images",
        nargs="+",
        metavar="IMAGE",
        help="a picture, stack or signal; FILE:NAME picks one of several in a file",
    )
    add(
        "--out", type=Path, required=True, metavar="DIR", help="several images get a subfolder each"
    )
    add(
        "--psf",
        action="append",
        default=[],
        help="a file; gaussian:WIDTH, box:SIZE, disk:RADIUS, airy:RADIUS or motion:LENGTH,DEGREES, "
        "in pixels; gaussian, anisotropic, moffat or disk alone, to estimate its size; "
        "blind or blind:LARGEST_SIDE, to find a blur of any shape; decay or decay:FALL,RISE, for "
        "the spikes in traces; or widefield or confocal, "
        "followed by what the file does not state of "
        ":aperture=A,index=N,wavelength=NM,excitation=NM,pinhole=AIRY. Give it once, or once for "
        "each channel (default: no blur)",
    )
    add(
        "--psf-spacing",
        type=_lengths,
        metavar="Z,Y,X",
        help="voxel size of a PSF file, which is resampled to the image's (default: from the file)",
    )
    add("--trust-psf", action="store_true", help="neither clean the PSF nor try its variants")
    add(
        "--refine-psf", action="store_true", help="take the PSF as a start, and fit it to the image"
    )
    add(
        "--sigma",
        metavar="S",
        help="noise level in the image's units, or a file with one per pixel",
    )
    add("--theta", type=float, metavar="T", help="weight of the prior (default: estimated)")
    add("--mask", metavar="FILE", help="non-zero where a pixel was observed")
    add("--nan-is-missing", action="store_true", help="treat NaN and infinite pixels as unobserved")
    add(
        "--prior",
        choices=("auto", "tv", "learned", "smooth", "points", "wavelet", "tgv"),
        help="auto restores best; learned suits photographs, smooth cells, and points stars and "
        "spectra (default: tv, the fastest; smooth with widefield or confocal; points with decay)",
    )
    add(
        "--noise",
        choices=("auto", "gaussian", "impulsive", "poisson"),
        default="auto",
        help="default: auto, which tells white, photon and correlated noise apart",
    )
    add(
        "--gamma",
        type=_gamma,
        default="auto",
        help="the image's tone curve: srgb, or the exponent that makes it linear, so 1 for none "
        "(default: from the file, or else from the data)",
    )
    add("--gain", type=float, help="Poisson noise: units of the image per photon (default: found)")
    add("--offset", type=float, help="the value that the detector gives in no light at all")
    add("--background", type=float, help="the mean level where there is no source")
    add(
        "--nonnegative",
        action=argparse.BooleanOptionalAction,
        help="keep the scene at or above the background (default: where there is photon noise)",
    )
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        help="tune theta for the least estimated error (default: if the noise is well known)",
    )
    add("--boundary", choices=("unknown", "periodic"), default="unknown", help="default: unknown")
    add("--channel-axis", type=_axis, metavar="N", help="the axis of colours; 'none' for a volume")
    add("--time-axis", type=int, metavar="N", help="restore the frames along this axis together")
    add(
        "--axes", type=str.upper, metavar="TCZYX", help="what each axis is (default: from the file)"
    )
    add(
        "--jointly",
        action=argparse.BooleanOptionalAction,
        help="restore the channels together (default: colours and --channel-axis, if alike)",
    )
    add(
        "--spacing",
        type=_lengths,
        metavar="Z,Y,X",
        help="voxel size, as in 300,65,65nm. Bare numbers are ratios, or with widefield and "
        "confocal micrometres (default: from the file)",
    )
    add(
        "--tile",
        type=_tile,
        metavar="Z,Y,X",
        help="restore in tiles of at most this many pixels along each axis, or 'auto'. The same "
        "command resumes a run that was stopped (default: tiles if the job does not fit in memory)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="run tiles on this dask.distributed cluster, whose workers must see the same files",
    )


def _gamma(text: str) -> str | float:
    try:
        return text.lower() if text.lower() in ("auto", "srgb") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give srgb or a number such as 2.2, not {text!r}"
        ) from None


def parser() -> argparse.ArgumentParser:
    style: Any = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    about = "Deblur, denoise or inpaint images, with the regularisation chosen from the data."
    main = _Parser(prog="jaxsapg", description=about, **style)
    main.add_argument("--version", action="version", version=f"jaxsapg {__version__}")
    commands = main.add_subparsers(dest="command", required=True)
    restore = commands.add_parser("restore", help="restore image files", description=about, **style)
    _add_restore(restore)
    demo = commands.add_parser("demo", help="blur a bundled photograph and restore it")
    demo.set_defaults(scheduler=None)
    demo.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder jaxsapg-demo")
    for command in (restore, demo):
        add = command.add_argument
        add("--uncertainty", action="store_true", help="also write std.tif, each pixel's error bar")
        add("--uncertainty-steps", type=int, metavar="N", help="the length of the chain behind it")
        add("--seed", type=int, default=0, help="seeds the sampler (default: 0)")
        add("--force", action="store_true", help="replace earlier results")
        add("--no-cache", action="store_true", help="do not keep compiled code between runs")
    return main


def command_for(image: str, folder: Path, options: argparse.Namespace) -> tuple[str, ...]:
    """The words that restore one of the images again, each flag with its value in one word."""
    if options.command != "restore":
        return ()
    usual = vars(parser().parse_args(["restore", "", "--out", ""]))
    words = ["jaxsapg", "restore", image]
    for name, value in (vars(options) | {"images": [""], "out": folder, "force": True}).items():
        flag = name.replace("_", "-")
        if value == usual[name] and name != "out":
            continue
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            values = value if isinstance(value, list) else [value]
            words += [f"--{flag}={_spelled(each)}" for each in values]
    return tuple(words)


def _spelled(value: Any) -> str:
    if not isinstance(value, tuple):
        return str(value)
    numbers = ",".join(str(getattr(each, "step", each)) for each in value)
    return numbers + getattr(value[0], "unit", "")
