"""Which levels improve on the one below, and by how much. The bias is estimated from those alone."""

import math
import sys
from collections.abc import Sequence

import numpy as np

from ...sampling.records.change import ROUNDING, SAME_SIZE, SCATTER, SHORT_STEP, Change
from .diagnostics import LevelStatistics, mean_errors, sizes_with_errors

#: After this many levels in a row that refine nothing, no finer one is tried.
MAX_STALLS = 2

#: A correction counts as exactly zero after this many samples times the kurtosis of the last nonzero one.
SAMPLES_PER_KURTOSIS = 20


class Refinement:
    """The steps by which a hierarchy refines.

    Parameters
    ----------
    levels
        The statistics of levels 0, 1, ...
    changes
        One for each level above 0; None where the levels cannot be looked into, as for a sampler.
    first
        The level from which on the steps count. Those below it solve another problem.

    Attributes
    ----------
    refining : list of int
        The levels above 0 that improve on the one below.
    steps : list of float
        The length of each of their steps. The unit is the last step or, if that is ``short``, a halving.
    by_mesh : list of bool
        Whether each of them changes the cell size, and not something else such as a solver's tolerance.
    stalls : int
        How many levels at the top refine nothing.
    """

    def __init__(
        self, levels: Sequence[LevelStatistics], changes: Sequence[Change | None], first: int = 0
    ) -> None:
        self._levels, self._changes = levels, [None, *changes]
        self.refining = [number for number in range(first + 1, len(levels)) if self._refines(number)]
        self.stalls = max(len(levels) - 1 - max(self.refining, default=first), 0)
        self.by_mesh = [self._mesh_halvings(number) is not None for number in self.refining]
        halvings = [self._halvings(number) for number in self.refining]
        self.short = bool(halvings) and halvings[-1] < SHORT_STEP
        # Meshers miss the size that they are asked for, so a step that is nearly as long counts in full.
        unit = 1 if self.short or not halvings else min(halvings[-1], 1)
        self.steps = [1.0 if each > 0.75 * unit else each / unit for each in halvings]

    @property
    def even_steps(self) -> bool:
        """Whether the last three levels each refine the one below, and by about as much."""
        last = len(self._levels) - 1
        if self.refining[-3:] != [last - 2, last - 1, last] or self.short:
            return False
        halvings = [self._halvings(number) for number in self.refining[-3:]]
        return max(halvings) <= 1.25 * min(halvings)

    def minimum_counts(self) -> list[int]:
        """Return the counts that show whether a level equals the one below, or only seldom differs."""
        # A higher kurtosis belongs to rare corrections, which are expected to be missed.
        needs = map(self._samples_to_confirm_zero, range(len(self._levels)))
        return [need if need <= 10 * SAMPLES_PER_KURTOSIS else 0 for need in needs]

    def advice(self) -> str:
        """Say what is wrong with the way that the levels refine, if anything is."""
        if not self.stalls:
            change = self._changes[-1]
            what = "time step" if change and change.halvings == change.in_time else "cell size"
            return (
                f"Level {self.refining[-1]} divides the {what} by only {2 ** self.steps[-1]:.3g}, so "
                "its correction is far smaller than the error. Levels that halve it get there much sooner."
                if self.short
                else ""
            )
        last = len(self._levels) - 1
        base, change = last - self.stalls, self._changes[last]
        if change is None:
            cause = "its fine and coarse values are equal in every sample"
        elif change.halvings < -SAME_SIZE:
            cause = "its mesh is coarser than the one below"
        elif change.in_time < -SAME_SIZE:
            cause = "it has fewer time steps than the one below"
        elif change.same_mesh:
            cause = "it has the same mesh and degree as the one below, and gives the same values"
        else:
            cause = "it has about as many cells as the one below, and the corrections do not fall"
        return (
            f"The levels do not refine beyond level {base}, so they cannot show or reduce its bias. Level "
            f"{last} is no finer: {cause}. Make each level finer than the last, or give max_level={base}."
        )

    def _mesh_halvings(self, number: int) -> float | None:
        """Return how far a level changes the cell size; None if it changes something else, or nothing."""
        change = self._changes[number]
        return None if change is None or abs(change.halvings) < SAME_SIZE else change.halvings

    def _halvings(self, number: int) -> float:
        return self._mesh_halvings(number) or 1.0

    def _refines(self, number: int) -> bool:
        level, change = self._levels[number], self._changes[number]
        if (halvings := self._mesh_halvings(number)) is not None:
            return halvings > 0  # Even with no correction: the coarse mesh may get the quantity exactly.
        if change is not None and abs(change.in_time) >= SAME_SIZE:
            return change.in_time > 0
        if level.samples < self._samples_to_confirm_zero(number):
            return True
        if change is None:
            # A sampler stalls if its corrections become zero. If they were zero all along, it may be exact.
            return not self._samples_to_confirm_zero(number)
        if change.same_mesh:  # It may differ in time step, solver or the like.
            return change.difference > ROUNDING or not _vanishes(level, SCATTER)
        # Another mesh of the same size scatters the values too, but that scatter does not fall.
        pairs = (first for first in (number - 1, number) if 0 < first < len(self._levels) - 1)
        return not _vanishes(level, ROUNDING) and any(map(self._falls_after, pairs))

    def _samples_to_confirm_zero(self, number: int) -> int:
        """Return the count from which a correction that is always zero is no accident; 0 for any other.

        A correction of kurtosis k is nonzero in about one sample in k, or more often.
        """
        if not number or root_mean_square(self._levels[number]) > 0:
            return 0
        earlier = [k for k in range(1, number) if root_mean_square(self._levels[k]) > 0]
        if not earlier or any(self._mesh_halvings(k) is not None for k in (earlier[-1], number)):
            return 0
        kurtosis = self._levels[earlier[-1]].kurtosis
        return math.ceil(SAMPLES_PER_KURTOSIS * (kurtosis if kurtosis > 1 else 1))

    def _falls_after(self, number: int) -> bool:
        """Whether this level and the next keep the cell size, and the correction clearly falls."""
        if any(self._mesh_halvings(k) is not None for k in (number, number + 1)):
            return False
        first, second = self._levels[number : number + 2]
        means, errors = (first.mean, second.mean), np.nan_to_num(mean_errors(self._levels)[number:][:2])
        (lower, _), (_, upper) = (sizes_with_errors(means, errors, multiple) for multiple in (-3, 3))
        return root_mean_square(first) > 2 * root_mean_square(second) or lower > upper


def root_mean_square(level: LevelStatistics) -> float:
    """Return the root mean square of a level's correction."""
    return math.hypot(level.mean, math.sqrt(level.variance) if level.variance > 0 else 0)


def _vanishes(level: LevelStatistics, fraction: float) -> bool:
    """Whether the correction is within rounding, or this fraction of the quantity's spread."""
    spread = abs(level.fine_mean) if math.isnan(level.fine_variance) else math.sqrt(level.fine_variance)
    return root_mean_square(level) <= fraction * spread + 64 * sys.float_info.epsilon * abs(level.fine_mean)
