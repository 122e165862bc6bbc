"""One statistic of a distribution: its errors, and the samples that would reduce them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..statistics import allocation
from ..statistics.allocation import UNSEEN_FACTOR, Goal
from ..statistics.assessment import Assessment
from ..statistics.diagnostics import LevelStatistics, std_error
from ..statistics.tally import Array
from .pairs import Term

#: For a tolerance, level 0 and each other level must expect this many samples in the tail that is asked for.
FIRST_TAIL, LATER_TAIL = 30, 3
#: Plans take the variances to be this many times as large, and more if their kurtosis is high.
MARGIN = 1.2


class Ground(NamedTuple):
    """What all statistics of one number share: the assessment of its mean, and its kept counts."""

    mean: Assessment
    kept: Sequence[int]  #: How many samples each level has kept.
    limits: Sequence[int]  #: How many samples each level may keep.


class Answer:
    """The `Aim` of a statistic. Each level's part in it is treated as the mean of a correction.

    Attributes
    ----------
    std_error, smoothing : float
        The two parts of ``error``. The second is a bias, but one that more samples reduce.
    tail : float
        The probability of the tail whose samples decide the statistic.
    """

    def __init__(
        self,
        ground: Ground,
        levels: list[LevelStatistics],
        sampling: float,
        tail: float,
        *,
        is_probability: bool,
    ) -> None:
        self._ground, self._levels, self._is_probability = ground, levels, is_probability
        self.size = self.value = levels[-1].fine_mean
        self.tail, self.error = tail, std_error(levels)
        self.std_error = min(sampling, self.error) if math.isfinite(sampling) else self.error
        self.smoothing = math.sqrt(max(self.error**2 - self.std_error**2, 0))
        self.extrapolation = ground.mean.extrapolation.applied_to(levels)
        self.bias = self.extrapolation.bias() if ground.mean.setting.max_level else 0.0
        self.unseen = 0.0
        if is_probability and tail == 0:
            if self.error > 2 / levels[0].samples:  # The samples may fall short of x by their own errors.
                self.tail = min(self.error, 0.5)
            else:
                self.unseen = 1 / levels[0].samples

    def give_up(self) -> None:
        """Note that the samples cannot tell this statistic."""
        self.error = self.std_error = math.inf

    def plan(self, goal: Goal) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help."""
        wanted, ground = self._wanted(goal), self._ground
        rows = zip(ground.mean.levels, ground.kept, ground.limits, wanted, strict=False)
        counts = [min(own.samples + n - kept, max(limit, own.samples)) for own, kept, limit, n in rows]
        return counts + wanted[len(counts) :]

    def is_out_of_room(self, goal: Goal) -> bool:
        """Whether the goal needs more samples on some level than it may keep."""
        ground = self._ground
        return any(
            n > max(kept, limit) for n, kept, limit in zip(self._wanted(goal), ground.kept, ground.limits)
        )

    def _wanted(self, goal: Goal) -> list[int]:
        """Return the numbers of kept samples that the goal seems to need."""
        counts = list(self._ground.kept)
        if (least := list(map(max, counts, self._least(goal)))) == counts:
            if self.unseen:
                return counts
            return allocation.plan(list(map(_cautious, self._levels)), self.size, goal, self.extrapolation)
        if sum(least) > goal.max_samples:
            raise ValueError(
                f"A tail of probability {self.tail:.3g} needs about {sum(least):.1e} samples, more than "
                f"max_samples={goal.max_samples:.3g}. Ask for a less extreme one, or raise max_samples."
            )
        return least

    def _least(self, goal: Goal) -> list[int]:
        """Return the counts from which the errors can be believed."""
        first, later = (n / self.tail if self.tail else math.inf for n in (FIRST_TAIL, LATER_TAIL))
        if self._is_probability:
            # With no event in N samples the probability is below 3/N, with a confidence of 95%.
            tolerance = goal.tolerance(self.size)
            first = min(first, 3 / tolerance if tolerance else math.inf)
            if self.unseen:
                first = min(first, UNSEEN_FACTOR * goal.initial_samples)
            later = later if self.tail > tolerance else first * LATER_TAIL / FIRST_TAIL
        return [math.ceil(min(n, 2.0**62)) for n in (first, *[later] * (len(self._levels) - 1))]


def _cautious(level: LevelStatistics) -> LevelStatistics:
    """Return the level with a larger variance, more so for a heavy tail.

    Samples that miss the largest values give both too small a statistic and too small an error.
    """
    excess = max(np.nan_to_num(level.kurtosis) - 3, 0) / (level.units or level.samples)
    return replace(level, variance=level.variance * MARGIN * (1 + 3 * math.sqrt(excess)))


def answers(
    ground: Ground, values: Array, terms: Sequence[Term], tails: Array, *, is_probability: bool = False
) -> Iterator[Answer]:
    """Yield the answer at each point. ``is_probability`` says that the values are probabilities."""
    errors = np.array([term.error for term in terms])
    # Smoothing errs in the same way on every level, so those errors add up in full.
    smoothing = np.array([np.broadcast_to(term.smoothing, values.shape) for term in terms])
    variances = np.array(ground.kept)[:, None] * (errors**2 + smoothing * smoothing.sum(axis=0))
    with np.errstate(all="ignore"):
        scaled = [term.spread / np.linalg.norm(term.spread, axis=0) for term in terms]
    kurtoses = [len(each) * (each**4).sum(axis=0) for each in scaled]
    for k, value in enumerate(values.tolist()):
        levels = [
            LevelStatistics(
                samples=count,
                mean=float(term.mean[k]),
                variance=float(variance[k]),
                fine_mean=value,
                fine_variance=float(variances[0, k]),
                coarse_variance=math.nan,
                cost=cost,
                kurtosis=float(kurtosis[k]),
                telescoping=math.nan,
                consistent=True,
                units=len(term.spread),
            )
            for count, term, variance, kurtosis, cost in zip(
                ground.kept, terms, variances, kurtoses, ground.mean.setting.costs, strict=True
            )
        ]
        yield Answer(
            ground, levels, math.hypot(*errors[:, k]), float(tails[k]), is_probability=is_probability
        )
