"""One call of ``estimate`` or ``run``, from the levels' sums to its result."""

import math
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..sampling.errors import MLMCWarning
from ..sampling.records.inference import WEIGHT, Inference
from ..sampling.records.kept import Kept
from ..sampling.records.quantity import Quantity
from ..sampling.records.tally import Name, Tally
from ..sampling.session import Session
from .arguments import Cost
from .job import Assessment, Job, NamedStatistic
from .report.convergence import all_failed_warnings, convergence_warning, merged
from .report.estimate import Estimate
from .report.named import NamedResult
from .report.posterior import Weighting, misfit_warnings
from .report.result import LazyResult, MLMCResult
from .report.sampled import SampledQuantity, label_of
from .report.text import TargetRow
from .statistics import diagnostics
from .statistics.influence import WeightedLevel
from .statistics.mean import MeanStatistic, Statistic
from .statistics.planner import Setting
from .statistics.weights import failure_warnings, weight_warnings

T = TypeVar("T")


class ResultJob(Job[MLMCResult]):
    """Its statistics are the means of the quantities, or those that a target asks for."""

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
                fine, below = (source.quantities[k][name] for k in both)
                quantities = [fine, fine.coarse or below]
                own[number] = level.posterior(own[number], self._samples.kept[number][name], quantities)
        mean = MeanStatistic(evidence, [Quantity(())] * count, setting, self._goal(WEIGHT), self._ranks)
        return tallies, Weighting(inference, mean, kept)

    def _assess(self, count: int, finished: bool = True) -> Assessment:
        hierarchy, setting = self._hierarchy, self._setting(count)
        if inference := hierarchy.source.inference(count):
            setting = setting._replace(altered=inference.altered, is_trusted=inference.is_trusted)
        tallies, weighting = self._tallies(setting, inference)
        means = {}
        for name, own in tallies.items():
            quantities = hierarchy.quantities(name, count)
            means[name] = MeanStatistic(own, quantities, setting, self._goal(name), self._ranks)
        statistics = [NamedStatistic(name, label_of(name), means[name]) for name in means]
        assessment = Assessment(means, tallies, weighting, statistics)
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

    def _view(self, name: Name, assessment: Assessment, finished: bool) -> LazyResult:
        mean, tallies, weighting = assessment.means[name], assessment.tallies[name], assessment.weighting
        count, goal = len(mean.levels), self._goal(name)
        quantities = self._hierarchy.quantities(name, count)
        if self._request and self._request.target:  # The tolerances are not for this mean.
            goal = replace(self._request.goal, rmse=math.inf)
        has_levels = not self._hierarchy.source.is_sampler
        sampled = SampledQuantity(
            mean, goal, finished, label_of(name), weighting=weighting, has_levels=has_levels
        )
        if not quantities[0].distributed:
            kept = self._kept(name, count)
            if weighting:
                kept = list(map(Kept.within, kept, weighting.kept))
            sampled = replace(sampled, shape=quantities[0].shape, tallies=tallies, kept=kept)
        view = LazyResult(sampled, tallies, quantities, self._hierarchy.source.seed)
        if quantities[0].distributed and self._ranks.comm.size > 1:
            _ = view.moments  # This is collective, and a target may read them on one rank only.
        return view

    def _report(self, assessment: Assessment, finished: bool) -> MLMCResult:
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
            unfinished = None if finished or met else self._plan
            if text := convergence_warning(statistic, goal, counts, unfinished, self._rare_event_advice):
                labelled.append((named.label, text))
        advice, adaptive = self._hierarchy.source.advice_if_constant, bool(self._request)
        for name, mean in means.items():
            if mean.is_infinite:  # The diagnostics are of other values.
                continue
            others = [each.levels for each in means.values() if each is not mean]
            texts = diagnostics.reasons_to_warn(mean.levels, others, advice, weights, adaptive=adaptive)
            labelled += [(label_of(name), text) for text in texts]
        labelled += [("", text) for text in self._model_warnings(len(counts))]
        failures = [level.failures for level in next(iter(means.values())).levels]
        labelled += [("", text) for text in all_failed_warnings(counts, failures)]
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


def work(
    session: Session,
    task: Callable[[ResultJob, T], MLMCResult],
    request: T,
    seconds: float,
    cost: Cost | None,
    progress: bool | None,
) -> MLMCResult:
    """Return the result of one call, with all its warnings. It does not issue those."""
    session.turn_to(session)
    with ResultJob.on(session, request, seconds, cost, progress) as job:
        result = task(job, request)
    for name in session.hierarchy.source.outputs.names:
        part = result if name is None else result[name]
        for text in session.warnings(name, part.std_error):
            for each in part, result:
                if text not in each.warnings:
                    each.warnings.append(text)
    if session.ensemble is not None:  # It frees the communicator of the result's Functions when it goes.
        weakref.finalize(result, id, session.ensemble)
    return result


def _statistics_of(value: object) -> list[NamedStatistic]:
    """Take apart what a target returned: an estimate, a result, or a list or dict of those."""
    named = value.items() if isinstance(value, Mapping | NamedResult) else [(None, value)]
    if not (found := [NamedStatistic(name, *pair) for name, each in named for pair in _labelled(each)]):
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
