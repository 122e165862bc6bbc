"""One statistic of a distribution: its errors, and the samples that would reduce them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import Array
from ..statistics import sampling_error
from ..statistics.bias import BiasModel
from ..statistics.diagnostics import variances_of_means
from ..statistics.goal import Goal
from ..statistics.mean import MeanStatistic, Statistic
from ..statistics.planner import Planner
from ..statistics.refinement import root_mean_square
from ..statistics.sampling_error import LevelError, degrees_of_freedom
from .pairs import LevelTerm

#: For a tolerance, levels 0 and 1 must expect this many samples in the tail that is asked for.
TAIL_SAMPLES = 30, 3


class SampleSummary(NamedTuple):
    """What all statistics of one number share: its mean with the levels' moments, and its kept counts."""

    mean: MeanStatistic
    kept: Sequence[int]  #: How many samples each level has kept.
    limits: Sequence[int]  #: How many samples each level may keep.
    goal: Goal | None = None  #: None if the counts were fixed beforehand.


class DistributionStatistic(Statistic):
    """A quantile, a probability or the like. Each level's term in it is treated as a mean correction.

    Attributes
    ----------
    tail : float
        The probability of the tail whose samples decide the statistic.
    gap : tuple of float
        For a quantile, the ends of the widest interval without values that its error may carry it across.
    """

    gap = 0.0, 0.0

    def __init__(
        self,
        summary: SampleSummary,
        value: float,
        levels: list[LevelError],
        smoothing: float,
        tail: float,
        is_probability: bool,
    ) -> None:
        self._summary, self.is_probability, goal = summary, is_probability, summary.goal
        self.size, self.value, self.tail, self.smoothing = value, value, tail, smoothing
        self.setting = summary.mean.setting
        if is_probability and tail == 0:
            effective = levels[0].samples * self.setting.share(0)
            if (error := _observed_error(levels)) > 2 / effective:
                self.tail = min(error, 0.5)  # Within their errors, the samples may reach x.
            else:
                self.unseen = 1 / effective
        if goal:
            levels = _allowing_for_empty_tails(levels, tail, summary.mean, is_probability)
            if self.unseen and len(levels) > 1:
                levels[1] = levels[1]._replace(missed=((_first_shift(summary.mean), math.inf),))
            levels = sampling_error.with_missed_events(levels)
        self._levels = levels
        self.error = sampling_error.total_error(levels) if goal else _observed_error(levels)
        alpha, weighted = goal.alpha if goal else None, bool(self.setting.weights)
        self.bias_model = BiasModel(summary.mean.refinement, levels, alpha, weighted=weighted)
        self.bias = self.bias_model.size() if summary.mean.setting.max_level else 0.0

    def allow_for_bias(self, minimum: float) -> None:
        """Note a bias that the corrections do not show."""
        if self._summary.mean.setting.max_level:
            self.bias_model.minimum = minimum
            self.bias = self.bias_model.size()

    def is_on_a_step(self, goal: Goal) -> bool:
        """Whether the tolerance can be met only by telling on which side of a gap the quantile is."""
        return self.gap[1] - self.gap[0] > 3 * goal.tolerance(self.size)

    def has_enough_samples(self, goal: Goal) -> bool:
        return all(n >= least for n, least in zip(self._summary.kept, self._minimum_counts(goal)))

    def plan(self, goal: Goal, budget: float = math.inf) -> list[int]:
        needed, summary = self._needed_counts(goal, budget), self._summary
        rows = zip(summary.mean.levels, summary.kept, summary.limits, needed, strict=False)
        counts = [min(own.samples + n - kept, max(limit, own.samples)) for own, kept, limit, n in rows]
        return counts + needed[len(counts) :]

    def exceeds_keep_limit(self, goal: Goal) -> bool:
        """Whether the goal needs more samples on some level than it may keep."""
        rows = zip(self._needed_counts(goal), self._summary.kept, self._summary.limits)
        return any(needed > max(kept, limit) for needed, kept, limit in rows)

    def _needed_counts(self, goal: Goal, budget: float = math.inf) -> list[int]:
        """Return the numbers of kept samples that the goal seems to need."""
        counts = list(self._summary.kept)
        if (least := list(map(max, counts, self._minimum_counts(goal)))) != counts:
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
        setting = self._summary.mean.setting
        wanted = Planner(self._levels, self.bias_model, None, self.size, least, goal, setting).plan(budget)
        return [2 * count for count in counts] if on_a_step and wanted == counts else wanted

    def _minimum_counts(self, goal: Goal) -> list[int]:
        """Return the counts from which the errors can be trusted."""
        first = TAIL_SAMPLES[0] / self.tail if self.tail else math.inf
        if self.is_probability:
            first = min(first, goal.count_to_rule_out(self.size))
            if self.unseen:
                first = min(first, goal.longest_search * self.setting.share(0))
        share = TAIL_SAMPLES[1] / TAIL_SAMPLES[0]
        second = first * (max(share, _first_shift(self._summary.mean)) if self.unseen else share)
        first = max(first / self.setting.share(0), goal.minimum_count(self._summary.kept))
        second /= self.setting.share(min(len(self._levels) - 1, 1))
        least = [math.ceil(min(n, 2.0**62)) for n in (first, second)]
        return [*least, *[0] * len(self._levels)][: len(self._levels)]


def _first_shift(mean: MeanStatistic) -> float:
    """Return how far level 1 moves a sample, in standard deviations of level 0 and at most 1.

    That is about the chance that it carries an extreme sample to where level 0 has none.
    """
    first, *others = mean.levels
    return min(root_mean_square(others[0]) / math.sqrt(first.variance), 1) if others and first.variance else 0


def _observed_error(levels: Sequence[LevelError]) -> float:
    """Return the standard error that the samples show."""
    return math.sqrt(np.sum(variances_of_means((level.observed, level.samples) for level in levels)))


def _allowing_for_empty_tails(
    levels: list[LevelError], tail: float, mean: MeanStatistic, is_probability: bool
) -> list[LevelError]:
    """Return the levels with what those from 2 on may miss for want of samples in the tail.

    Such a level infers its correction from the bulk of its samples. The correction of the level below, scaled
    as the bulk scales, is a second estimate. Their difference is weighted by the chance of an empty tail.
    """
    errors, sizes = levels[:2], list(map(root_mean_square, mean.levels))
    for number, level in list(enumerate(levels))[2:]:
        ratio = sampling_error.clipped_ratio(sizes[number] / sizes[number - 1]) if sizes[number - 1] else 1
        difference = abs(ratio * levels[number - 1].mean - level.mean)
        effective = level.samples * mean.setting.share(number)
        difference *= math.exp(-effective * max(tail, difference * is_probability) / 2)
        errors.append(level._replace(missed=((difference * level.samples, math.inf),)))
    return errors


def _level_errors(count: int, term: LevelTerm, variances: Array, scheme: Scheme) -> list[LevelError]:
    """Return one level's error at each point."""
    blocks = len(term.spread)
    with np.errstate(all="ignore"):
        kurtoses = blocks * ((term.spread / np.linalg.norm(term.spread, axis=0)) ** 4).sum(axis=0)
    freedoms = [blocks - 1 if scheme.replicates else degrees_of_freedom(blocks, each) for each in kurtoses]
    columns = np.broadcast_arrays(term.mean, variances, freedoms, term.independent, term.kurtosis, term.gap)
    return [
        LevelError(count, mean, observed, degrees, independent, kurtosis, scheme.group, gap)
        for mean, observed, degrees, independent, kurtosis, gap in np.transpose(columns).tolist()
    ]


def statistics_from(
    summary: SampleSummary, values: Array, terms: list[LevelTerm], tails: Array, is_probability: bool = False
) -> list[DistributionStatistic]:
    """Return the statistic at each point. ``is_probability`` says that the values are probabilities."""
    scheme, errors = summary.mean.setting.scheme, np.array([term.error for term in terms])
    # Smoothing errs in the same way on every level, so those errors add up in full.
    smoothing = np.array([np.broadcast_to(term.smoothing, values.shape) for term in terms])
    totals = smoothing.sum(axis=0)
    variances = np.array(summary.kept)[:, None] * (errors**2 + smoothing * totals)
    columns = [_level_errors(*each, scheme) for each in zip(summary.kept, terms, variances, strict=True)]
    return [
        DistributionStatistic(summary, value, levels, total, tail, is_probability)
        for value, tail, total, *levels in zip(values.tolist(), tails.tolist(), totals.tolist(), *columns)
    ]
