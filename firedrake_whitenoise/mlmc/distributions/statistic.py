"""One statistic of a distribution: its errors, and the samples that would reduce them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import Array
from ..statistics.bias import Bias
from ..statistics.goal import Goal
from ..statistics.mean import Assessment
from ..statistics.planner import Planner
from ..statistics.refinement import root_mean_square
from ..statistics.sampling_error import (
    FASTEST_RATIO,
    LevelError,
    allowing_for_missed_events,
    freedom,
    total_error,
)
from .pairs import Term

#: For a tolerance, levels 0 and 1 must expect this many samples in the tail that is asked for.
TAIL_SAMPLES = 30, 3


class Ground(NamedTuple):
    """What all statistics of one number share: the assessment of its mean, and its kept counts."""

    mean: Assessment
    kept: Sequence[int]  #: How many samples each level has kept.
    limits: Sequence[int]  #: How many samples each level may keep.
    goal: Goal | None = None  #: None if the counts were fixed beforehand.


class Answer:
    """The `Aim` of a statistic. Each level's part in it is treated as the mean of a correction.

    Attributes
    ----------
    std_error, smoothing : float
        The two parts of ``error``. The second is a bias, but one that more samples reduce.
    tail : float
        The probability of the tail whose samples decide the statistic.
    gap : tuple of float
        For a quantile, the ends of the widest interval without values that its error may carry it across.
    """

    gap = 0.0, 0.0

    def __init__(
        self,
        ground: Ground,
        value: float,
        levels: list[LevelError],
        smoothing: float,
        tail: float,
        *,
        is_probability: bool,
    ) -> None:
        self._ground, self._is_probability, goal = ground, is_probability, ground.goal
        self.size, self.value, self.tail, self.smoothing = value, value, tail, smoothing
        self.unseen = 0.0
        if is_probability and tail == 0:
            if (error := _plain_error(levels)) > 2 / levels[0].samples:
                self.tail = min(error, 0.5)  # The samples may fall short of x by their own errors.
            else:
                self.unseen = 1 / levels[0].samples
        if goal:
            levels = _allowing_for_empty_tails(levels, tail, ground.mean, is_probability)
            if self.unseen and len(levels) > 1:
                levels[1] = levels[1]._replace(missed=((_first_move(ground.mean), math.inf),))
            levels = allowing_for_missed_events(levels)
        self._levels, self.error = levels, total_error(levels) if goal else _plain_error(levels)
        self.std_error = math.sqrt(max(self.error**2 - smoothing**2, 0)) if smoothing else self.error
        self.bias_model = Bias(ground.mean.refinement, levels, goal.alpha if goal else None)
        self.bias = self.bias_model.size() if ground.mean.setting.max_level else 0.0

    def give_up(self) -> None:
        """Note that the samples cannot tell this statistic."""
        self.error = self.std_error = math.inf

    def allow_for_bias(self, least: float) -> None:
        """Note a bias that the corrections do not show."""
        if self._ground.mean.setting.max_level:
            self.bias_model.least = least
            self.bias = self.bias_model.size()

    def is_on_a_step(self, goal: Goal) -> bool:
        """Whether the tolerance can be met only by telling on which side of a gap the quantile is."""
        return self.gap[1] - self.gap[0] > 3 * goal.tolerance(self.size)

    def is_believed(self, goal: Goal) -> bool:
        """Whether there are enough samples for the errors to be trusted."""
        return all(kept >= least for kept, least in zip(self._ground.kept, self._least(goal), strict=True))

    def plan(self, goal: Goal, budget: float = math.inf) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help."""
        wanted, ground = self._wanted(goal, budget), self._ground
        rows = zip(ground.mean.levels, ground.kept, ground.limits, wanted, strict=False)
        counts = [min(own.samples + n - kept, max(limit, own.samples)) for own, kept, limit, n in rows]
        return counts + wanted[len(counts) :]

    def is_out_of_room(self, goal: Goal) -> bool:
        """Whether the goal needs more samples on some level than it may keep."""
        ground = self._ground
        return any(
            n > max(kept, limit) for n, kept, limit in zip(self._wanted(goal), ground.kept, ground.limits)
        )

    def _wanted(self, goal: Goal, budget: float = math.inf) -> list[int]:
        """Return the numbers of kept samples that the goal seems to need."""
        counts = list(self._ground.kept)
        if (least := list(map(max, counts, self._least(goal)))) != counts:
            if sum(least) > goal.max_samples:
                raise ValueError(
                    f"A tail of probability {self.tail:.3g} needs about {sum(least):.1e} samples, more than "
                    f"max_samples={goal.max_samples:.3g}. Ask for a less extreme one, or raise max_samples."
                )
            return least
        if self.unseen:
            return counts
        # A distribution needs more than the few samples that may do for a mean.
        goal = replace(goal, short_pilot=False)
        if on_a_step := self.is_on_a_step(goal):
            if counts[0] >= goal.longest_search or 4 * sum(counts) > goal.max_samples:
                return counts
            # The error stays that of the gap until the side is known, so each stage aims at half of it.
            goal = replace(goal, rmse=math.hypot(self.error, np.nan_to_num(self.bias)) / 2, rtol=0.0)
        setting = self._ground.mean.setting
        wanted = Planner(self._levels, self.bias_model, None, self.size, least, goal, setting).plan(budget)
        return [2 * count for count in counts] if on_a_step and wanted == counts else wanted

    def _least(self, goal: Goal) -> list[int]:
        """Return the counts from which the errors can be believed."""
        first = TAIL_SAMPLES[0] / self.tail if self.tail else math.inf
        if self._is_probability:
            # With no event in N samples the probability is below 3/N, with a confidence of 95%.
            tolerance = goal.tolerance(self.size)
            first = min(first, 3 / tolerance if tolerance else math.inf)
            if self.unseen:
                first = min(first, goal.longest_search)
        share = TAIL_SAMPLES[1] / TAIL_SAMPLES[0]
        second = first * (max(share, _first_move(self._ground.mean)) if self.unseen else share)
        first = max(first, goal.believed(self._ground.kept))
        least = [math.ceil(min(n, 2.0**62)) for n in (first, second)]
        return [*least, *[0] * len(self._levels)][: len(self._levels)]


def _first_move(mean: Assessment) -> float:
    """Return how far level 1 moves a sample, in standard deviations of level 0 and at most 1.

    That is about the chance that it carries an extreme sample to where level 0 has none.
    """
    first, *others = mean.levels
    return min(root_mean_square(others[0]) / math.sqrt(first.variance), 1) if others and first.variance else 0


def _plain_error(levels: Sequence[LevelError]) -> float:
    """Return the standard error that the samples show. One sample borrows the variance of the level below."""
    square, variance = 0.0, math.nan
    for level in levels:
        variance = variance if math.isnan(level.observed) else level.observed
        square += variance / level.samples
    return math.sqrt(square)


def _allowing_for_empty_tails(
    levels: list[LevelError], tail: float, mean: Assessment, is_probability: bool
) -> list[LevelError]:
    """Return the levels with what those from 2 on may miss for want of samples in the tail.

    Such a level infers its correction from the bulk of its samples. The correction of the level below, scaled
    as the bulk scales, is a second opinion. Their difference counts by the chance that the tail is empty.
    """
    found, sizes = levels[:2], list(map(root_mean_square, mean.levels))
    for number, level in list(enumerate(levels))[2:]:
        ratio = min(max(sizes[number] / sizes[number - 1], FASTEST_RATIO), 1) if sizes[number - 1] else 1
        doubt = abs(ratio * levels[number - 1].mean - level.mean)
        doubt *= math.exp(-level.samples * max(tail, doubt * is_probability) / 2)
        found.append(level._replace(missed=((doubt * level.samples, math.inf),)))
    return found


def _level_errors(count: int, term: Term, variances: Array, scheme: Scheme) -> list[LevelError]:
    """Return one level's error at each point."""
    blocks = len(term.spread)
    with np.errstate(all="ignore"):
        kurtoses = blocks * ((term.spread / np.linalg.norm(term.spread, axis=0)) ** 4).sum(axis=0)
    freedoms = [blocks - 1 if scheme.replicates else freedom(blocks, each) for each in kurtoses]
    columns = np.broadcast_arrays(term.mean, variances, freedoms, term.independent, term.kurtosis, term.gap)
    return [
        LevelError(count, mean, observed, degrees, independent, kurtosis, scheme.group, gap)
        for mean, observed, degrees, independent, kurtosis, gap in np.transpose(columns).tolist()
    ]


def answers(
    ground: Ground, values: Array, terms: Sequence[Term], tails: Array, *, is_probability: bool = False
) -> Iterator[Answer]:
    """Yield the answer at each point. ``is_probability`` says that the values are probabilities."""
    scheme, errors = ground.mean.setting.scheme, np.array([term.error for term in terms])
    # Smoothing errs in the same way on every level, so those errors add up in full.
    smoothing = np.array([np.broadcast_to(term.smoothing, values.shape) for term in terms])
    variances = np.array(ground.kept)[:, None] * (errors**2 + smoothing * smoothing.sum(axis=0))
    columns = [_level_errors(*each, scheme) for each in zip(ground.kept, terms, variances, strict=True)]
    for value, tail, total, *levels in zip(values.tolist(), tails.tolist(), smoothing.sum(axis=0), *columns):
        yield Answer(ground, value, levels, float(total), tail, is_probability=is_probability)
