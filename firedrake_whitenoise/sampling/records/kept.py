"""The values of a level's samples, which distributions need, and the limit on their memory."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .scheme import REPLICATES
from .tally import Array, Ranges, intersection, union, without

#: No buffer is given more bytes than this before they are needed.
MOST_RESERVED = 2**36


@dataclass(frozen=True)
class Kept:
    """Some samples of one quantity on one level. ``buffer[index, side, entry]`` has fine, then coarse.

    Adding samples gives a new object on the same buffer. No row changes once it is kept, so an earlier
    object stays valid without a copy.
    """

    limit: int = 0  #: New samples are kept if their index is below this.
    done: Ranges = field(default_factory=list)
    buffer: Array = field(default_factory=lambda: np.empty((0, 0, 0)))

    @property
    def count(self) -> int:
        """The number of samples."""
        return sum(stop - start for start, stop in self.done)

    def including(self, start: int, rows: Array) -> Kept:
        """Return these samples and the consecutive ``rows``."""
        if not (new := without([(start, start + len(rows))], self.done) if len(rows) else []):
            return self
        buffer, end = self.buffer, new[-1][1]
        if end > len(buffer):
            # Pages cost nothing until they are written, so a large buffer takes its final size at once.
            is_large = end > self.limit / 16 and self.limit * rows[0].nbytes <= MOST_RESERVED
            buffer = np.zeros(
                (max(end, self.limit if is_large else min(2 * len(buffer), self.limit)), *rows.shape[1:])
            )
            for first, last in self.done:
                buffer[first:last] = self.buffer[first:last]
        for first, last in new:
            buffer[first:last] = rows[first - start : last - start]
        return Kept(self.limit, union(self.done + new), buffer)

    def indices(self) -> np.ndarray:
        """Return the indices of the samples, in order."""
        return np.concatenate([np.arange(*span) for span in self.done])

    def rows(self, ranges: Ranges | None = None, entries: int | slice | np.ndarray = slice(None)) -> Array:
        """Return a copy of these entries, for all samples or for some that are kept."""
        return np.concatenate([self.buffer[start:stop, :, entries] for start, stop in ranges or self.done])

    def selected(self, entries: np.ndarray) -> Kept:
        """Return the samples of some entries."""
        return replace(self, buffer=self.buffer[: self.done[-1][1], :, entries]) if self.done else self

    def within(self, other: Kept) -> Kept:
        """Return the samples that ``other`` has too."""
        return replace(self, done=intersection(self.done, other.done))

    def __reduce__(self) -> tuple[type[Kept], tuple[int, Ranges, Array]]:
        return Kept, (self.limit, self.done, self.buffer[: self.done[-1][1] if self.done else 0])


def most_kept(budget: float, level: int, entries: int) -> int:
    """Return how many samples a level keeps, in whole pairs for each replicate.

    Level l gets the part 1/((l + 1)(l + 2)) of the ``budget`` in bytes. Those parts add up to 1, and fix
    which samples are kept whatever their order, the ranks and the number of levels are.
    """
    count = min(budget / ((level + 1) * (level + 2)) / (8 * entries * (2 if level else 1)), 2.0**62)
    return int(count) // (2 * REPLICATES) * (2 * REPLICATES)
