"""Answering ``probability``: by plain samples if the event is common, and otherwise by steered ones."""

import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from ..sampling.errors import MLMCWarning, SampleError
from ..sampling.events.event import Event
from ..sampling.events.source import EventSource
from ..sampling.models.model import ModelSource
from ..sampling.models.source import Source, suffix_for
from ..sampling.records.inference import WEIGHT
from ..sampling.records.tally import Name
from ..sampling.session import Session
from . import arguments
from .distributions.statistic import TAIL_SAMPLES
from .event_job import EventJob
from .report.estimate import Estimate
from .report.probability import LevelRow, Probability
from .report.progress import search_progress
from .report.result import MLMCResult
from .result_job import ResultJob, work
from .statistics.goal import Goal, Request

#: Steering takes about this many calls for its search, and the second number over rtol² for its samples.
SEARCH_CALLS, SAMPLE_CALLS = 6000, 10


class _ProvedRareError(Exception):
    """Ends the plain sampling of an event that is common on level 0 alone."""


@dataclass
class Question:
    """One event of one estimator. Its methods are collective on the job."""

    session: Session
    event: Event
    cost: arguments.Cost | None
    progress: bool | None
    calls: Counter[int]  #: How often each level has been called for this event.

    def answer(self, rmse: float, rtol: float, seconds: float) -> Probability:
        """Return the probability, with its warnings. It does not issue those."""
        steered, start, budget = self._steered_session(), time.perf_counter(), seconds
        source = cast(EventSource, steered.hierarchy.source)
        goal = Goal(0.0, 0.0, None, 20, 1e10, steered.hierarchy.max_level, short_pilot=True, extrapolate=True)
        request, found = Request(goal, rmse, rtol, None, has_target=False), None
        with self._counting(source):
            with steered.ranks() as ranks:
                if not ranks.unanimous((self.event, rmse, rtol, seconds)):
                    raise ValueError(
                        f"This rank asked for {self.event.label}, and others for another event or tolerance. "
                        "Give all the same arguments."
                    )
                is_common = not steered.count_levels() and source.is_common(_break_even(rmse, rtol), ranks)
                seconds = ranks.broadcast(max(budget - (time.perf_counter() - start), 1e-9))
            if is_common:
                found = self._by_plain_samples(request, source.name, seconds)
                with steered.ranks() as ranks:
                    seconds = ranks.broadcast(max(budget - (time.perf_counter() - start), 1e-9))
            found = found or self._by_steering(steered, request, seconds)
        evaluations = [self.calls[level] for level in range(max([len(found.levels) - 1, *+self.calls]) + 1)]
        return replace(found, evaluations=evaluations, _likeliest=self._most_probable)

    def _steered_session(self) -> Session:
        def make_source(base: Source) -> Source:
            display = partial(search_progress, self.progress)
            return EventSource(cast(ModelSource, base), self.event, self.session.hierarchy.max_level, display)

        return self.session.of_event(self.event.key, make_source)

    @contextmanager
    def _counting(self, source: EventSource) -> Iterator[None]:
        before = {id(level): level.count for level in source.levels}
        yield
        with self.session.ranks() as ranks:
            own: Counter[int] = Counter()
            for level in source.levels:
                if (level.comm or ranks.comm).rank == 0:  # One rank counts for each member.
                    own[level.number] += level.count - before.get(id(level), 0)
            self.calls += ranks.global_comm.allreduce(own)

    def _by_steering(self, steered: Session, request: Request, seconds: float) -> Probability:
        self.session.turn_to(steered)
        with EventJob.on(steered, request, seconds, self.cost, self.progress) as job:
            found = job.estimate(request)
        found.warnings.extend(
            text.replace(suffix_for(WEIGHT, "of"), "") for text in steered.warnings(WEIGHT, math.inf)
        )
        return found

    def _by_plain_samples(self, request: Request, name: Name, seconds: float) -> Probability | None:
        """Return None if the event proves rare on the finer levels, or if plain samples refuse a value."""
        limit, asked = self.event.limit, request.goal_of(None)
        least = _break_even(asked.rmse, asked.rtol) / 4

        def target(result: MLMCResult) -> Estimate:
            part = result if name is None else result[name]
            part = part[(0,) * len(shape)] if part._sampled and (shape := part._sampled.shape) else part
            found = (
                part.sf(limit)
                if self.event.is_above
                else part.cdf(limit - max(math.ulp(limit), sys.float_info.min))
            )
            if found.value + 2 * found.std_error < least and result.samples[0] * least > 1:
                raise _ProvedRareError
            return found

        is_paired = self.session.hierarchy.source.scheme.sampling != "random"
        goal = replace(request.goal, short_pilot=is_paired, extrapolate=is_paired)
        request = replace(request, goal=goal, target=target, has_target=True)
        if not self.session.hierarchy.keep_bytes:
            return None
        try:
            result = work(self.session, ResultJob.estimate, request, seconds, self.cost, self.progress)
        except _ProvedRareError:
            return None
        except SampleError as error:
            if "NaN or infinity" not in str(error):
                raise
            return None
        found, shares = result.target, result.effective_share or [1.0] * len(result.samples)
        columns = zip(result.samples, shares, result.failures, strict=True)
        return Probability(
            found.value,
            found.std_error,
            found.bias,
            self.event.label,
            result.warnings,
            converged=result.converged,
            tolerance=request.goal_of(None).tolerance(found.value),
            levels=[
                LevelRow(count, math.nan, share, failed, "not steered") for count, share, failed in columns
            ],
        )

    def _most_probable(self, level: int) -> Any:
        if (level := arguments.whole("level", level, 0)) > (most := self.session.hierarchy.max_level):
            raise ValueError(f"level={level} is beyond max_level={most}. Raise max_level.")
        built, texts = self._steered_session().most_probable(level)
        for text in texts:
            warnings.warn(text, MLMCWarning, stacklevel=3)
        return built


def _break_even(rmse: float, rtol: float) -> float:
    """Return the probability at which plain samples cost about as much as steered ones."""
    for probability in 0.005, 0.007, 0.01, 0.014, 0.02, 0.03, 0.05, 0.07, 0.1, 0.14:
        relative = max(rtol, rmse / probability)
        if max(2 / relative**2, TAIL_SAMPLES[0]) / probability < SEARCH_CALLS + SAMPLE_CALLS / relative**2:
            break
    return probability
