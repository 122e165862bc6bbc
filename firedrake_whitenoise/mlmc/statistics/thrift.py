"""A plan that spends little on the finest levels.

It predicts their variances instead of sampling them, and splits the error between bias and variance by what
each would cost, the building of further levels included.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .allocation import CONSTANT_FACTOR, UNSEEN_FACTOR, Goal, cautious_variances, require_affordable
from .bias import MOST_STALLS, Extrapolation
from .diagnostics import LevelStatistics, decay_rate, mean_errors, std_error
from .remainder import PRECISE, Remainder
from .scheme import Scheme

#: The variance gets this part of the squared error that the bias leaves. The rest is a margin, since a
#: run tends to stop when its variances happen to look small.
SHARE = 0.7
#: The largest bias as a part of the tolerance. MOST_BIAS is for a bound, whose rate may be too hopeful;
#: MOST_LEFT for the error of a `Remainder`, which has its own margins; LAST_RESORT if no level can be added.
MOST_BIAS, MOST_LEFT, LAST_RESORT = 0.7, 0.9, 0.95
#: Noise in the bias beyond this part of the tolerance calls for samples, not for a level.
NOISY = 0.4
#: A predicted variance counts for this many normal samples.
PRIOR = 6
#: The fastest fall of the variance that is predicted, in octaves a level.
FASTEST_FALL = 4.0


def with_predictions(levels: Sequence[LevelStatistics], goal: Goal) -> list[LevelStatistics]:
    """Raise the error of each level that has few samples towards what the levels below predict."""
    levels, variances = list(levels), [level.variance_of_groups for level in levels]
    for number, level in list(enumerate(levels))[3:]:
        if level.samples < goal.initial_samples:
            predicted = variances[number - 1] * 2 ** -_fall(variances[1:number])
            kurtosis = np.nanmax([3, *(each.kurtosis for each in levels[1:number])])
            worth = ((level.units or level.samples) - 1) * 2 / (kurtosis - 1)
            own = np.nan_to_num(variances[number])
            variances[number] = float(max(own, (PRIOR * predicted + worth * own) / (PRIOR + worth)))
            levels[number] = replace(level, effective_variance=variances[number])
    return levels


def _fall(variances: Sequence[float]) -> float:
    return float(np.clip(np.nan_to_num(decay_rate(variances[-3:])), 0, FASTEST_FALL))


class _Option(NamedTuple):
    """A way to meet the tolerance: what it still costs, the levels that it adds, and the others' counts."""

    cost: float
    added: int
    counts: list[float]


class Thrift:
    """The choice between more samples and another level, from the statistics so far.

    Parameters
    ----------
    size
        The norm of the estimate.
    building
        What the finest level cost to build, in the unit of the samples' costs.
    """

    def __init__(
        self, levels: Sequence[LevelStatistics], size: float, goal: Goal, scheme: Scheme, building: float
    ) -> None:
        self._levels, self._size, self._goal, self._scheme = levels, size, goal, scheme
        self._counts = np.array([level.samples for level in levels], float)
        self._costs = np.array([level.cost for level in levels])
        self._variances = np.array(cautious_variances(levels))
        self._tolerance = goal.tolerance(max(abs(size), std_error(levels)))
        self._growth = min(max(self._costs[-1] / self._costs[-2], 1), 16) if len(levels) > 1 else 2
        self._new_level = building + goal.pilot(len(levels) + 1)[-1] * self._costs[-1]

    def plan(self, bound: Extrapolation, remainder: Remainder | None) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help."""
        levels, goal, counts = self._levels, self._goal, [level.samples for level in self._levels]
        if levels[0].variance == 0 and counts[0] < CONSTANT_FACTOR * goal.initial_samples:
            return [CONSTANT_FACTOR * goal.initial_samples, *counts[1:]]
        if self._tolerance == 0:
            return counts
        room = 0 if bound.stalls >= MOST_STALLS else goal.max_level + 1 - len(levels)
        bias, clear = (bound.bias(), bound.bias(-2)) if goal.max_level else (0.0, 0.0)
        best = self._best(bias, clear, bound.ratio, remainder, room)
        enough = best is not None and not best.added
        # Before a level is added, take the samples that are needed whatever the bias will be.
        needed = (best if best and enough else self._option(0 if room else 0.5 * self._tolerance)).counts
        require_affordable(needed, levels, self._size, goal)
        targets = self._rounded(list(map(max, needed, bound.least_samples())))
        if targets != counts or not room or enough:
            return targets

        if vague := self._worth_sampling(bound, remainder, room):
            return self._rounded([count * (1 + (n in vague)) for n, count in enumerate(counts)])
        return [*counts, goal.pilot(len(counts) + 1)[-1]]

    def _worth_sampling(self, bound: Extrapolation, remainder: Remainder | None, room: int) -> list[int]:
        """Return the levels whose doubling may show that no finer one is needed."""

        def cheap(numbers: list[int]) -> bool:
            return self._counts[numbers] @ self._costs[numbers] < self._growth * self._new_level / 2

        last, errors, clear = bound.refining[-3:], mean_errors(self._levels), bound.bias(-2)
        limit = MOST_LEFT * self._tolerance
        if remainder and remainder.at_best <= limit < remainder.systematic and cheap(last):
            return last
        vague = [n for n in last if errors[n] > PRECISE * abs(self._levels[n].mean)]
        hopeful = self._best(clear, clear, bound.ratio, None, room)
        noisy = bound.bias() - clear > NOISY * self._tolerance  # A finer level would be as noisy.
        return vague if hopeful and not hopeful.added and (noisy or cheap(vague)) else []

    def _rounded(self, needed: Sequence[float]) -> list[int]:
        return [
            self._scheme.balanced(math.ceil(min(count, 2.0**61))) if count > level.samples else level.samples
            for count, level in zip(needed, self._levels, strict=True)
        ]

    def _best(
        self, bias: float, clear: float, ratio: float, remainder: Remainder | None, room: int
    ) -> _Option | None:
        """Return the cheapest option, if any.

        Each further level multiplies the ``clear`` part of the bias by ``ratio``. The rest is noise.
        """
        limit, options = self._tolerance * (MOST_BIAS if room else LAST_RESORT), []
        if bias <= limit:
            options.append(self._option(bias))
        if remainder and remainder.systematic <= max(limit, MOST_LEFT * self._tolerance):
            options.append(self._option(remainder.systematic, remainder=remainder))
        for added in range(1, min(room, 8) + 1):
            left = bias - clear * (1 - ratio**added)
            left = min(left, remainder.systematic * ratio**added) if remainder else left
            if left <= limit:
                options.append(self._option(left, added))
        return min(options, default=None)

    def _option(self, bias: float, added: int = 0, remainder: Remainder | None = None) -> _Option:
        error = math.sqrt(SHARE * (self._tolerance**2 - bias**2))
        variances, least = self._variances.copy(), self._counts.copy()
        # Antithetic pairs and Sobol' points may cancel all the variance seen so far, while an event of
        # probability 1/N is still missed. So the counts have a floor.
        spreads = np.sqrt(np.nan_to_num([level.variance for level in self._levels]))
        least = np.maximum(least, np.minimum(spreads / error, UNSEEN_FACTOR * self._goal.initial_samples))
        if remainder:
            variances[-3:] *= 1 + SHARE * remainder.weights
            least[-3:] = np.maximum(least[-3:], remainder.least_samples())
        steps = np.arange(1, added + 1)
        fall = 2 ** -_fall([level.variance_of_groups for level in self._levels[1:]])
        variances = np.r_[variances, self._variances[-1] * fall**steps]
        costs = np.r_[self._costs, self._costs[-1] * self._growth**steps]
        first = np.full(added, self._goal.pilot(len(self._levels) + 1)[-1])
        counts = _allocate(variances / error**2, costs, np.r_[least, first])
        cost = (counts - np.r_[self._counts, first]) @ costs + self._new_level * (self._growth**steps).sum()
        return _Option(float(cost), added, counts[: len(self._levels)].tolist())


def _allocate(variances: np.ndarray, costs: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the cheapest counts N, none below ``least``, for which Σ V/N ≤ 1."""
    free = variances > 0
    while free.any() and (variances / least).sum() > 1:
        budget = 1 - (variances / least)[~free].sum()
        counts = np.sqrt(variances / costs) * np.sqrt(variances * costs)[free].sum() / budget
        if (counts >= least)[free].all():
            return np.where(free, counts, least)
        free &= counts >= least
    return least
