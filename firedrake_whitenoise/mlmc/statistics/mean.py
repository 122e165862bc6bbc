"""What a tolerance needs of any statistic, and the first of those: a quantity's mean."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...sampling.records.quantity import Quantity
from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import Tally
from . import diagnostics
from .bias import BiasModel, Remainder, inner_products, last_corrections
from .diagnostics import LevelStatistics
from .goal import Goal
from .planner import Planner, Setting
from .refinement import ROUNDING, Refinement
from .sampling_error import LevelError, degrees_of_freedom, widening_factor, widest_gap, with_missed_events
from .weights import are_trusted

if TYPE_CHECKING:
    from ...sampling.parallel.ranks import JobRanks


class Statistic(ABC):
    """An estimate that a tolerance can be set for: a mean, or a statistic of a distribution."""

    size: float  #: What a relative tolerance refers to.
    value: float  #: The estimate, or its norm.
    error: float  #: The error that more samples reduce.
    smoothing = 0.0  #: The part of ``error`` that is a bias from smoothing, and not a standard error.
    bias: float  #: The error that more levels reduce.
    unseen = 0.0  #: The error from an event that no sample has shown, if the estimate rests on that.
    is_probability = False  #: Whether it is that of an event, or the mean of what looks like an indicator.
    is_infinite = False  #: Whether infinite samples have spoilt it, so that more would not help.
    bias_model: BiasModel
    setting: Setting

    @property
    def reported_errors(self) -> tuple[float, float]:
        """The standard error and the bias as the user sees them, with the smoothing as part of the bias."""
        std_error = math.sqrt(max(self.error**2 - self.smoothing**2, 0)) if self.smoothing else self.error
        return std_error, math.hypot(self.bias, self.smoothing)

    def meets(self, tolerance: float) -> bool:
        """Whether the errors are within a tolerance. An infinite one stands for none."""
        return tolerance == math.inf or math.hypot(self.error, self.bias) <= tolerance * (1 + 1e-9)

    def has_converged(self, goal: Goal | None, finished: bool) -> bool:
        """Whether a goal is met. A job that ran out of time may have met it, and been at work on another."""
        if self.is_infinite and not (goal and goal.rmse == math.inf):
            return False
        if self.setting.weights and not (self.setting.is_trusted and are_trusted(self.setting.weights, goal)):
            return False
        if goal is None or goal.rmse == math.inf:
            return finished
        return self.meets(goal.tolerance(self.size)) and (finished or self.has_enough_samples(goal))

    @abstractmethod
    def has_enough_samples(self, goal: Goal) -> bool:
        """Whether there are enough samples for the errors to be trusted."""

    @abstractmethod
    def plan(self, goal: Goal, budget: float = math.inf) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help."""


class MeanStatistic(Statistic):
    """The mean of a quantity. Making one is collective on ``ranks``, and it is then equal on all of them.

    With a ``goal``, the errors allow for what the samples may have missed. Without one the counts were fixed
    beforehand, and the errors are those that the samples show.

    Attributes
    ----------
    inflation : float
        ``error`` over the standard error that the samples show.
    remainder : Remainder or None
        What to add to the mean for the levels beyond the finest. ``bias`` is then its error.
    """

    def __init__(
        self,
        tallies: Sequence[Tally],
        quantities: Sequence[Quantity],
        setting: Setting,
        goal: Goal | None,
        ranks: "JobRanks | None" = None,
    ) -> None:
        self.setting = setting
        broadcast, everywhere = (ranks.broadcast, ranks.everywhere) if ranks else (lambda value: value, bool)
        levels = diagnostics.summarise(tallies, quantities, setting.costs, setting.scheme)
        size = diagnostics.magnitude(diagnostics.mean_vector(tallies, quantities), quantities[-1])
        errors = _level_errors(levels, tallies, setting.scheme, goal, size)
        levels, self._errors, self.size = broadcast((levels, errors, size))
        if goal:
            self._errors = with_missed_events(self._errors)
        self.levels: list[LevelStatistics] = [
            replace(level, effective_variance=each.variance()) if each.variance() > each.observed else level
            for level, each in zip(levels, self._errors, strict=True)
        ]
        # N samples miss an event of probability p with a mean square error of p² exp(-pN) < 1/N².
        effective = max(tallies[0].count * setting.share(0), 1)
        self.unseen = 1 / effective if everywhere(diagnostics.is_unseen_event(tallies)) else 0.0
        first = self.levels[0]
        of_indicator = first.fine_mean * (1 - first.fine_mean) * first.samples / max(first.samples - 1, 1)
        self.is_probability = math.isclose(first.fine_variance, of_indicator, rel_tol=1e-2)
        error = diagnostics.std_error(self.levels) * (widening_factor(self._errors) if goal else 1)
        observed = diagnostics.std_error(levels)
        self.error, self.inflation = max(error, self.unseen), error / observed if observed > 0 else 1.0

        gram, self._candidate = None, None  # The candidate is a remainder that more samples may make usable.
        if self.refinement.even_steps:
            gram = broadcast(inner_products(last_corrections(tallies, quantities), quantities[-1]))
            self._candidate = Remainder.of(self.levels, gram) if goal and goal.extrapolate else None
        alpha, weighted = goal.alpha if goal else None, bool(setting.weights)
        self.bias_model = BiasModel(self.refinement, self._errors, alpha, gram, weighted=weighted)
        self.bias, self.remainder = self.bias_model.size(), None
        if setting.max_level == 0 or len(levels) > 1 and self.unseen:  # A single level is the whole model.
            self.bias = 0.0
        elif self._candidate and self._candidate.precise and self._candidate.error < self.bias:
            self.bias, self.remainder = self._candidate.error, self._candidate
        self.value = self.size
        if self.remainder and not quantities[-1].shape:
            self.value += self.remainder.factor * self.levels[-1].mean
        if (infinite := diagnostics.infinite_part(tallies, quantities[-1])) is not None:
            self.is_infinite, self.error, self.remainder = True, math.inf, None
            self.value = math.inf if quantities[-1].shape else float(infinite[0])

    @cached_property
    def refinement(self) -> Refinement:
        """Which levels improve on the one below."""
        return Refinement(self.levels, self.setting.changes, self.setting.altered)

    def moments(self, tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> dict[str, object]:
        """Return the mean, its errors and the variance, entry by entry. Collective, for a Function."""
        scheme, finest = self.setting.scheme, quantities[-1]
        mean, extrapolated = diagnostics.mean_vector(tallies, quantities), None
        if self.remainder:
            added = self.remainder.factor * last_corrections(tallies, quantities)[-1]
            mean, extrapolated = mean + added, finest.mean_value(added)
        errors = diagnostics.error_vector(tallies, quantities, scheme) * self.inflation
        variance = diagnostics.variance_vector(tallies, quantities, scheme.group)
        if (infinite := diagnostics.infinite_part(tallies, finest)) is not None:
            mean, variance, errors = mean + infinite, variance + abs(infinite), errors + abs(infinite)
        return {
            "mean": finest.mean_value(mean),
            "variance": finest.nodal_value(variance),
            "pointwise_std_error": finest.nodal_value(np.maximum(errors, self.unseen), "std_error"),
            "extrapolated": extrapolated,
        }

    def extrapolate_like(self, remainder: Remainder | None) -> None:
        """For some entries of an array: extrapolate as the whole does, so that their means agree."""
        own, factor = self.remainder, remainder.factor if remainder else 0.0
        if (remainder or own) and not self.is_infinite:
            last = self.levels[-1].mean
            off = abs((factor - (own.factor if own else 0)) * last)
            self.bias = self.bias + off if remainder else self.bias_model.size()
            self.remainder, self.value = remainder, self.size + factor * last
        self._candidate = None

    def has_enough_samples(self, goal: Goal) -> bool:
        needs = map(max, self._minimum_counts(goal), self.refinement.minimum_counts())
        return all(level.samples >= need for level, need in zip(self.levels, needs, strict=True))

    def plan(self, goal: Goal, budget: float = math.inf) -> list[int]:
        least = self._minimum_counts(goal)
        if self.unseen:
            return [max(level.samples, n) for level, n in zip(self.levels, least, strict=True)]
        errors, remainder = self._errors, self._candidate
        return Planner(errors, self.bias_model, remainder, self.size, least, goal, self.setting).plan(budget)

    def _minimum_counts(self, goal: Goal) -> list[int]:
        """Return the counts from which the errors can be trusted."""
        counts = [level.samples for level in self.levels]
        first = goal.minimum_count(counts, 1 if self.levels[0].variance else 2)
        if self.unseen:
            most = min(goal.longest_search, goal.max_samples - sum(counts[1:]))
            enough = goal.count_to_rule_out(self.size) / self.setting.share(0)
            first = max(first, math.ceil(min(enough, most)))
        return [first, *counts[1:]]


def _level_errors(
    levels: list[LevelStatistics], tallies: Sequence[Tally], scheme: Scheme, goal: Goal | None, size: float
) -> list[LevelError]:
    errors = []
    for number, (level, tally) in enumerate(zip(levels, tallies, strict=True)):
        units, kurtosis = level.units or level.samples, level.unit_kurtosis or level.kurtosis
        # Pairs or replicates may have cancelled all the variance so far, and yet not do so in rare samples.
        jump = 0.0
        if level.units and level.variance > 0 and (goal and number == 0 or _agree_exactly(level, tally)):
            jump = math.sqrt(level.variance) * math.sqrt(max(3, level.kurtosis))
        gap = widest_gap(tally.check_values.distances) if goal and number == 0 else 0.0
        # No event is assumed so large that ruling it out would take more than the longest search.
        largest = goal.tolerance(size) * goal.longest_search if goal else math.inf
        has_replicates = units < level.samples // scheme.group
        freedom = units - 1 if has_replicates else degrees_of_freedom(units, kurtosis)
        observed = level.samples, level.mean, level.error_variance, freedom
        of_groups = level.variance_of_groups, level.group_kurtosis or kurtosis, scheme.group
        missed = ((min(jump, largest), math.inf),)
        errors.append(LevelError(*observed, *of_groups, gap=min(gap, largest), missed=missed))
    return errors


def _agree_exactly(level: LevelStatistics, tally: Tally) -> bool:
    """Whether the pairs or replicates agree exactly, and not because pairs cancel a continuous quantity."""
    if not level.error_variance <= ROUNDING**2 * level.variance:
        return False
    values = tally.check_values.distances
    return level.variance_of_groups > ROUNDING * level.variance or 2 * len(np.unique(values)) < len(values)
