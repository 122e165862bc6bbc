"""The bias of the finest level, extrapolated from the corrections of the levels that refine."""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from .diagnostics import SLOWEST_RATE, LevelStatistics, correction_sizes, decay_rate

#: Two meshes have the same resolution if their cell sizes differ by less than this many halvings.
SAME_SIZE = 0.02

#: A level that refines by less than this many halvings of the cell size takes a short step.
SHORT_STEP = 0.45

#: A relative difference below ROUNDING may be mere rounding, and one below SCATTER a solver's tolerance.
ROUNDING, SCATTER = 1e-10, 1e-3

#: After this many levels in a row that refine nothing, no finer one is tried.
MOST_STALLS = 2

#: A correction of zero is believed from this many samples for each unit of the last one's kurtosis.
SAMPLES_PER_KURTOSIS = 20


@dataclass(frozen=True)
class Change:
    """What can be seen of how a model's level differs from the one below."""

    halvings: float  #: How often the cell size is halved. A higher degree counts as once.
    same_mesh: bool  #: Whether the noises have the very same cells.
    difference: float  #: The relative difference between what the two computed for one sample.
    in_time: float = 0.0  #: How often the noise's time step is halved.

    @property
    def may_be_scatter(self) -> bool:
        """Whether nothing tells the levels apart but a difference that a solver's tolerance could explain."""
        same_size = max(abs(self.halvings), abs(self.in_time)) < SAME_SIZE
        return self.same_mesh and same_size and self.difference < SCATTER


class Extrapolation:
    """The sum of all corrections beyond the finest level.

    Parameters
    ----------
    levels
        The statistics of levels 0, 1, ...
    changes
        One for each level above 0; None where the levels cannot be looked into, as for a sampler.
    alpha
        The user's rate for each level, if there is one.

    Attributes
    ----------
    refining : list of int
        The levels above 0 that improve on the one below. Only their corrections tell of the bias.
    stalls : int
        How many levels follow the last of those.
    """

    def __init__(
        self, levels: Sequence[LevelStatistics], changes: Sequence[Change | None], alpha: float | None
    ) -> None:
        self._levels, self._changes = levels, [None, *changes]
        self.refining = [number for number in range(1, len(levels)) if self._refines(number)]
        self.stalls = len(levels) - 1 - max(self.refining, default=0)
        halvings = [self._halvings(number) for number in self.refining]
        self._short = bool(halvings) and halvings[-1] < SHORT_STEP
        # Rates are for a step like the last one or, if that is short, for a halving. Meshers miss the
        # size that they are asked for, so a step that is nearly as long counts in full.
        unit = 1 if self._short or not halvings else min(halvings[-1], 1)
        self._steps = [1.0 if each > 0.75 * unit else each / unit for each in halvings]
        self._alpha = alpha
        self._to_believe = [self._samples_to_believe(number) for number in range(len(levels))]
        self._fit()

    def applied_to(self, levels: Sequence[LevelStatistics]) -> Extrapolation:
        """Return the extrapolation of another statistic's corrections, with the same refining levels."""
        other = copy.copy(self)
        other._levels = levels
        other._fit()
        return other

    def _fit(self) -> None:
        alpha, self._tail = self._alpha, 1.0
        if self._short:
            self._rate = self._rate_of_short_steps(alpha)
        elif alpha is None and (slow := self._slow_rate()) is not None:
            # Errors like 1/(l + l0) leave twice the sum of the geometric series with the same ratio.
            self._rate, self._tail = slow, 2.0
        else:
            self._rate = alpha or self._fitted_rate()

    def bias(self, errors: float = 1) -> float:
        """Return the bias, or NaN if no level refines. ``errors`` is as for ``correction_sizes``."""
        sizes, rate = self._sizes(errors), self._rate
        if not sizes:
            return math.nan
        # With an error of C 2^(-rate x) at depth x, a correction over a step s is 2^(rate s) - 1 times
        # the error that it leaves. The worst of the last three is carried down to the finest level.
        bias, depth = 0.0, 0.0
        for size, step in zip(sizes[:-4:-1], self._steps[::-1]):
            ratio = 2.0 ** (-rate * step)
            bias = max(bias, self._tail * size * 2.0 ** (-rate * depth) * ratio / (1 - ratio))
            depth += step
        if self.stalls >= MOST_STALLS and self._halvings_seen(self.refining[-1]) is None:
            # A solver that has converged also repeats itself. Its last correction is then tiny.
            bias = min(bias, sizes[-1] / (2**SLOWEST_RATE - 1))
        # A level that is coarser than the one below adds its correction to the error.
        return bias + sum(abs(level.mean) for level in self._levels[self.refining[-1] + 1 :])

    @property
    def ratio(self) -> float:
        """The factor by which one more level like the last would multiply the bias."""
        return 2.0 ** (-self._rate * self._steps[-1]) if self._steps else 1.0

    @property
    def even_steps(self) -> bool:
        """Whether the last three levels each refine the one below, and by about as much."""
        last = len(self._levels) - 1
        if self.refining[-3:] != [last - 2, last - 1, last] or self._short:
            return False
        halvings = [self._halvings(number) for number in self.refining[-3:]]
        return max(halvings) <= 1.25 * min(halvings)

    def levels_needed(self, factor: float) -> int:
        """Return how many more levels like the last would divide the bias by ``factor``."""
        if not self._steps:
            return 1
        return max(math.ceil(math.log2(factor) / (self._rate * self._steps[-1])), 1)

    def least_samples(self) -> list[int]:
        """Return the counts that tell a level which repeats the one below from one that seldom differs."""
        # A higher kurtosis belongs to rare corrections, which are expected to be missed.
        return [need if need <= 10 * SAMPLES_PER_KURTOSIS else 0 for need in self._to_believe]

    def advice(self) -> str:
        """Say what is wrong with the way that the levels refine, if anything is."""
        if not self.stalls:
            change = self._changes[-1]
            what = "time step" if change and change.halvings == change.in_time else "cell size"
            return (
                f"Level {self.refining[-1]} divides the {what} by only {2 ** self._steps[-1]:.3g}, so "
                "its correction is far smaller than the error. Levels that halve it get there much sooner."
                if self._short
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

    def _halvings_seen(self, number: int) -> float | None:
        """Return how far a level changes the cell size; None if it changes something else, or nothing."""
        change = self._changes[number]
        return None if change is None or abs(change.halvings) < SAME_SIZE else change.halvings

    def _halvings(self, number: int) -> float:
        return self._halvings_seen(number) or 1.0

    def _refines(self, number: int) -> bool:
        level, change = self._levels[number], self._changes[number]
        if (halvings := self._halvings_seen(number)) is not None:
            return halvings > 0  # Even with no correction: the coarse mesh may get the quantity exactly.
        if change is not None and abs(change.in_time) >= SAME_SIZE:
            return change.in_time > 0
        if level.samples < self._samples_to_believe(number):
            return True
        if change is None:
            # A sampler that has had no correction at all may be exact, and nothing else can be seen of it.
            return not self._samples_to_believe(number)
        if change.same_mesh:  # It may differ in time step, solver or the like.
            return change.difference > ROUNDING or not _vanishes(level, SCATTER)
        # Another mesh of the same size scatters the values too, but that scatter does not fall.
        pairs = (first for first in (number - 1, number) if 0 < first < len(self._levels) - 1)
        return not _vanishes(level, ROUNDING) and any(map(self._falls_after, pairs))

    def _samples_to_believe(self, number: int) -> int:
        """Return the count from which a correction that is always zero is no accident; 0 for any other.

        A correction of kurtosis k is nonzero in about one sample in k, or more often.
        """
        if not number or _root_mean_square(self._levels[number]) > 0:
            return 0
        earlier = [k for k in range(1, number) if _root_mean_square(self._levels[k]) > 0]
        if not earlier or any(self._halvings_seen(k) is not None for k in (earlier[-1], number)):
            return 0
        kurtosis = self._levels[earlier[-1]].kurtosis
        return math.ceil(SAMPLES_PER_KURTOSIS * (kurtosis if kurtosis > 1 else 1))

    def _falls_after(self, number: int) -> bool:
        """Whether this level and the next keep the cell size, and the correction clearly falls."""
        if any(self._halvings_seen(k) is not None for k in (number, number + 1)):
            return False
        first, second = self._levels[number : number + 2]
        least = correction_sizes(self._levels, -3)[number - 1]
        most = correction_sizes(self._levels, 3)[number]
        return _root_mean_square(first) > 2 * _root_mean_square(second) or least > most

    def _sizes(self, errors: float) -> list[float]:
        sizes = correction_sizes(self._levels, errors)
        return [sizes[number - 1] for number in self.refining]

    def _slopes(self, errors: float) -> list[tuple[float, float]]:
        """Return the depth at the middle of each step, and its correction for a unit of depth."""
        rows = zip(accumulate(self._steps), self._steps, self._sizes(errors), strict=True)
        return [(depth - step / 2, size / step) for depth, step, size in rows]

    def _fitted_rate(self) -> float:
        """Return a rate of decay that no single small correction can make too fast."""
        slopes = self._slopes(1)
        fits = [
            decay_rate([slope for _, slope in part], [depth for depth, _ in part])
            for part in (slopes, slopes[:-1], slopes[-3:])
        ]
        if math.isnan(fits[0]):
            return SLOWEST_RATE
        # Two corrections cannot tell fast decay from a change of sign, so they vouch for first order only.
        return max(min(1 / self._steps[-1] if math.isnan(fit) else fit for fit in fits), SLOWEST_RATE)

    def _rate_bounds(self, first: int, second: int) -> tuple[float, float]:
        """Return the slowest and fastest decay between two corrections that two standard errors allow."""
        lows, highs = self._slopes(-2), self._slopes(2)
        distance = lows[second][0] - lows[first][0]

        def rate(before: float, after: float, default: float) -> float:
            return math.log2(before / after) / distance if before > 0 and after > 0 else default

        slowest = rate(lows[first][1], highs[second][1], -math.inf)
        return slowest, rate(highs[first][1], lows[second][1], math.inf)

    def _rate_of_short_steps(self, alpha: float | None) -> float:
        """Return first order, unless the corrections rule that out. They are too alike for a plain fit."""
        bounds = [self._rate_bounds(first, -1) for first in range(len(self._steps) - 1)]
        proven = min(max((slowest for slowest, _ in bounds), default=1), self._fitted_rate())
        if alpha is not None:
            # The user's rate is for a level, but one that was meant for a halving must not pass.
            return min(alpha / self._steps[-1], max(alpha, proven, 2))
        return max(min([max(proven, 1), *(fastest for _, fastest in bounds[-2:])]), SLOWEST_RATE)

    def _slow_rate(self) -> float | None:
        """Return the rate of levels that refine something unseen, if it is surely below SLOWEST_RATE."""
        last = list(range(len(self.refining)))[-3:]
        numbers = [self.refining[k] for k in last]
        if len(last) < 2 or any(self._halvings_seen(number) is not None for number in numbers):
            return None
        means = [self._levels[number].mean for number in numbers]
        # Corrections that change sign or grow fast have not begun to converge, and have no rate yet.
        steady = all(before != 0 and 0 < after / before < 1.25 for before, after in pairwise(means))
        if not steady or any(self._rate_bounds(*pair)[1] >= SLOWEST_RATE for pair in pairwise(last)):
            return None
        return max(decay_rate([abs(mean) for mean in means]), 0.1)


def _root_mean_square(level: LevelStatistics) -> float:
    return math.hypot(level.mean, math.sqrt(level.variance) if level.variance > 0 else 0)


def _vanishes(level: LevelStatistics, fraction: float) -> bool:
    """Whether the correction is within rounding, or this fraction of the quantity's spread."""
    spread = abs(level.fine_mean) if math.isnan(level.fine_variance) else math.sqrt(level.fine_variance)
    return _root_mean_square(level) <= fraction * spread + 64 * sys.float_info.epsilon * abs(level.fine_mean)
