"""How many levels, and how many samples on each, meet a tolerance most cheaply.

The squared error is that of `sampling_error` plus that of `bias`. There are three ways to reduce the bias:
to add levels, to sample the last corrections until their noise no longer inflates it, and to extrapolate.
The planner finds the cost of each with its best counts, and takes the next step of the cheapest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...sampling.records.change import Change
from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import Array
from .bias import PRECISE, BiasModel, Remainder
from .goal import Goal
from .refinement import MAX_STALLS
from .sampling_error import LevelError, total_error, variance_ratio, widening_factor
from .weights import LevelWeights

#: The variance may take MAX_VARIANCE of the squared tolerance, and VARIANCE_SHARE of what the bias leaves.
#: The rest is a margin, so that the error over a few dozen runs is within the tolerance too.
MAX_VARIANCE, VARIANCE_SHARE = 0.5, 0.8

#: The largest bias as a fraction of the tolerance: of a `BiasModel`, whose rate may be too hopeful; of a
#: `Remainder`, which has its own margins; and when no level can be added.
MAX_BIAS, MAX_REMAINDER_ERROR, MAX_FINAL_BIAS = 0.7, 0.9, 0.95

#: To reduce the noise in the estimate of the bias, the last levels' counts may grow by these factors.
COUNT_FACTORS = 2, 4, 16, 64


class Setting(NamedTuple):
    """What all quantities of a job have in common."""

    scheme: Scheme
    costs: Sequence[float]  #: The cost of a sample on each level.
    changes: Sequence[Change | None]  #: How each level above 0 differs from the one below.
    build_cost: float  #: What the finest level cost to build, in the same unit.
    max_level: int
    weights: Sequence[LevelWeights] = ()  #: One for each level, if the samples have importance weights.
    altered: int = 0  #: As in `Inference`, and so is the next.
    is_trusted: bool = True

    def share(self, level: int) -> float:
        """Return what a sample of a level is worth, in equally weighted ones."""
        return self.weights[level].share if self.weights else 1


class _Option(NamedTuple):
    """A way to meet a tolerance."""

    cost: float  #: What it still costs.
    added: int  #: How many levels it adds.
    counts: list[float]  #: The counts of the present levels.
    needs_precision: bool = False  #: Whether it needs more precise corrections than those counts give.


class Planner:
    """The plan for one mean or statistic, from the samples so far.

    Parameters
    ----------
    size
        The estimate, or its norm.
    minimum
        The counts below which the errors cannot be trusted, whatever the tolerance.
    """

    def __init__(
        self,
        levels: Sequence[LevelError],
        bias: BiasModel,
        remainder: Remainder | None,
        size: float,
        minimum: Sequence[float],
        goal: Goal,
        setting: Setting,
    ) -> None:
        self._levels, self._bias, self._remainder = levels, bias, remainder
        self._size, self._goal, self._scheme = size, goal, setting.scheme
        self._counts = np.array([level.samples for level in levels], float)
        self._costs = np.array(setting.costs)
        self._minimum = np.max([self._counts, minimum, bias.refinement.minimum_counts()], axis=0)
        self._minimum = np.maximum(self._minimum, 2 * setting.scheme.group)  # One pair shows no variance.
        self._error, self._error_factor = total_error(levels), 1.0
        # The bias for each factor on the counts of the levels whose corrections are `_noisy`.
        self._biases = {1: bias.size() if goal.max_level else 0.0}
        for factor in COUNT_FACTORS:
            self._biases[factor] = min(*self._biases.values(), bias.with_more_samples(factor))
        self._noiseless_bias = self._biases[COUNT_FACTORS[-1]]
        last = bias.refinement.refining[-3:]
        noisy = [k for k in last if levels[k].error > PRECISE * abs(levels[k].mean)]
        self._noisy = noisy or last
        self._may_extrapolate = bool(noisy) and goal.extrapolate and bias.refinement.even_steps
        self._levels_left = 0 if bias.refinement.stalls >= MAX_STALLS else goal.max_level + 1 - len(levels)
        self._cost_ratio = min(max(self._costs[-1] / self._costs[-2], 1), 16) if len(levels) > 1 else 2
        self._variance_ratio = variance_ratio([level.independent for level in levels])
        self._pilot_count = goal.pilot(len(levels) + 1)[-1]
        self._new_level_cost = self._cost_ratio * (setting.build_cost + self._pilot_count * self._costs[-1])

    def plan(self, budget: float = math.inf) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help.

        If the tolerance costs more than ``budget``, the plan is for the error that the budget buys.
        """
        counts = [level.samples for level in self._levels]
        # While the estimate is smaller than its error, rtol applies to that error.
        if (tolerance := self._goal.tolerance(max(abs(self._size), self._error))) == 0:
            return self._rounded(self._minimum)
        self._error_factor = self._error_factor_at(self._option(tolerance, 0).counts)
        best = self._best(tolerance, self._levels_left)
        self._require_affordable(self._next_counts(best, tolerance), tolerance)
        if budget < math.inf and not (best and best.cost <= budget):
            # A level is worth its time only if the bias would otherwise end as the larger error.
            reachable = self._error / math.sqrt(1 + budget / (self._counts @ self._costs))
            new_levels = self._levels_left if self._noiseless_bias > reachable else 0
            tolerance, best = self._best_within(budget, tolerance, new_levels)
            if best and best.added and self._noiseless_bias > self._error:
                return [*counts, self._pilot_count]  # The bias is the larger error, so add the level now.
        targets = self._rounded(self._next_counts(best, tolerance))
        if targets != counts or best and not (best.added or best.needs_precision):
            return targets
        # More samples may also show that the corrections are regular. That is worth a fraction of a level.
        is_cheap = (self._counts * self._costs)[self._noisy].sum() < self._new_level_cost / 8
        if best and not best.added or self._may_extrapolate and is_cheap and self._levels_left:
            return self._rounded([n * (1 + (k in self._noisy)) for k, n in enumerate(counts)])
        return [*counts, self._pilot_count] if self._levels_left else counts

    def _error_factor_at(self, counts: Sequence[float]) -> float:
        """Predict the widening of the error at these counts. More samples add no replicates."""
        most = self._scheme.replicates - 1 if self._scheme.replicates else math.inf
        levels = [
            level._replace(samples=math.ceil(n), freedom=min(level.freedom * n / level.samples, most))
            for level, n in zip(self._levels, counts, strict=True)
        ]
        return widening_factor(levels)

    def _next_counts(self, best: _Option | None, tolerance: float) -> list[float]:
        if best and not (best.added or best.needs_precision):
            return best.counts
        # First take the samples that are needed whatever the bias will be.
        return self._option(tolerance, 0).counts

    def _best_within(self, budget: float, tolerance: float, new_levels: int) -> tuple[float, _Option | None]:
        """Return a tolerance that just uses up the budget, and the best way to it."""

        def cost(candidate: float) -> float:
            return (self._best(candidate, new_levels) or self._option(candidate, 0)).cost

        low, high = tolerance, max(math.hypot(self._error, np.nan_to_num(self._biases[1])), tolerance)
        while high > 1.05 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if cost(middle) > budget else (low, middle)
        if not new_levels:
            return low, self._best(low, 0)
        # A new level would only add noise if there is no time to sample it.
        best = self._best(high, new_levels)
        if best and best.added and best.cost <= budget:
            return high, best
        return self._best_within(budget, tolerance, 0)

    def _best(self, tolerance: float, new_levels: int) -> _Option | None:
        """Return the cheapest option that adds at most ``new_levels`` levels, if there is any."""
        limit, remainder = tolerance * (MAX_BIAS if new_levels else MAX_FINAL_BIAS), self._remainder
        ratios = self._bias.ratio ** np.arange(1, new_levels + 1)
        options: list[_Option] = []
        for factor, bias in self._biases.items():
            if options and (factor - 1) * (self._counts * self._costs)[self._noisy].sum() > min(options).cost:
                break  # Those samples alone cost more than an option that is known.
            if bias <= limit:
                options.append(self._option(tolerance, bias, factor=factor))
            # A finer level has less variance but also fewer samples, so the noise in the bias stays.
            later = bias - self._noiseless_bias * (1 - ratios)
            if remainder:
                left = remainder.at_best + (remainder.systematic - remainder.at_best) / math.sqrt(factor)
                later = np.minimum(later, left * ratios)
                if left <= max(limit, MAX_REMAINDER_ERROR * tolerance):
                    options.append(self._option(tolerance, left, factor=factor, extrapolate=True))
            for k in np.flatnonzero(later <= limit)[:2].tolist():  # Just enough levels, or one more.
                options.append(self._option(tolerance, later[k], added=k + 1, factor=factor))
        return min(options, default=None)

    def _option(
        self, tolerance: float, bias: float, *, added: int = 0, factor: float = 1, extrapolate: bool = False
    ) -> _Option:
        """Return the cheapest counts for this bias, with at least ``factor`` times the noisy levels'."""
        left = VARIANCE_SHARE * (1 - (bias / tolerance) ** 2)
        share = min(left, MAX_VARIANCE)
        error = tolerance * math.sqrt(share) / self._error_factor
        variances = np.array([level.variance(error) for level in self._levels])
        minimum = self._minimum.copy()
        minimum[self._noisy] = np.maximum(minimum, factor * self._counts)[self._noisy]
        if extrapolate and (remainder := self._remainder):
            # Its sampling error counts as bias, so it shares what the systematic error leaves.
            variances[-3:] *= 1 + share / left * VARIANCE_SHARE * remainder.weights / self._error_factor**2
            minimum[-3:] = np.maximum(minimum[-3:], remainder.minimum_counts())
        steps, first = np.arange(1, added + 1), np.full(added, self._pilot_count)
        # New levels need the same precision as the last ones.
        decay = (self._variance_ratio / self._cost_ratio) ** (steps / 2)
        later = np.maximum(first, (factor > 1) * minimum[-1] * decay)
        variances = np.r_[variances, variances[-1] * self._variance_ratio**steps]
        costs = np.r_[self._costs, self._costs[-1] * self._cost_ratio**steps]
        with np.errstate(over="ignore"):
            shares = np.minimum((np.sqrt(variances) / error) ** 2, 1e100)
        counts = _allocate(shares, costs, np.r_[minimum, later])
        building = self._new_level_cost * (self._cost_ratio ** (steps - 1)).sum()
        cost = (counts - np.r_[self._counts, first]) @ costs + building
        return _Option(float(cost), added, counts[: len(self._levels)].tolist(), factor > 1)

    def _require_affordable(self, needed: Sequence[float], tolerance: float) -> None:
        """Raise if these counts exceed ``max_samples``, even if the estimate is larger than it seems."""
        loosest = self._goal.tolerance(abs(self._size) + 3 * self._error)
        total = sum(needed) * (tolerance / loosest) ** 2
        if total > max(self._goal.max_samples, self._minimum.sum()):
            raise ValueError(
                f"A root-mean-square error of {loosest:.3g} needs about {total:.1e} samples, more than "
                f"max_samples={self._goal.max_samples:.3g}. Ask for a looser tolerance, or raise max_samples."
            )

    def _rounded(self, needed: Sequence[float] | Array) -> list[int]:
        return [
            self._scheme.balanced(math.ceil(min(count, 2.0**61))) if count > level.samples else level.samples
            for count, level in zip(needed, self._levels, strict=True)
        ]


def _allocate(variances: Array, costs: Array, minimum: Array) -> Array:
    """Return the cheapest counts N, none below ``minimum``, for which Σ V/N ≤ 1. They go as √(V/C)."""
    free = variances > 0
    while free.any() and (variances / minimum).sum() > 1:
        budget = 1 - (variances / minimum)[~free].sum()
        counts = np.sqrt(variances / costs) * np.sqrt(variances * costs)[free].sum() / budget
        if (counts >= minimum)[free].all():
            return np.where(free, counts, minimum)
        free &= counts >= minimum
    return minimum


def next_stage(counts: Sequence[int], targets: Sequence[int], setting: Setting, growth: float) -> list[int]:
    """Scale ``targets`` back to ``growth`` times the cost so far.

    Early variances are rough, so the plan is made again at each stage. This also keeps the levels in
    proportion whenever the run is stopped.
    """
    if len(targets) > len(counts):
        return list(targets)
    spent, planned = (sum(n * cost for n, cost in zip(each, setting.costs)) for each in (counts, targets))
    scaled = (math.ceil(min(growth * spent / planned, 1) * target) for target in targets)
    return [setting.scheme.balanced(new) if new > old else old for new, old in zip(scaled, counts)]
