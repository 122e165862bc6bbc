"""One call of ``probability`` for a rare event.

The levels telescope in the logarithm: log P_L = log P_0 + Σ log(P_l / P_(l−1)). A coarse level may be wrong
by a large factor, and differences would then cancel badly. But the weights of a pair stay nearly
proportional, so their ratio is precise.
"""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..sampling.events.rays import NEGLIGIBLE
from ..sampling.events.source import EventSource
from ..sampling.events.subsets import LEAST
from ..sampling.records.inference import EVIDENCE, WEIGHT
from ..sampling.records.quantity import Quantity
from ..sampling.records.tally import Array, Tally
from .job import Assessment, Job, NamedStatistic
from .report.convergence import all_failed_warnings
from .report.posterior import misfit_warnings
from .report.probability import LevelRow, Probability
from .statistics.goal import Goal, Request
from .statistics.influence import log_ratio_tally
from .statistics.mean import MeanStatistic
from .statistics.planner import MAX_FINAL_BIAS
from .statistics.weights import LevelWeights, needed_counts

#: An event that the levels up to this one never show is taken not to happen.
LAST_TRIED = 2

#: An absolute tolerance counts as at most this fraction of the probability.
LOOSEST = 0.5


class EventJob(Job[Probability]):
    """Its one statistic is the logarithm of the probability."""

    _log_value = 0.0

    @property
    def _source(self) -> EventSource:
        assert isinstance(source := self._hierarchy.source, EventSource)
        return source

    def estimate(self, request: Request) -> Probability:
        source, self._request = self._source, request
        for level in range(min(LAST_TRIED, request.goal.max_level) + 1):
            if level >= len(source.plans):
                self._hierarchy.build(level, self._ranks)
            if source.plans[level].is_seen:
                return super().estimate(request)
        return self._never_seen(request, level)

    def _goal(self, name: Hashable) -> Goal:
        assert self._request
        goal = self._request.goal_of(None)
        absolute = math.exp(min(math.log(goal.rmse) - self._log_value, math.log(LOOSEST))) if goal.rmse else 0
        return replace(goal, rmse=max(goal.rtol, absolute), rtol=0.0)

    def _needed_counts(self, weights: list[LevelWeights], goal: Goal) -> list[float]:
        """The first level that shows the event needs as many samples as level 0 otherwise does."""
        first = next(k for k, plan in enumerate(self._source.plans) if plan.is_seen)
        return [each.samples for each in weights[:first]] + needed_counts(weights[first:], goal)

    def _assess(self, count: int, finished: bool = True) -> Assessment:
        setting, plans = self._setting(count), self._source.plans
        setting = setting._replace(
            altered=self._source.altered(count), is_trusted=not self._source.faults(count)
        )
        scales = [plan.log_scale * plan.is_seen for plan in plans]
        tallies = [self._tally(level, scales) for level in range(count)]
        corrections = [tally.sums["difference"].mean(tally.count) for tally in tallies]
        self._log_value = float(np.nan_to_num(np.sum(corrections)))
        mean = MeanStatistic(tallies, [Quantity(())] * count, setting, self._goal(None), self._ranks)
        return Assessment({None: mean}, {None: tallies}, None, [NamedStatistic(None, "", mean)])

    def _tally(self, level: int, scales: list[float]) -> Tally:
        kept, tally = self._samples.kept[level], self._samples.tallies[level].by_name[WEIGHT]
        rows: list[Array] = [kept[name].rows(tally.done, 0) for name in (WEIGHT, EVIDENCE) if name in kept]
        return log_ratio_tally(tally, rows, [scales[level], scales[level - 1]], self._scheme)

    def _report(self, assessment: Assessment, finished: bool) -> Probability:
        mean, goal, source = assessment.means[None], self._goal(None), self._source
        counts, weights = [level.samples for level in mean.levels], list(mean.setting.weights)
        self._show_progress(len(counts) - 1)
        needed = self._needed_counts(weights, goal)
        poor = [k for k, each in enumerate(weights) if each.is_degenerate or math.isinf(needed[k])]
        own = source.faults(len(counts)) + self._model_warnings(len(counts))
        converged = mean.has_converged(goal, finished) and not poor
        texts = [_degenerate(level, weights[level]) for level in poor[:1] if finished] + own
        if mean.levels[-1].fine_mean < source.plans[len(counts) - 1].log_scale + math.log(100 * NEGLIGIBLE):
            converged = False
            texts.append(
                "The event is far rarer on the finest level than the search expected, so the samples may not "
                "reach all of it. Start from a finer level 0."
            )
        is_too_coarse = len(counts) > goal.max_level and mean.bias > goal.rmse
        if not (finished and (poor and not is_too_coarse or mean.meets(goal.rmse)) or converged):
            texts.insert(0, _shortfall(mean, goal, finished))
        if source.posterior:
            misfits = misfit_warnings(source.posterior.inference(len(counts)), None)
            texts += misfits.values()
        value = min(math.exp(min(mean.value, 1)), 1.0) if math.isfinite(mean.value) else 0.0
        partial_sums = np.exp(np.minimum(np.cumsum([level.mean for level in mean.levels]), 0))
        texts += all_failed_warnings(
            counts, [each.failures * (p > 0.5) for each, p in zip(mean.levels, partial_sums)]
        )
        columns = counts, partial_sums, weights, source.plans, mean.levels
        rows = [
            LevelRow(n, p * plan.is_seen, each.fine_share, level.failures, plan.method)
            for n, p, each, plan, level in zip(*columns)
        ]
        error, bias = (value * x if value else math.inf for x in (mean.error, mean.bias))
        return Probability(
            value,
            error,
            bias,
            source.event.label,
            texts,
            converged=converged,
            tolerance=value * goal.rmse,
            levels=rows,
        )

    def _never_seen(self, request: Request, last: int) -> Probability:
        source, tolerance = self._source, request.goal_of(None).rmse
        plans, bound = source.plans[: last + 1], 3 * LEAST
        weak = max(math.exp(plans[0].log_scale), bound)  # This one holds for an event of any shape.
        if unreached := next((plan.warning for plan in plans if plan.warning), ""):
            text, bound = f"{unreached} Its probability is below {weak:.0e}.", weak
        else:
            where = f" on levels 0 to {last}" * bool(last)
            narrow = f", or below {weak:.0e} if it is narrow and the quantity gives no warning of it"
            text = (
                f"The search never saw the event{where}, even with the noise magnified. So its probability "
                f"is below {bound:.0e}{narrow * (weak > 10 * bound)}. Check the limit, its units, and above= "
                "against below=."
            )
            if source.levels.on_failure:
                side = "math.inf" if source.event.is_above else "-math.inf"
                text += f" For a failed call to count as this event, on_failure must return {side}."
        return Probability(
            0.0,
            bound / 3,
            0.0,
            source.event.label,
            [text, *self._model_warnings(1)],
            converged=bound <= tolerance,
            tolerance=tolerance,
            levels=[LevelRow(0, 0.0, math.nan, 0, plan.method) for plan in plans],
            bound=bound,
        )


def _degenerate(level: int, weights: LevelWeights) -> str:
    heavy = f"their tail is heavy (Pareto k = {weights.pareto_k:.2f})"
    return (
        f"The weights on level {level} cannot be trusted, as {heavy if weights.heavy else 'few count'}: its "
        f"{weights.samples} samples are worth {weights.effective:.3g}. They miss a part of the event, which "
        "may happen in very many ways or be very narrow. So the probability may be larger than stated, by "
        "more than its error."
    )


def _shortfall(mean: MeanStatistic, goal: Goal, finished: bool) -> str:
    bias = "is not known" if math.isnan(mean.bias) else f"about {mean.bias:.1%}"
    asked = f"for a tolerance of {100 * goal.rmse:.3g}%"
    errors = f"The standard error is {mean.error:.1%} and the bias {bias}, {asked}."
    refinement = mean.bias_model.refinement
    if not finished:
        return f"The time budget (max_seconds) ran out. {errors} Call again to go on."
    if refinement.stalls:
        return f"{refinement.advice()} {errors}"
    more = mean.bias_model.levels_needed(MAX_FINAL_BIAS * goal.rmse)
    return (
        f"The levels ran out at max_level={len(mean.levels) - 1}. {errors} Raise max_level by about {more}, "
        f"or ask for a looser tolerance. {refinement.advice()}"
    ).strip()
