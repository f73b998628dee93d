"""Finding the noise and the parameters once, from blocks all over the image."""

import dataclasses
import functools

import numpy as np

from jaxsapg._core.observed import Observed, Window
from jaxsapg.restoration._attempt import Attempt
from jaxsapg.restoration._grid import frame_widths
from jaxsapg.restoration._measuring import measure_noise, second_opinion
from jaxsapg.restoration._patches import block_sides, joined, roughness, scattered
from jaxsapg.restoration._problem import Problem
from jaxsapg.restoration._result import Restoration
from jaxsapg.restoration._run import concluded
from jaxsapg.restoration._source import Source

_BLOCKS, _BLOCK_VALUES, _PILOT_VALUES = 128, 2**15, 2**19
# The pilot is the roughest of this many, so that it has something to judge the PSF by.
_PILOTS = 8


def surveyed(source: Source) -> tuple[Restoration, Attempt]:
    """Of a pilot block, restored with the noise and the parameters of the whole image."""
    settings = dataclasses.replace(source.settings, uncertainty=False)
    pilot = max(_blocks(source, _PILOT_VALUES, _PILOTS, frame_widths(source)), key=roughness)
    pilot, noise = measure_noise(pilot, settings)
    # Seams would pass for correlated noise, so only an unbroken block can show that.
    is_correlated = noise.detector is not None and noise.detector.spectrum is not None
    if pilot.y.size < source.y.size and not is_correlated:
        mosaic = _mosaic(_blocks(source, _BLOCK_VALUES, _BLOCKS, [0] * len(source.space)))
        noise = measure_noise(mosaic, settings)[1]
    found = second_opinion(pilot, settings)
    problem = dataclasses.replace(Problem.posed(pilot, noise, found, settings), whole=source)
    return concluded(problem, found, settings)


def _blocks(source: Source, values: int, count: int, widths: list[int]) -> list[Observed]:
    sides = block_sides(source, values, [2 * width for width in widths])
    places: list[Window] = scattered(source.y.shape, sides, 8 * count)
    found: list[Observed] = []
    for first in range(0, len(places), count):  # much of a stitched image may be empty
        if len(found := found + source.windows(places[first : first + count])) >= count / 2:
            break
    if not found:
        raise ValueError(
            f"all {len(places)} blocks that were sampled are constant or masked; crop the image to "
            "the part that holds data"
        )
    return found


def _mosaic(blocks: list[Observed]) -> Observed:
    """Side by side, with the first plane of each masked, so that no patch lies across a seam."""
    axis = blocks[0].space[0]
    mosaic = joined(blocks, functools.partial(np.concatenate, axis=axis))
    mask = np.ones(mosaic.y.shape, bool) if mosaic.mask is None else mosaic.mask
    length = blocks[0].y.shape[axis]
    mask.swapaxes(0, axis)[length::length] = False
    return dataclasses.replace(mosaic, y=mosaic.y * mask, mask=mask)
