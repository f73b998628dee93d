"""The second stage: every decision that holds for all images like the one that was inspected."""

from jaxsapg.restoration._plan._decisions import FEWEST_OUTLIERS, Decisions, decide
from jaxsapg.restoration._plan._grid import Grid, core_of, frame_widths, is_hazy
from jaxsapg.restoration._plan._patches import block_sides, joined, roughness, scattered

__all__ = [
    "FEWEST_OUTLIERS",
    "Decisions",
    "Grid",
    "block_sides",
    "core_of",
    "decide",
    "frame_widths",
    "is_hazy",
    "joined",
    "roughness",
    "scattered",
]
