"""One call of ``estimate`` or ``run``, from its first sample to its result."""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..sampling.errors import MLMCWarning
from ..sampling.evaluation.samples import Rounds
from ..sampling.parallel.ranks import JobRanks
from ..sampling.records.inference import WEIGHT, Inference
from ..sampling.records.kept import Kept
from ..sampling.records.quantity import Quantity
from ..sampling.records.tally import Name, Tally
from ..sampling.session import Session
from .arguments import Cost, cost_of
from .report.convergence import convergence_warning, merged, with_labels
from .report.estimate import Estimate
from .report.named import NamedResult
from .report.posterior import Weighting, misfit_warnings
from .report.progress import Progress
from .report.result import LazyResult, MLMCResult
from .report.sampled import SampledQuantity, label_of
from .report.text import TargetRow
from .statistics import diagnostics
from .statistics.goal import Goal, Request
from .statistics.influence import WeightedLevel
from .statistics.mean import MeanStatistic, Statistic
from .statistics.planner import Setting, next_stage
from .statistics.weights import LevelWeights, failure_warnings, level_weights, needed_counts, weight_warnings

#: If the user gives the costs, building a level is taken to cost as much as this many of its samples.
BUILD_COST = 100


class _NamedStatistic(NamedTuple):
    """One of the statistics that a job works on."""

    name: Hashable  #: Its key in a dict of tolerances.
    label: str  #: What warnings and tables call it.
    statistic: Statistic


class _Assessment(NamedTuple):
    """What the samples so far say."""

    means: dict[Name, MeanStatistic]
    tallies: dict[Name, list[Tally]]  #: Those of the means. Weighted ones have been made ordinary.
    weighting: Weighting | None
    statistics: list[_NamedStatistic]  #: What the tolerances are for: the means, or those of the target.
    target: object = None  #: What the target returned.
    views: dict[Name, LazyResult] | None = None  #: What the target was given.


class Job:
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
        self._request: Request | None = None
        self._plan: list[int] = []
        self._target_statistics: list[_NamedStatistic] = []  # As last evaluated.

    def run(self, counts: list[int]) -> MLMCResult:
        """Take ``counts`` samples."""
        self._samples.goal, self._plan = "run", counts
        # Under a time budget, the levels grow in proportion, so that whenever it ends there is an estimate.
        halvings = range(0 if math.isinf(self._deadline) else max(counts).bit_length(), -1, -1)
        finished = all(self._sample_up_to([max(count >> times, 1) for count in counts]) for times in halvings)
        count = min(len(counts), len(self._samples.tallies))
        return self._report(self._assess(count if finished else self._usable(count)), finished)

    def recompute(self, _: None) -> MLMCResult:
        """Take the samples again whose values were not kept."""
        if not self._samples.tallies:
            raise ValueError("There are no samples to compute again. Give MLMC the checkpoint that has them.")
        self._plan = [tally.count for tally in self._samples.tallies]
        finished = self._rounds.recompute()
        return self._report(self._assess(len(self._plan)), finished)

    def estimate(self, request: Request) -> MLMCResult:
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
                if math.inf in (needed := needed_counts(weights, goal)):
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

    def _budget(self, setting: Setting) -> float:
        """Return the time that is left on all ranks together, in the unit of the costs."""
        pairs = list(zip(self._samples.tallies, setting.costs, strict=True))
        seconds = sum(tally.count * tally.seconds_per_sample for tally, _ in pairs)
        left = max(self._deadline - self._ranks.clock(), 0) * self._ranks.global_comm.size
        return self._ranks.broadcast(left * sum(tally.count * cost for tally, cost in pairs) / seconds)

    def _next_plan(self, statistics: list[_NamedStatistic], counts: list[int], budget: float) -> list[int]:
        """Return counts that serve every tolerance. If any needs a new level, that is added first."""
        goals = [(each, goal) for each in statistics if (goal := self._goal(each.name))]
        goals = [(each, goal) for each, goal in goals if goal.rmse < math.inf]
        if all(each.statistic.unseen for each, _ in goals) and self._model_warnings(len(counts)):
            return counts  # The model does not follow its noise, so the unseen event may never happen.
        plans = []
        for each, goal in goals:
            try:
                plans.append(each.statistic.plan(goal, budget))
            except ValueError as error:
                raise ValueError(with_labels([each.label], str(error))) from None
        longest = max(plans, key=len)
        return longest if len(longest) > len(counts) else [max(column) for column in zip(*plans, strict=True)]

    def _goal(self, name: Hashable) -> Goal | None:
        return self._request.goal_of(name) if self._request else None

    def _tolerance(self, named: _NamedStatistic) -> float:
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

    def _tallies(
        self, setting: Setting, inference: Inference | None
    ) -> tuple[dict[Name, list[Tally]], Weighting | None]:
        """Return each quantity's tallies, which are those of the posterior if there are weights."""
        source, count = self._hierarchy.source, len(setting.costs)
        tallies = {name: self._samples.of(name, count) for name in source.outputs.names}
        if inference is None:
            return tallies, None
        kept, evidence = self._kept(WEIGHT, count), []
        for number, tally in enumerate(self._samples.of(WEIGHT, count)):
            level = WeightedLevel(tally, kept[number], self._scheme, setting.weights[number].kurtosis)
            both = number, max(number - 1, 0)
            evidence.append(level.log_evidence([inference.log_scales[k] for k in both]))
            for name, own in tallies.items():
                quantities = [source.quantities[k][name] for k in both]
                own[number] = level.posterior(own[number], self._samples.kept[number][name], quantities)
        mean = MeanStatistic(evidence, [Quantity(())] * count, setting, self._goal(WEIGHT), self._ranks)
        return tallies, Weighting(inference, mean, kept)

    def _assess(self, count: int, finished: bool = True) -> _Assessment:
        """Return the statistics of the first ``count`` levels."""
        hierarchy, costs = self._hierarchy, self._ranks.broadcast(self._costs(count))
        # With cost= the plan must be reproducible, so it uses no measured time.
        building = hierarchy.seconds[count - 1] if self._cost is None else BUILD_COST * costs[-1]
        changes = [hierarchy.changes[level] for level in range(1, count)]
        setting = Setting(self._scheme, costs, changes, building, hierarchy.max_level, self._weights(count))
        if inference := hierarchy.source.inference(count):
            setting = setting._replace(altered=inference.altered)
        tallies, weighting = self._tallies(setting, inference)
        means = {}
        for name, own in tallies.items():
            quantities = hierarchy.quantities(name, count)
            means[name] = MeanStatistic(own, quantities, setting, self._goal(name), self._ranks)
        statistics = [_NamedStatistic(name, label_of(name), means[name]) for name in means]
        assessment = _Assessment(means, tallies, weighting, statistics)
        # If all weights of a level are zero, there is no distribution that a target could ask about.
        if not (self._request and self._request.target and all(map(setting.share, range(count)))):
            return assessment

        views = {name: self._view(name, assessment, finished) for name in means}
        self._ranks.failure_message = lambda: "The target failed."
        with self._ranks.together(), warnings.catch_warnings(action="ignore", category=MLMCWarning):
            target = self._request.target(views[None] if None in views else NamedResult(views))
            statistics = _statistics_of(target)
            self._request.check_names(dict.fromkeys(each.name for each in statistics))
        self._target_statistics = self._ranks.broadcast(statistics)
        return assessment._replace(statistics=self._target_statistics, target=target, views=views)

    def _view(self, name: Name, assessment: _Assessment, finished: bool) -> LazyResult:
        mean, tallies, weighting = assessment.means[name], assessment.tallies[name], assessment.weighting
        count, goal = len(mean.levels), self._goal(name)
        quantities = self._hierarchy.quantities(name, count)
        if self._request and self._request.target:  # The tolerances are not for this mean.
            goal = replace(self._request.goal, rmse=math.inf)
        sampled = SampledQuantity(mean, goal, finished, label_of(name), weighting=weighting)
        if not quantities[0].distributed:
            kept = self._kept(name, count)
            if weighting:
                kept = list(map(Kept.within, kept, weighting.kept))
            sampled = replace(sampled, shape=quantities[0].shape, tallies=tallies, kept=kept)
        view = LazyResult(sampled, tallies, quantities, self._hierarchy.source.seed)
        if quantities[0].distributed and self._ranks.comm.size > 1:
            _ = view.moments  # This is collective, and a target may read them on one rank only.
        return view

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

    def _report(self, assessment: _Assessment, finished: bool) -> MLMCResult:
        """Build the result of the call, with its warnings."""
        means = assessment.means
        counts = [level.samples for level in next(iter(means.values())).levels]
        self._show_progress(len(counts) - 1)
        rows = []
        labelled: list[tuple[str, str]] = []  # Each warning has the label of what it is about, or "".
        weights = next(iter(means.values())).setting.weights
        degenerate = weight_warnings(weights, self._request.goal if self._request else None)
        labelled += [("", text) for text in degenerate]
        for named in assessment.statistics:
            statistic, goal, tolerance = named.statistic, self._goal(named.name), self._tolerance(named)
            met, errors = statistic.has_converged(goal, finished), statistic.reported_errors
            given = tolerance if tolerance < math.inf else None
            rows.append(TargetRow(named.label, statistic.value, *errors, math.hypot(*errors), given, met))
            if degenerate and finished:  # That is the reason, and the errors mean little.
                continue
            if text := convergence_warning(statistic, goal, counts, None if finished or met else self._plan):
                labelled.append((named.label, text))
        advice, adaptive = self._hierarchy.source.advice_if_constant, bool(self._request)
        for name, mean in means.items():
            others = [each.levels for each in means.values() if each is not mean]
            texts = diagnostics.reasons_to_warn(mean.levels, others, advice, weights, adaptive=adaptive)
            labelled += [(label_of(name), text) for text in texts]
        labelled += [("", text) for text in self._model_warnings(len(counts))]
        views = assessment.views or {name: self._view(name, assessment, finished) for name in means}
        if assessment.weighting:
            inference = assessment.weighting.inference
            labelled += [("", text) for text in failure_warnings(weights, inference.cause_of_zeros)]
            misfits = misfit_warnings(inference, views)
            labelled += [(label_of(name), text) for name, text in misfits.items()]

        overall: dict[str, object] = {"warnings": merged(labelled)}
        if assessment.target is not None:
            overall["converged"] = all(row.converged for row in rows)
            overall["tolerance"] = rows[0].tolerance if len(rows) == 1 else None
            overall |= {"target": assessment.target, "_target_rows": rows}
        if None in views:
            return views[None].completed(**overall)
        parts = {
            name: view.completed(warnings=[text for label, text in labelled if label in ("", label_of(name))])
            for name, view in views.items()
        }
        return NamedResult(parts, **overall)


def _statistics_of(value: object) -> list[_NamedStatistic]:
    """Take apart what a target returned: an estimate, a result, or a list or dict of those."""
    named = value.items() if isinstance(value, Mapping | NamedResult) else [(None, value)]
    if not (found := [_NamedStatistic(name, *pair) for name, each in named for pair in _labelled(each)]):
        raise ValueError(
            f"The target returned {value!r:.200}, which holds no estimate. "
            "Return at least one, such as result.quantile(0.95)."
        )
    return found


def _labelled(value: object) -> Iterator[tuple[str, Statistic]]:
    if isinstance(value, Estimate) and value._statistics is not None:
        yield from zip(map(str, np.ravel(value.label)), value._statistics.flat, strict=True)
    elif isinstance(value, MLMCResult) and value._sampled:
        yield f"{value._sampled.label}.mean".lstrip("."), value._sampled.mean
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _labelled(each)
    else:
        raise TypeError(
            f"The target returned {value!r:.200}, which has no error to reduce. Return an estimate such as "
            "result.quantile(0.95) itself and not its value, a result such as result[name] for its mean, "
            "or a list or dict of those."
        )
