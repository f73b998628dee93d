"""Nikon's ND2, through nd2."""

from pathlib import Path

import numpy as np

from jaxsapg._storage.limits import check_size
from jaxsapg.io._formats.common import lettered, library, stated_optics
from jaxsapg.io._image import Image, stated_scales


def read(path: Path, _: str | None) -> Image:
    with library("nd2", "microscopy").ND2File(path) as file:
        check_size(file.shape)
        channels = getattr(file.metadata, "channels", None) or []
        stated = {}
        if channels:
            volume = channels[0].volume
            steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
            stated = {letter: (step, "µm") for letter, step, is_known in steps if is_known}
        for loop in file.experiment:
            if loop.type == "TimeLoop":
                stated["T"] = (loop.parameters.periodMs, "ms")
        optics = tuple(
            stated_optics(
                aperture=each.microscope.objectiveNumericalAperture,
                index=each.microscope.immersionRefractiveIndex,
                wavelength=each.channel.emissionLambdaNm,
                excitation=each.channel.excitationLambdaNm,
            )
            for each in channels
        )
        return Image(
            np.array(file.asarray()),  # a copy, since it may be mapped from the file
            lettered(file.sizes),
            scales=stated_scales(**stated),
            channels=() if file.is_rgb else tuple(each.channel.name for each in channels),
            is_colour=file.is_rgb,
            optics=optics,
        )
