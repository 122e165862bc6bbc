"""One call of ``estimate`` or ``run``, from its first sample to its result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..sampling.checkpoint.storage import Storage
from ..sampling.errors import MLMCWarning
from ..sampling.evaluation.hierarchy import Hierarchy
from ..sampling.evaluation.rounds import Rounds
from ..sampling.evaluation.samples import Samples
from ..sampling.parallel.team import Team
from ..sampling.records.tally import Name
from .arguments import cost_of
from .report import convergence as shortfall
from .report.named import NamedResult
from .report.progress import Progress
from .report.result import MLMCResult
from .report.sampled import Findings, has_converged, label_of
from .report.target import Part, TargetRow, parts_of
from .statistics import diagnostics
from .statistics.goal import Goal, Request
from .statistics.mean import Assessment
from .statistics.planner import Setting, next_stage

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
        self._rounds = Rounds(samples, hierarchy, team, deadline, self._save_if_due, self._report)
        self._request: Request | None = None
        self._plan: list[int] = []
        self._parts: list[Part] = []  # What the tolerances are for, as last assessed.

    def run(self, counts: list[int]) -> MLMCResult:
        """Take ``counts`` samples."""
        self._samples.goal, self._plan = "run", counts
        # Under a time budget, the levels grow in proportion, so that whenever it ends there is an estimate.
        halvings = range(0 if math.isinf(self._deadline) else max(counts).bit_length(), -1, -1)
        finished = all(self._sample_up_to([max(count >> times, 1) for count in counts]) for times in halvings)
        return self._result(min(len(counts), len(self._samples.tallies)), finished)

    def recompute(self, _: None) -> MLMCResult:
        """Take the samples again whose values were not kept."""
        if not self._samples.tallies:
            raise ValueError("There are no samples to compute again. Give MLMC the checkpoint that has them.")
        self._plan = [tally.count for tally in self._samples.tallies]
        return self._result(len(self._plan), self._rounds.recompute())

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
        while finished := self._sample_up_to(stage):
            found = self._assess(len(stage))
            self._parts = self._target(self._means(found, True))[1] if request.target else _parts(found)
            first = next(iter(found.values()))
            counts = [level.samples for level in first.levels]
            self._plan = self._next_plan(counts, self._budget(first.setting))
            if self._plan == counts:
                break
            stage = next_stage(counts, self._plan, first.setting, growth)
        return self._result(len(samples.tallies), finished)

    def _budget(self, setting: Setting) -> float:
        """Return the time that is left on all ranks together, in the unit of the costs."""
        pairs = list(zip(self._samples.tallies, setting.costs, strict=True))
        seconds = sum(tally.count * tally.seconds_per_sample for tally, _ in pairs)
        left = max(self._deadline - self._team.clock(), 0) * self._team.everyone.size
        return self._team.broadcast(left * sum(tally.count * cost for tally, cost in pairs) / seconds)

    def _next_plan(self, counts: list[int], budget: float) -> list[int]:
        """Return counts that serve every tolerance. If any needs a new level, that is added first."""
        parts = [
            (part, goal) for part in self._parts if (goal := self._goal(part.name)) and goal.rmse < math.inf
        ]
        if all(part.aim.unseen for part, _ in parts) and self._doubts(len(counts)):
            return counts  # A field misses the samples, so the unseen event may never happen.
        plans = []
        for part, goal in parts:
            try:
                plans.append(part.aim.plan(goal, budget))
            except ValueError as error:
                raise ValueError(shortfall.about([part.label], str(error))) from None
        longest = max(plans, key=len)
        return longest if len(longest) > len(counts) else [max(column) for column in zip(*plans, strict=True)]

    def _goal(self, name: Any) -> Goal | None:
        return self._request.goal_of(name) if self._request else None

    def _tolerance(self, part: Part) -> float:
        return goal.tolerance(part.aim.size) if (goal := self._goal(part.name)) else math.inf

    def _sample_up_to(self, targets: Sequence[int]) -> bool:
        if self._cost is not None:  # A mistake in cost= should show before any sample is taken.
            self._costs(len(targets))
        return self._rounds.sample_up_to(list(map(self._scheme.whole, targets)))

    def _save_if_due(self) -> None:
        if self._storage:
            self._storage.save_if_due(self._samples, self._hierarchy, self._team)

    def _costs(self, count: int) -> list[float]:
        if self._cost is None:
            return [tally.seconds_per_sample for tally in self._samples.tallies[:count]]
        with self._team.together():
            return [cost_of(self._cost, level) for level in range(count)]

    def _assess(self, count: int) -> dict[Name, Assessment]:
        """Return the errors of each quantity's mean on the first ``count`` levels."""
        hierarchy, costs = self._hierarchy, self._team.broadcast(self._costs(count))
        # With cost= the plan must be reproducible, so it uses no measured time.
        building = hierarchy.seconds[count - 1] if self._cost is None else BUILDING * costs[-1]
        changes = [hierarchy.changes[level] for level in range(1, count)]
        setting = Setting(self._scheme, costs, changes, building, hierarchy.max_level)
        return {
            name: Assessment(
                self._samples.of(name, count),
                hierarchy.quantities(name, count),
                setting,
                self._goal(name),
                self._team,
            )
            for name in hierarchy.source.outputs.names
        }

    def _means(
        self, found: dict[Name, Assessment], finished: bool, doubts: Sequence[tuple[str, str]] = ()
    ) -> MLMCResult:
        """Return the result without a target. Each doubt has the label of what it is about, or none."""
        results: dict[Any, MLMCResult] = {}
        for name, assessment in found.items():
            count, label = len(assessment.levels), label_of(name)
            tallies, quantities = self._samples.of(name, count), self._hierarchy.quantities(name, count)
            goal = self._goal(name)
            if self._request and self._request.target:
                goal = replace(self._request.goal, rmse=math.inf)
            findings = Findings(assessment, goal, finished, label)
            if not quantities[0].distributed:
                kept = [level[name] for level in self._samples.kept[:count]]
                findings = replace(findings, shape=quantities[0].shape, tallies=tallies, kept=kept)
            own = [text for about, text in doubts if about in ("", label)]
            fields = findings.summary(tallies, quantities)
            results[name] = MLMCResult(**fields, warnings=own, seed=self._hierarchy.source.seed)
        whole = results[None] if None in results else NamedResult.of(results, [])
        return replace(whole, warnings=shortfall.worded(doubts))

    def _target(self, result: MLMCResult) -> tuple[Any, list[Part]]:
        """Return what the target gives for this result, and its parts."""
        assert self._request and self._request.target
        self._team.task = lambda: "The target failed."
        with self._team.together(), warnings.catch_warnings(action="ignore", category=MLMCWarning):
            value = self._request.target(result)
            parts = parts_of(value)
            self._request.check_names(dict.fromkeys(part.name for part in parts))
        return value, self._team.broadcast(parts)

    def _doubts(self, count: int) -> list[str]:
        """Return what the source sees amiss on the first rank, which has sampled every level."""
        with self._team.together():
            doubts = self._hierarchy.source.doubts(count) if self._team.everyone.rank == 0 else []
        return self._team.broadcast(doubts)

    def _report(self, level: int) -> None:
        if not self._shows_progress:
            return
        error, tolerance, left = math.nan, 0.0, 0.0
        if tallies := self._samples.tallies[: len(self._plan)]:
            # A target is too slow to evaluate after every round, so its last errors are shown.
            parts = (
                self._parts if self._request and self._request.target else _parts(self._assess(len(tallies)))
            )
            states = [
                (
                    math.hypot(part.aim.error, 0 if math.isnan(part.aim.bias) else part.aim.bias),
                    self._tolerance(part),
                )
                for part in parts
            ]
            error, tolerance = max(
                states, key=lambda pair: pair[0] / (pair[1] or math.inf), default=(error, 0.0)
            )
            pairs = zip(tallies, self._plan, strict=False)
            work = sum(max(target - tally.count, 0) * tally.seconds_per_sample for tally, target in pairs)
            left = work / self._team.everyone.size
        self._progress.show(level, error, tolerance, min(left, max(self._deadline - self._team.clock(), 0)))

    def _result(self, count: int, finished: bool) -> MLMCResult:
        found, target = self._assess(count), None
        self._parts = _parts(found)
        if self._request and self._request.target:
            target, self._parts = self._target(self._means(found, finished))
        self._report(count - 1)
        counts, doubts, rows = [tally.count for tally in self._samples.tallies[:count]], [], []
        for part in self._parts:
            goal = self._goal(part.name)
            met = has_converged(part.aim, goal, finished)
            rows.append(TargetRow.of(part, self._tolerance(part), met))
            if text := shortfall.of(part.aim, goal, counts, None if finished or met else self._plan):
                doubts.append((part.label, text))
        constant = self._hierarchy.source.if_constant
        for name, assessment in found.items():
            others = [each.levels for other, each in found.items() if other != name]
            texts = diagnostics.doubts(assessment.levels, constant, others, allowed_for=bool(self._request))
            doubts += [(label_of(name), text) for text in texts]
        result = self._means(found, finished, doubts + [("", text) for text in self._doubts(count)])
        if target is None:
            return result
        return replace(
            result,
            converged=all(row.converged for row in rows),
            tolerance=rows[0].tolerance if len(rows) == 1 else None,
            target=target,
            _target_rows=rows,
        )


def _parts(found: dict[Name, Assessment]) -> list[Part]:
    return [Part(name, label_of(name), assessment) for name, assessment in found.items()]
