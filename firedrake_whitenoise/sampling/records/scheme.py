"""Which samples of a level are independent of each other."""

from typing import NamedTuple

import numpy as np

#: The number of Sobol' sequences on each level. The spread of their means gives the error. Twice as many
#: would sharpen that error's estimate, but being half as long they leave 1.4 times the variance.
REPLICATES = 8


class Scheme(NamedTuple):
    """Consecutive samples form groups, which are antithetic pairs or single samples.

    With Sobol' points, group g belongs to replicate ``g % REPLICATES``, and only replicates are independent.
    """

    sampling: str = "random"
    group: int = 1

    @property
    def replicates(self) -> int:
        """The number of replicates; 0 if all groups are independent."""
        return REPLICATES if self.sampling == "sobol" else 0

    def realisation(self, index: int) -> int:
        """Return the realisation that a sample has. Without pairs, the opposites are left out."""
        return index if self.sampling == "random" or self.group == 2 else 2 * index

    def whole(self, count: int) -> int:
        """Round up to whole groups, and then to equally many for each replicate."""
        unit = self.group * (self.replicates if count > self.group * self.replicates > 0 else 1)
        return -(-count // unit) * unit

    def balanced(self, count: int) -> int:
        """Round up, to 2^m or 3 × 2^m points in a replicate. Those are spread most evenly."""
        if count <= (unit := self.group * self.replicates) or not unit:
            return self.whole(count)
        points = -(-count // unit)
        step = 1 << max(points.bit_length() - 2, 0)
        return -(-points // step) * step * unit

    def groups_by_replicate(self, ranges: list[tuple[int, int]]) -> np.ndarray:
        """Return how many groups of these samples each replicate has."""
        below = (np.array(ranges)[..., None] // self.group - np.arange(REPLICATES) - 1) // REPLICATES
        return (below[:, 1] - below[:, 0]).sum(axis=0)
