"""A chain's draws, cut into batches for its statistics and into chunks for its compiled code."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

DISCARD, PILOT = -2, -1
WATCHED_DRAWS = 512
_LONGEST_BATCH = 2**14
# What one chunk may hold: pieces of segments, and values in its tables.
_PIECES, _RECORDED = 64, 2**22


class Segment(NamedTuple):
    """A run of consecutive draws: part of the burn-in, or a batch of one half of the chain."""

    first: Any
    length: Any
    half: Any


class Piece(NamedTuple):
    """The part of a segment that lies in one chunk."""

    first: Any
    end: Any
    half: Any
    # The length of the segment if it ends here, and otherwise 0.
    closed: Any


class Chunk(eqx.Module):
    """The work of one compiled call: so many of the `pieces`, into tables with so many rows."""

    pieces: Piece
    count: Any
    trace_rows: int = eqx.field(static=True)
    sample_rows: int = eqx.field(static=True)


class Lengths(NamedTuple):
    """In draws. Given as arrays, they do not enter the compiled code."""

    draws: Any
    discarded: Any
    batches: Any
    # Of the draws that are watched.
    spacing: Any


@dataclasses.dataclass(frozen=True)
class Schedule:
    draws: int
    discarded: int

    @property
    def lengths(self) -> Lengths:
        draws = self.draws
        per_half = max(5, round(draws ** (1 / 3) / 2), math.ceil(draws / 2 / _LONGEST_BATCH))
        batches, spacing = 2 * min(per_half, draws // 2), math.ceil(draws / WATCHED_DRAWS)
        return Lengths(*map(np.asarray, (draws, self.discarded, batches, spacing)))

    def segments(self) -> Segment:
        """The whole run, as columns. The second half of the burn-in sets the histogram's range."""
        batches = int(self.lengths.batches)
        pilot = min(self.discarded - self.discarded // 2, _LONGEST_BATCH)
        early = self.discarded - pilot
        starts = [*range(0, early, max(self.draws // batches, 50)), *[early] * (pilot > 0)]
        halves = [DISCARD] * (len(starts) - 1) + [PILOT] * (pilot > 0)
        starts += [self.discarded + i * self.draws // batches for i in range(batches)]
        halves += [2 * i // batches for i in range(batches)]
        return Segment(
            np.array(starts), np.diff([*starts, self.discarded + self.draws]), np.array(halves)
        )

    def whole(self) -> Chunk:
        """All of it at once, for use under a JAX transformation."""
        first, length, half = self.segments()
        pieces = Piece(first, first + length, half, length)
        return Chunk(pieces, len(first), self.discarded + self.draws, self.draws)

    def chunks(self, segments: slice, values_per_draw: int) -> Iterator[Chunk]:
        """Those segments in chunks, whose shapes are the same for any length of the chain."""
        rows = min(max(_RECORDED // values_per_draw, 1), _LONGEST_BATCH)
        held: list[Piece] = []
        for first, length, half in zip(
            *(column[segments] for column in self.segments()), strict=True
        ):
            for start in range(first, first + length, rows):
                end = min(start + rows, first + length)
                if held and (len(held) == _PIECES or end - held[0].first > rows):
                    yield _chunk(held, rows)
                    held = []
                held.append(Piece(start, end, half, length * (end == first + length)))
        yield _chunk(held, rows)


def _chunk(pieces: list[Piece], rows: int) -> Chunk:
    columns = np.pad(pieces, [(0, _PIECES - len(pieces)), (0, 0)], mode="edge").T
    return Chunk(Piece(*columns), np.asarray(len(pieces)), rows, rows)
