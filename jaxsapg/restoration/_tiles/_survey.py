"""Finding the noise and the parameters once, from blocks all over the image."""

import dataclasses
import functools

import numpy as np

from jaxsapg._core.observed import Observed, Window
from jaxsapg.restoration._findings import Finding
from jaxsapg.restoration._inspect import Source, find_noise, inspect
from jaxsapg.restoration._plan import (
    Decisions,
    block_sides,
    frame_widths,
    joined,
    roughness,
    scattered,
)
from jaxsapg.restoration._run import Restored
from jaxsapg.restoration._tries import best_try

# The blocks hold as many values as `noise.measure` looks at, and the pilot as `patches_above`.
_BLOCKS, _BLOCK_VALUES, _PILOT_VALUES = 128, 2**15, 2**19
# The pilot is the roughest of this many, so that it has something to judge the PSF by.
_PILOTS = 8


def surveyed(source: Source) -> tuple[Decisions, Restored, list[Finding]]:
    """The plan, the result and the findings of one block, under the noise and θ of the whole."""
    source = dataclasses.replace(
        source, options=dataclasses.replace(source.options, uncertainty=False)
    )
    pilot = max(_blocks(source, _PILOT_VALUES, _PILOTS, frame_widths(source)), key=roughness)
    facts = inspect(source, pilot)
    corrections = facts.corrections
    source = dataclasses.replace(source, correct=lambda part: corrections.applied(part)[0])
    # Seams would pass for correlated noise, so only an unbroken block can show that.
    is_plain = facts.noise.detector.spectrum is None and corrections.curve is None
    if pilot.y.size < source.y.size and is_plain:
        mosaic = _mosaic(_blocks(source, _BLOCK_VALUES, _BLOCKS, [0] * len(source.space)))
        noise = find_noise(mosaic, source.options)._replace(is_confirmed=facts.noise.is_confirmed)
        facts = dataclasses.replace(
            facts, noise=noise, corrections=corrections._replace(recorded=noise.detector)
        )
    return best_try(facts, source)


def _blocks(source: Source, values: int, count: int, widths: list[int]) -> list[Observed]:
    sides = block_sides(source, values, [2 * width for width in widths])
    places: list[Window] = scattered(source.y.shape, sides, 8 * count)
    found: list[Observed] = []
    for first in range(0, len(places), count):  # much of a stitched image may be empty
        found += filter(None, source.windows(places[first : first + count]))
        if len(found) >= count / 2:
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
