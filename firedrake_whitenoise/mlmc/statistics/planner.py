"""How many levels, and how many samples on each, meet a tolerance most cheaply.

The squared error is that of `sampling_error` plus that of `bias`. There are three ways to make room for the
first: to add levels, to sample the last corrections until their noise leaves the bias, and to extrapolate.
The planner prices each with the best counts for it, and takes the next step of the cheapest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...sampling.records.change import Change
from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import Array
from .bias import PRECISE, Bias, Remainder
from .goal import Goal
from .refinement import MOST_STALLS
from .sampling_error import LevelError, total_error, variance_ratio, widening

#: The variance gets at most MOST_VARIANCE of the squared tolerance, and at most SHARE of what the bias
#: leaves. The rest is a margin, so that the error over a few dozen runs is within the tolerance too.
MOST_VARIANCE, SHARE = 0.5, 0.8

#: The largest bias as a part of the tolerance. MOST_BIAS is for a bound, whose rate may be too hopeful;
#: MOST_LEFT for the error of a `Remainder`, which has its own margins; LAST_RESORT if no level can be added.
MOST_BIAS, MOST_LEFT, LAST_RESORT = 0.7, 0.9, 0.95

#: The factors on the last levels' counts that are priced, to take the noise out of the bias.
SHARPENINGS = 2, 4, 16, 64


class Setting(NamedTuple):
    """What all quantities of a job have in common."""

    scheme: Scheme
    costs: Sequence[float]  #: The cost of a sample on each level.
    changes: Sequence[Change | None]  #: How each level above 0 differs from the one below.
    building: float  #: What the finest level cost to build, in the same unit.
    max_level: int


class _Option(NamedTuple):
    """A way to meet a tolerance."""

    cost: float  #: What it still costs.
    added: int  #: How many levels it adds.
    counts: list[float]  #: The counts of the present levels.
    sharpens: bool = False  #: Whether it needs more precise corrections than those counts give.


class Planner:
    """The plan for one mean or statistic, from the samples so far.

    Parameters
    ----------
    size
        The estimate, or its norm.
    least
        The counts below which the errors cannot be believed, whatever the tolerance.
    """

    def __init__(
        self,
        levels: Sequence[LevelError],
        bias: Bias,
        remainder: Remainder | None,
        size: float,
        least: Sequence[float],
        goal: Goal,
        setting: Setting,
    ) -> None:
        self._levels, self._bias, self._remainder = levels, bias, remainder
        self._size, self._goal, self._scheme = size, goal, setting.scheme
        self._counts = np.array([level.samples for level in levels], float)
        self._costs = np.array(setting.costs)
        self._least = np.max([self._counts, least, bias.refinement.least_samples()], axis=0)
        self._least = np.maximum(self._least, 2 * setting.scheme.group)  # One pair shows no variance.
        self._error, self._widening = total_error(levels), 1.0
        # The bias for each factor on the counts of the `_vague` levels, whose corrections are noisy.
        self._biases = {1: bias.size() if goal.max_level else 0.0}
        for factor in SHARPENINGS:
            self._biases[factor] = min(*self._biases.values(), bias.sharpened(factor))
        self._clear_bias = self._biases[SHARPENINGS[-1]]
        last = bias.refinement.refining[-3:]
        vague = [k for k in last if levels[k].error > PRECISE * abs(levels[k].mean)]
        self._vague = vague or last
        self._may_extrapolate = bool(vague) and goal.extrapolate and bias.refinement.even_steps
        self._room = 0 if bias.refinement.stalls >= MOST_STALLS else goal.max_level + 1 - len(levels)
        self._growth = min(max(self._costs[-1] / self._costs[-2], 1), 16) if len(levels) > 1 else 2
        self._fall = variance_ratio([level.independent for level in levels])
        self._first = goal.pilot(len(levels) + 1)[-1]
        self._new_level = self._growth * (setting.building + self._first * self._costs[-1])

    def plan(self, budget: float = math.inf) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help.

        If the tolerance costs more than ``budget``, the plan is for the error that the budget buys.
        """
        counts = [level.samples for level in self._levels]
        # While the estimate is smaller than its error, rtol applies to that error.
        if (tolerance := self._goal.tolerance(max(abs(self._size), self._error))) == 0:
            return self._rounded(self._least)
        self._widening = self._widening_at(self._option(tolerance, 0).counts)
        best = self._best(tolerance, self._room)
        self._require_affordable(self._next_counts(best, tolerance), tolerance)
        if budget < math.inf and not (best and best.cost <= budget):
            # A level is worth its time only if the bias would otherwise end as the larger error.
            reachable = self._error / math.sqrt(1 + budget / (self._counts @ self._costs))
            tolerance, best = self._within(budget, tolerance, self._room * (self._clear_bias > reachable))
            if best and best.added and self._clear_bias > self._error:
                return [*counts, self._first]  # The bias is the larger error, so it does not wait.
        targets = self._rounded(self._next_counts(best, tolerance))
        if targets != counts or best and not (best.added or best.sharpens):
            return targets
        # More samples may also show that the corrections are regular. That is worth a fraction of a level.
        is_cheap = (self._counts * self._costs)[self._vague].sum() < self._new_level / 8
        if best and not best.added or self._may_extrapolate and is_cheap and self._room:
            return self._rounded([n * (1 + (k in self._vague)) for k, n in enumerate(counts)])
        return [*counts, self._first] if self._room else counts

    def _widening_at(self, counts: Sequence[float]) -> float:
        """Predict the widening of the error at these counts. More samples add no replicates."""
        most = self._scheme.replicates - 1 if self._scheme.replicates else math.inf
        return widening(
            [
                level._replace(samples=math.ceil(n), freedom=min(level.freedom * n / level.samples, most))
                for level, n in zip(self._levels, counts, strict=True)
            ]
        )

    def _next_counts(self, best: _Option | None, tolerance: float) -> list[float]:
        if best and not (best.added or best.sharpens):
            return best.counts
        # First take the samples that are needed whatever the bias will be.
        return self._option(tolerance, 0).counts

    def _within(self, budget: float, tolerance: float, room: int) -> tuple[float, _Option | None]:
        """Return a tolerance that just uses up the budget, and the best way to it."""

        def cost(candidate: float) -> float:
            return (self._best(candidate, room) or self._option(candidate, 0)).cost

        low, high = tolerance, max(math.hypot(self._error, np.nan_to_num(self._biases[1])), tolerance)
        while high > 1.05 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if cost(middle) > budget else (low, middle)
        if not room:
            return low, self._best(low, 0)
        # A level that the time does not let it sample would only add noise.
        best = self._best(high, room)
        return (
            (high, best)
            if best and best.added and best.cost <= budget
            else self._within(budget, tolerance, 0)
        )

    def _best(self, tolerance: float, room: int) -> _Option | None:
        """Return the cheapest option that adds at most ``room`` levels, if there is any."""
        limit, remainder = tolerance * (MOST_BIAS if room else LAST_RESORT), self._remainder
        ratios = self._bias.ratio ** np.arange(1, room + 1)
        options: list[_Option] = []
        for factor, bias in self._biases.items():
            if options and (factor - 1) * (self._counts * self._costs)[self._vague].sum() > min(options).cost:
                break  # Those samples alone cost more than an option that is known.
            if bias <= limit:
                options.append(self._option(tolerance, bias, factor=factor))
            # A finer level has less variance but also fewer samples, so the noise in the bias stays.
            later = bias - self._clear_bias * (1 - ratios)
            if remainder:
                left = remainder.at_best + (remainder.systematic - remainder.at_best) / math.sqrt(factor)
                later = np.minimum(later, left * ratios)
                if left <= max(limit, MOST_LEFT * tolerance):
                    options.append(self._option(tolerance, left, factor=factor, remainder=remainder))
            for k in np.flatnonzero(later <= limit)[:2].tolist():  # Just enough levels, or one more.
                options.append(self._option(tolerance, later[k], added=k + 1, factor=factor))
        return min(options, default=None)

    def _option(
        self,
        tolerance: float,
        bias: float,
        *,
        added: int = 0,
        factor: float = 1,
        remainder: Remainder | None = None,
    ) -> _Option:
        """Price the counts that this bias allows, with ``factor`` times the vague levels' samples."""
        left = SHARE * (1 - (bias / tolerance) ** 2)
        share = min(left, MOST_VARIANCE)
        error = tolerance * math.sqrt(share) / self._widening
        variances = np.array([level.variance(error) for level in self._levels])
        least = self._least.copy()
        least[self._vague] = np.maximum(least, factor * self._counts)[self._vague]
        if remainder:
            # Its sampling error counts as bias, so it shares what the systematic error leaves.
            variances[-3:] *= 1 + share / left * SHARE * remainder.weights / self._widening**2
            least[-3:] = np.maximum(least[-3:], remainder.least_samples())
        steps, first = np.arange(1, added + 1), np.full(added, self._first)
        # New levels need the same precision as the last ones.
        later = np.maximum(first, (factor > 1) * least[-1] * (self._fall / self._growth) ** (steps / 2))
        variances = np.r_[variances, variances[-1] * self._fall**steps]
        costs = np.r_[self._costs, self._costs[-1] * self._growth**steps]
        with np.errstate(over="ignore"):
            shares = np.minimum((np.sqrt(variances) / error) ** 2, 1e100)
        counts = _allocate(shares, costs, np.r_[least, later])
        building = self._new_level * (self._growth ** (steps - 1)).sum()
        cost = (counts - np.r_[self._counts, first]) @ costs + building
        return _Option(float(cost), added, counts[: len(self._levels)].tolist(), factor > 1)

    def _require_affordable(self, needed: Sequence[float], tolerance: float) -> None:
        """Raise if these counts exceed ``max_samples``, even if the estimate is larger than it seems."""
        loosest = self._goal.tolerance(abs(self._size) + 3 * self._error)
        least = sum(needed) * (tolerance / loosest) ** 2
        if least > max(self._goal.max_samples, self._least.sum()):
            raise ValueError(
                f"A root-mean-square error of {loosest:.3g} needs about {least:.1e} samples, more than "
                f"max_samples={self._goal.max_samples:.3g}. Ask for a looser tolerance, or raise max_samples."
            )

    def _rounded(self, needed: Sequence[float] | Array) -> list[int]:
        return [
            self._scheme.balanced(math.ceil(min(count, 2.0**61))) if count > level.samples else level.samples
            for count, level in zip(needed, self._levels, strict=True)
        ]


def _allocate(variances: Array, costs: Array, least: Array) -> Array:
    """Return the cheapest counts N, none below ``least``, for which Σ V/N ≤ 1. They go as √(V/C)."""
    free = variances > 0
    while free.any() and (variances / least).sum() > 1:
        budget = 1 - (variances / least)[~free].sum()
        counts = np.sqrt(variances / costs) * np.sqrt(variances * costs)[free].sum() / budget
        if (counts >= least)[free].all():
            return np.where(free, counts, least)
        free &= counts >= least
    return least


def next_stage(counts: Sequence[int], targets: Sequence[int], setting: Setting, growth: float) -> list[int]:
    """Scale ``targets`` back to ``growth`` times the cost so far.

    Early variances are rough, so the plan is made again at each stage. This also keeps the levels in
    proportion whenever the run is stopped.
    """
    if len(targets) > len(counts):
        return list(targets)
    spent, planned = (
        sum(n * cost for n, cost in zip(each, setting.costs, strict=True)) for each in (counts, targets)
    )
    scaled = (math.ceil(min(growth * spent / planned, 1) * target) for target in targets)
    return [
        setting.scheme.balanced(new) if new > old else old for new, old in zip(scaled, counts, strict=True)
    ]
