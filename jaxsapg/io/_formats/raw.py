"""Cameras' raw files, through rawpy."""

from pathlib import Path

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import library
from jaxsapg.io._image import Image

SUFFIXES = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")


def read(path: Path, _: str | None) -> Image:
    """Demosaiced, in the camera's white balance, and linear in the light, as a blur is."""
    with library("rawpy", "raw").RawPy() as raw:
        raw.open_file(str(path))
        check_size((raw.sizes.height, raw.sizes.width, 3))
        raw.unpack()
        # Nothing is fitted to the picture's contents, so all shots have the same units.
        fixed = {"gamma": (1, 1), "no_auto_bright": True, "adjust_maximum_thr": 0}
        has_balance = min(raw.camera_whitebalance[:3]) > 0
        values = raw.postprocess(output_bps=16, use_camera_wb=has_balance, **fixed)
    return Image(values, "YXC", is_colour=True)
