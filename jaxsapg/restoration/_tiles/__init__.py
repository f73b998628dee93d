"""Restoring an image in overlapping tiles, which Dask schedules."""

from jaxsapg.restoration._tiles._run import obstacle_to_tiles, tiled

__all__ = ["obstacle_to_tiles", "tiled"]
