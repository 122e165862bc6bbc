"""One call of the estimator: taking samples in stages, each planned from the statistics so far."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..sampling.evaluation.samples import Rounds
from ..sampling.parallel.ranks import JobRanks
from ..sampling.records.inference import WEIGHT
from ..sampling.records.kept import Kept
from ..sampling.records.tally import Name, Tally
from ..sampling.session import Session
from .arguments import Cost, cost_of
from .report.convergence import RARE_EVENTS, with_labels
from .report.posterior import Weighting
from .report.progress import Progress
from .report.result import LazyResult
from .statistics.goal import Goal, Request
from .statistics.mean import MeanStatistic, Statistic
from .statistics.planner import Setting, next_stage
from .statistics.weights import LevelWeights, level_weights, needed_counts

R = TypeVar("R")

#: If the user gives the costs, building a level is taken to cost as much as this many of its samples.
BUILD_COST = 100


class NamedStatistic(NamedTuple):
    """One of the statistics that a job works on."""

    name: Hashable  #: Its key in a dict of tolerances.
    label: str  #: What warnings and tables call it.
    statistic: Statistic


class Assessment(NamedTuple):
    """What the samples so far say."""

    means: dict[Name, MeanStatistic]
    tallies: dict[Name, list[Tally]]  #: Those of the means. Weighted ones have been made ordinary.
    weighting: Weighting | None
    statistics: list[NamedStatistic]  #: What the tolerances are for: the means, or those of the target.
    target: object = None  #: What the target returned.
    views: dict[Name, LazyResult] | None = None  #: What the target was given.


class Job(ABC, Generic[R]):
    """Takes samples until a request is met. It plans each stage from statistics, and reports at the end.

    Every decision rests on numbers that the first rank has broadcast, so all ranks decide alike.
    """

    def __init__(
        self, session: Session, ranks: JobRanks, cost: Cost | None, progress: Progress, deadline: float
    ) -> None:
        self._hierarchy, self._samples = session.hierarchy, session.samples
        self._ranks, self._cost, self._scheme = ranks, cost, session.hierarchy.source.scheme
        self._progress, self._deadline = progress, deadline
        self._shows_progress = ranks.broadcast(progress.active)
        save = partial(session.save, ranks, if_due=True)
        self._rounds = Rounds(self._samples, self._hierarchy, ranks, deadline, save, self._show_progress)
        self._rare_event_advice = "" if self._hierarchy.source.is_sampler else RARE_EVENTS
        self._request: Request | None = None
        self._plan: list[int] = []
        self._target_statistics: list[NamedStatistic] = []  # As last evaluated.

    @classmethod
    @contextmanager
    def on(
        cls, session: Session, request: object, seconds: float, cost: Cost | None, progress: bool | None
    ) -> Iterator[Self]:
        """Yield a job that adds to a session's samples, for at most this time."""
        with ExitStack() as at_end, session.sampling(request, seconds) as (ranks, deadline):
            bar = at_end.enter_context(closing(Progress(progress, ranks.global_comm.rank == 0)))
            yield cls(session, ranks, cost, bar, deadline)

    def estimate(self, request: Request) -> R:
        """Take samples and add levels until the request is met, or nothing more can be done."""
        samples, self._request, goal = self._samples, request, request.goal
        stage = goal.pilot(max(min(goal.max_level + 1, 3), len(samples.tallies)))
        if samples.goal == (text := request.name()) and len(samples.targets) >= len(stage):
            stage = samples.targets  # So that an interrupted run makes the decisions it would have made.
        samples.goal, self._plan = text, stage
        if not request.target and dict in map(type, (request.rmse, request.rtol)):
            self._sample_up_to([1])  # A mistake in a name should show at once.
            request.check_names(self._hierarchy.source.outputs.names)
        # Under a time budget, stages are shorter, so that the counts are near their optimum when it ends.
        # With Sobol' points too, since the variance falls faster than the plan assumes.
        growth = 1.5 if math.isfinite(self._deadline) else 2 if self._scheme.replicates else 4
        while self._sample_up_to(stage):
            if weights := self._weights(len(stage)):  # No error means anything until these suffice.
                if math.inf in (needed := self._needed_counts(weights, goal)):
                    return self._report(self._assess(len(stage)), finished=True)
                if needed != [each.samples for each in weights]:
                    stage = self._plan = [
                        self._scheme.balanced(int(n)) if n > each.samples else each.samples
                        for n, each in zip(needed, weights, strict=True)
                    ]
                    continue
            assessment = self._assess(len(stage))
            first = next(iter(assessment.means.values()))
            counts = [level.samples for level in first.levels]
            self._plan = self._next_plan(assessment.statistics, counts, self._budget(first.setting))
            if self._plan == counts:
                return self._report(assessment, finished=True)
            stage = next_stage(counts, self._plan, first.setting, growth)
        return self._report(self._assess(self._usable(len(samples.tallies)), finished=False), finished=False)

    @abstractmethod
    def _assess(self, count: int, finished: bool = True) -> Assessment:
        """Return the statistics of the first ``count`` levels."""

    @abstractmethod
    def _report(self, assessment: Assessment, finished: bool) -> R:
        """Build the result of the call, with its warnings."""

    def _needed_counts(self, weights: list[LevelWeights], goal: Goal) -> list[float]:
        return needed_counts(weights, goal)

    def _setting(self, count: int) -> Setting:
        hierarchy, costs = self._hierarchy, self._ranks.broadcast(self._costs(count))
        # With cost= the plan must be reproducible, so it uses no measured time.
        building = hierarchy.seconds[count - 1] if self._cost is None else BUILD_COST * costs[-1]
        changes = [hierarchy.changes[level] for level in range(1, count)]
        return Setting(self._scheme, costs, changes, building, hierarchy.max_level, self._weights(count))

    def _budget(self, setting: Setting) -> float:
        """Return the time that is left on all ranks together, in the unit of the costs."""
        pairs = list(zip(self._samples.tallies, setting.costs, strict=True))
        seconds = sum(tally.count * tally.seconds_per_sample for tally, _ in pairs)
        left = max(self._deadline - self._ranks.clock(), 0) * self._ranks.global_comm.size
        return self._ranks.broadcast(left * sum(tally.count * cost for tally, cost in pairs) / seconds)

    def _next_plan(self, statistics: list[NamedStatistic], counts: list[int], budget: float) -> list[int]:
        """Return counts that serve every tolerance. If any needs a new level, that is added first."""
        goals = [(each, goal) for each in statistics if (goal := self._goal(each.name))]
        goals = [
            (each, goal) for each, goal in goals if goal.rmse < math.inf and not each.statistic.is_infinite
        ]
        if not goals and any(each.statistic.is_infinite for each in statistics):
            return counts
        if all(each.statistic.unseen for each, _ in goals) and self._model_warnings(len(counts)):
            return counts  # The model does not follow its noise, so the unseen event may never happen.
        plans = []
        for each, goal in goals:
            try:
                plans.append(each.statistic.plan(goal, budget))
            except ValueError as error:
                advice = self._rare_event_advice * each.statistic.is_probability
                raise ValueError(with_labels([each.label], f"{error}{advice}")) from None
        longest = max(plans, key=len)
        return longest if len(longest) > len(counts) else [max(column) for column in zip(*plans, strict=True)]

    def _goal(self, name: Hashable) -> Goal | None:
        return self._request.goal_of(name) if self._request else None

    def _tolerance(self, named: NamedStatistic) -> float:
        return goal.tolerance(named.statistic.size) if (goal := self._goal(named.name)) else math.inf

    def _sample_up_to(self, targets: Sequence[int]) -> bool:
        if self._cost is not None:  # A mistake in cost= should show before any sample is taken.
            self._costs(len(targets))
        return self._rounds.sample_up_to(list(map(self._scheme.whole, targets)))

    def _costs(self, count: int) -> list[float]:
        if self._cost is None:
            return [tally.seconds_per_sample for tally in self._samples.tallies[:count]]
        with self._ranks.together():
            return [cost_of(self._cost, level) for level in range(count)]

    def _kept(self, name: Name, count: int) -> list[Kept]:
        return [level[name] for level in self._samples.kept[:count]]

    def _weights(self, count: int) -> list[LevelWeights]:
        """Return what the importance weights of the first ``count`` levels show, if there are any."""
        if WEIGHT not in self._samples.tallies[0].by_name:
            return []
        tallies, kept = self._samples.of(WEIGHT, count), self._kept(WEIGHT, count)
        return self._ranks.broadcast(level_weights(tallies, kept, self._scheme))

    def _usable(self, count: int) -> int:
        """Return how many levels to report if time ran out. A new one may have only zero weights."""
        empty = (level for level, each in enumerate(self._weights(count)) if not each.share)
        return max(next(empty, count), 1)

    def _model_warnings(self, count: int) -> list[str]:
        """Return the source's warnings on the first rank, which has sampled every level."""
        with self._ranks.together():
            texts = self._hierarchy.source.warnings(count) if self._ranks.global_comm.rank == 0 else []
        return self._ranks.broadcast(texts)

    def _show_progress(self, level: int) -> None:
        if not self._shows_progress:
            return
        error, tolerance, left = math.nan, 0.0, 0.0
        if tallies := self._samples.tallies[: len(self._plan)]:
            # A target is too slow to evaluate after every round, so its last errors are shown.
            has_target = self._request and self._request.target
            statistics = self._target_statistics if has_target else self._assess(len(tallies)).statistics
            errors = [
                (math.hypot(each.statistic.error, np.nan_to_num(each.statistic.bias)), self._tolerance(each))
                for each in statistics
            ]
            error, tolerance = max(errors, key=lambda x: x[0] / (x[1] or math.inf), default=(error, 0.0))
            pairs = zip(tallies, self._plan, strict=False)
            work = sum(max(target - tally.count, 0) * tally.seconds_per_sample for tally, target in pairs)
            left = work / self._ranks.global_comm.size
        self._progress.show(level, error, tolerance, min(left, max(self._deadline - self._ranks.clock(), 0)))
