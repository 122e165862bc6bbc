"""One call of ``estimate`` or ``run``, from its first sample to its result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .arguments import cost_of
from .checkpoint.storage import Storage
from .evaluation.hierarchy import Hierarchy
from .evaluation.rounds import Samples, sample_up_to
from .parallel.team import Team
from .report.progress import Progress
from .report.result import MLMCResult
from .report.shortfall import Shortfall
from .statistics import allocation, diagnostics
from .statistics.allocation import Goal
from .statistics.bias import Extrapolation
from .statistics.diagnostics import LevelStatistics
from .statistics.remainder import Remainder, inner_products, last_corrections
from .statistics.tally import Array
from .statistics.thrift import Thrift, with_predictions

#: If the user gives the costs, building a level is taken to cost as much as this many of its samples.
BUILDING = 100


class Job:
    """Takes samples until a request is met.

    Every decision rests on numbers that the first rank has broadcast, so all ranks decide alike.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        samples: Samples,
        storage: Storage | None,
        team: Team,
        cost: Any,
        progress: Progress,
        deadline: float,
    ) -> None:
        self._hierarchy, self._samples, self._storage = hierarchy, samples, storage
        self._team, self._cost, self._scheme = team, cost, hierarchy.source.scheme
        self._progress, self._deadline = progress, deadline
        self._shows_progress = team.broadcast(progress.active)
        self._goal: Goal | None = None
        self._plan: list[int] = []

    def run(self, counts: list[int]) -> MLMCResult:
        """Take ``counts`` samples."""
        self._samples.goal, self._plan = "run", counts
        # Under a time budget, the levels grow in proportion, so that whenever it ends there is an estimate.
        halvings = range(0 if math.isinf(self._deadline) else max(counts).bit_length(), -1, -1)
        finished = all(self._sample_up_to([max(count >> times, 1) for count in counts]) for times in halvings)
        return self._result(min(len(counts), len(self._samples.tallies)), finished)

    def estimate(self, goal: Goal) -> MLMCResult:
        """Take samples and add levels until the goal is met, or nothing more can be done."""
        samples, self._goal = self._samples, goal
        stage = goal.pilot(max(min(goal.max_level + 1, 3), len(samples.tallies)))
        if samples.goal == (text := goal.name()) and len(samples.targets) >= len(stage):
            stage = samples.targets  # So that an interrupted run makes the decisions it would have made.
        samples.goal, self._plan = text, stage
        # Under a time budget, stages are shorter, so that the counts are near their optimum when it ends.
        # With Sobol' points too, since the variance falls faster than the plan assumes.
        growth = 1.5 if math.isfinite(self._deadline) else 2 if self._scheme.replicates else 4
        while finished := self._sample_up_to(stage):
            levels, size = self._summary(len(stage))
            if self._unseen_error(len(stage)):
                if self._doubts(len(stage)):
                    break  # The model's fields are stuck, so a search for the event may be in vain.
                self._plan = allocation.plan_for_unseen_event(levels, size, goal)
            elif goal.thrifty:
                thrift = Thrift(levels, size, goal, self._scheme, self._building(levels))
                self._plan = thrift.plan(self._extrapolation(levels), self._remainder(levels))
            else:
                self._plan = allocation.plan(levels, size, goal, self._extrapolation(levels))
            if self._plan == [level.samples for level in levels]:
                break
            stage = allocation.next_stage(levels, self._plan, growth)
            grown = (new > level.samples and self._scheme.balanced(new) for new, level in zip(stage, levels))
            stage = [*map(max, grown, stage), *stage[len(levels) :]]
        return self._result(len(samples.tallies), finished)

    def _sample_up_to(self, targets: Sequence[int]) -> bool:
        if self._cost is not None:  # A mistake in cost= should show before any sample is taken.
            self._costs(len(targets))
        return sample_up_to(
            list(map(self._scheme.whole, targets)),
            self._samples,
            self._hierarchy,
            self._team,
            deadline=self._deadline,
            save=self._save_if_due,
            report=self._report,
        )

    def _save_if_due(self) -> None:
        if self._storage:
            self._storage.save_if_due(self._samples, self._hierarchy, self._team)

    def _costs(self, count: int) -> list[float]:
        if self._cost is None:
            return [tally.seconds_per_sample for tally in self._samples.tallies[:count]]
        with self._team.together():
            return [cost_of(self._cost, level) for level in range(count)]

    def _summary(self, count: int) -> tuple[list[LevelStatistics], float]:
        """Return the statistics of the first ``count`` levels, and the size of their estimate."""
        tallies, quantities = self._samples.tallies[:count], self._hierarchy.quantities(count)
        levels = diagnostics.summarise(tallies, quantities, self._costs(count), self._scheme)
        if self._goal and self._goal.thrifty:
            levels = with_predictions(levels, self._goal)
        size = diagnostics.magnitude(diagnostics.mean_vector(tallies, quantities), quantities[-1])
        return self._team.broadcast((levels, size))

    def _building(self, levels: Sequence[LevelStatistics]) -> float:
        """Return what the finest level cost to build. With the user's costs, no clock may have a say."""
        return self._hierarchy.seconds[len(levels) - 1] if self._cost is None else BUILDING * levels[-1].cost

    def _corrections(self, count: int) -> Array:
        return last_corrections(self._samples.tallies[:count], self._hierarchy.quantities(count))

    def _remainder(self, levels: Sequence[LevelStatistics]) -> Remainder | None:
        """Return the sum of the corrections to come, if it is wanted and samples can make it usable."""
        if not (self._goal and self._goal.extrapolate and self._extrapolation(levels).even_steps):
            return None
        gram = inner_products(self._corrections(len(levels)), self._hierarchy.quantities(len(levels))[-1])
        return Remainder.of(levels, self._team.broadcast(gram))

    def _bias(self, levels: Sequence[LevelStatistics]) -> tuple[float, Remainder | None]:
        """Return the bias, and what to add to the mean for it. A model of a single level has none."""
        if self._hierarchy.max_level == 0 or len(levels) > 1 and self._unseen_error(len(levels)):
            return 0.0, None
        bound, remainder = self._extrapolation(levels).bias(), self._remainder(levels)
        if remainder and remainder.precise and remainder.error < bound:
            return remainder.error, remainder
        return bound, None

    def _doubts(self, count: int) -> list[str]:
        """Return what the source sees amiss on the first rank, which has sampled every level."""
        with self._team.together():
            doubts = self._hierarchy.source.doubts(count) if self._team.everyone.rank == 0 else []
        return self._team.broadcast(doubts)

    def _extrapolation(self, levels: Sequence[LevelStatistics]) -> Extrapolation:
        changes = [self._hierarchy.changes[level] for level in range(1, len(levels))]
        return Extrapolation(levels, changes, self._goal.alpha if self._goal else None)

    def _unseen_error(self, count: int) -> float:
        """Return the error of an indicator whose event has not happened, and zero for any other quantity.

        If its probability is p, N samples miss it with a mean square error of p² exp(-pN) < 1/N².
        """
        tallies = self._samples.tallies[:count]
        return 1 / tallies[0].count if self._team.everywhere(diagnostics.is_unseen_event(tallies)) else 0.0

    def _report(self, level: int) -> None:
        if not self._shows_progress:
            return
        error, tolerance, left = math.nan, 0.0, 0.0
        if tallies := self._samples.tallies[: len(self._plan)]:
            levels, size = self._summary(len(tallies))
            bias, _ = self._bias(levels)
            error = math.hypot(diagnostics.std_error(levels), 0 if math.isnan(bias) else bias)
            tolerance = self._goal.tolerance(size) if self._goal else 0.0
            pairs = zip(tallies, self._plan, strict=False)
            work = sum(max(target - tally.count, 0) * tally.seconds_per_sample for tally, target in pairs)
            left = work / self._team.everyone.size
        self._progress.show(level, error, tolerance, min(left, max(self._deadline - self._team.clock(), 0)))

    def _result(self, count: int, finished: bool) -> MLMCResult:
        self._report(count - 1)
        levels, size = self._summary(count)
        unseen = self._unseen_error(count)
        error, (bias, remainder) = max(diagnostics.std_error(levels), unseen), self._bias(levels)
        tolerance = self._goal.tolerance(size) if self._goal else None
        converged = finished and (tolerance is None or math.hypot(error, bias) <= tolerance * (1 + 1e-9))
        extrapolation, warnings = self._extrapolation(levels), []
        shortfall = Shortfall(error, bias, tolerance, [level.samples for level in levels])
        if not finished:
            warnings.append(shortfall.of_time(self._plan))
        elif not converged:
            warnings.append(shortfall.of_events() if unseen else shortfall.of_levels(extrapolation))
        elif tolerance is None and extrapolation.stalls and not bias <= error:
            warnings.append(extrapolation.advice())
        warnings += diagnostics.doubts(levels, self._hierarchy.source.if_constant)
        warnings += self._doubts(count)
        tallies, quantities = self._samples.tallies[:count], self._hierarchy.quantities(count)
        mean, finest, extrapolated = diagnostics.mean_vector(tallies, quantities), quantities[-1], None
        if remainder:
            added = remainder.factor * self._corrections(count)[-1]
            mean, extrapolated = mean + added, finest.mean_value(added)
        return MLMCResult(
            mean=finest.mean_value(mean),
            variance=finest.variance_value(
                diagnostics.variance_vector(tallies, quantities, self._scheme.group)
            ),
            bias=bias,
            converged=converged,
            tolerance=tolerance,
            levels=levels,
            warnings=warnings,
            seed=self._hierarchy.source.seed,
            _least_error=unseen,
            sampling=self._scheme.sampling,
            extrapolated=extrapolated,
        )
