"""One call of ``estimate`` or ``run``, from its first sample to its result."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from .arguments import cost_of
from .evaluation.rounds import Ledger
from .parallel.team import Team
from .report.progress import Progress
from .report.result import MLMCResult
from .statistics import allocation as planning
from .statistics import diagnostics
from .statistics.allocation import Goal
from .statistics.bias import Extrapolation
from .statistics.diagnostics import Level


class Job:
    """Drives a ledger towards a goal. Every decision rests on numbers that all ranks have agreed on."""

    def __init__(self, ledger: Ledger, team: Team, cost: Any, progress: Progress, deadline: float) -> None:
        self._ledger, self._team, self._cost = ledger, team, cost
        self._progress, self._deadline = progress, deadline
        self._watched = team.agreed(progress.active)
        self._goal: Goal | None = None
        self._plan: list[int] = []

    def run(self, counts: list[int]) -> MLMCResult:
        """Take ``counts`` samples."""
        self._ledger.goal, self._plan = "run", counts
        # Under a time budget, the levels grow in proportion, so that whenever it ends there is an estimate.
        halvings = range(0 if math.isinf(self._deadline) else max(counts).bit_length(), -1, -1)
        finished = all(self._fill([max(count >> times, 1) for count in counts]) for times in halvings)
        return self._result(min(len(counts), len(self._ledger.tallies)), finished)

    def estimate(self, goal: Goal) -> MLMCResult:
        """Take samples and add levels until the goal is met, or nothing more can be done."""
        ledger, self._goal = self._ledger, goal
        stage = goal.pilot(max(min(goal.max_level + 1, 3), len(ledger.tallies)))
        if ledger.goal == (text := json.dumps(asdict(goal))) and len(ledger.targets) >= len(stage):
            stage = ledger.targets  # So that an interrupted run makes the decisions it would have made.
        ledger.goal, self._plan = text, stage
        # Under a time budget, shorter stages leave less out of proportion when it ends.
        growth = 4 if math.isinf(self._deadline) else 1.5
        while finished := self._fill(stage):
            levels, size = self._summary(len(stage))
            if self._unseen_error(len(stage)):
                if self._doubts(len(stage)):
                    break  # The model's fields are stuck, so a search for the event may be in vain.
                self._plan = planning.plan_for_unseen_event(levels, size, goal)
            else:
                self._plan = planning.plan(levels, size, goal, self._extrapolation(levels))
            if self._plan == [level.samples for level in levels]:
                break
            stage = planning.next_stage(levels, self._plan, growth)
        return self._result(len(ledger.tallies), finished)

    def _fill(self, targets: Sequence[int]) -> bool:
        if self._cost is not None:  # A mistake in it should show before the samples are paid for.
            self._costs(len(targets))
        return self._ledger.fill(targets, self._team, self._deadline, self._report)

    def _costs(self, count: int) -> list[float]:
        if self._cost is None:
            return [tally.seconds_per_sample for tally in self._ledger.tallies[:count]]
        with self._team.together():
            return [cost_of(self._cost, level) for level in range(count)]

    def _summary(self, count: int) -> tuple[list[Level], float]:
        """Return the statistics of the first ``count`` levels, and the size of their estimate."""
        tallies, quantities = self._ledger.tallies[:count], self._ledger.quantities(count)
        levels = diagnostics.summarise(tallies, quantities, self._costs(count))
        size = diagnostics.magnitude(diagnostics.mean_vector(tallies, quantities), quantities[-1])
        return self._team.agreed((levels, size))

    def _bias(self, levels: Sequence[Level]) -> float:
        """Return the bias of the finest level. A model of a single level has no other to differ from."""
        if self._ledger.max_level == 0 or len(levels) > 1 and self._unseen_error(len(levels)):
            return 0.0
        return self._extrapolation(levels).bias()

    def _doubts(self, count: int) -> list[str]:
        """Return what the source sees amiss on the first rank, which has sampled every level."""
        with self._team.together():
            doubts = self._ledger.source.doubts(count) if self._team.everyone.rank == 0 else []
        return self._team.agreed(doubts)

    def _extrapolation(self, levels: Sequence[Level]) -> Extrapolation:
        changes = [self._ledger.changes[level] for level in range(1, len(levels))]
        return Extrapolation(levels, changes, self._goal.alpha if self._goal else None)

    def _unseen_error(self, count: int) -> float:
        """Return the error of an indicator whose event has not happened, and zero for any other quantity.

        If its probability is p, N samples miss it with a mean square error of p² exp(-pN) < 1/N².
        """
        tallies = self._ledger.tallies[:count]
        return 1 / tallies[0].count if self._team.everywhere(diagnostics.is_unseen_event(tallies)) else 0.0

    def _report(self, level: int) -> None:
        if not self._watched:
            return
        error, tolerance, left = math.nan, 0.0, 0.0
        if tallies := self._ledger.tallies[: len(self._plan)]:
            levels, size = self._summary(len(tallies))
            bias = self._bias(levels)
            error = math.hypot(diagnostics.std_error(levels), 0 if math.isnan(bias) else bias)
            tolerance = self._goal.tolerance(size) if self._goal else 0.0
            pairs = zip(tallies, self._plan, strict=False)
            work = sum(max(target - tally.count, 0) * tally.seconds_per_sample for tally, target in pairs)
            left = work / self._team.everyone.size
        self._progress.show(level, error, tolerance, min(left, max(self._deadline - self._team.clock(), 0)))

    def _result(self, count: int, finished: bool) -> MLMCResult:
        ledger = self._ledger
        self._report(count - 1)
        levels, size = self._summary(count)
        unseen = self._unseen_error(count)
        error, bias = max(diagnostics.std_error(levels), unseen), self._bias(levels)
        tolerance = self._goal.tolerance(size) if self._goal else None
        converged = finished and (tolerance is None or math.hypot(error, bias) <= tolerance * (1 + 1e-9))
        extrapolation, warnings = self._extrapolation(levels), []
        if not converged:
            warnings.append(self._shortfall(levels, finished, error, bias, tolerance))
        elif tolerance is None and extrapolation.stalls and not bias <= error:
            warnings.append(extrapolation.advice())
        warnings += diagnostics.doubts(levels, ledger.source.if_constant)
        warnings += self._doubts(count)
        tallies, quantities = ledger.tallies[:count], ledger.quantities(count)
        return MLMCResult(
            mean=quantities[-1].mean_value(diagnostics.mean_vector(tallies, quantities)),
            variance=quantities[-1].variance_value(diagnostics.variance_vector(tallies, quantities)),
            bias=bias,
            converged=converged,
            tolerance=tolerance,
            levels=levels,
            warnings=warnings,
            seed=ledger.seed,
            _least_error=unseen,
        )

    def _shortfall(
        self, levels: Sequence[Level], finished: bool, error: float, bias: float, tolerance: float | None
    ) -> str:
        """Say what an unconverged result lacks."""
        state = f"The standard error is {error:.2e}"
        state += " and the bias is not known" if math.isnan(bias) else f" and the bias about {bias:.2e}"
        state += "." if tolerance is None else f", for a tolerance of {tolerance:.2e}."
        if not finished:
            have = [level.samples for level in levels] + [0] * len(self._plan)
            lacking = [max(target - count, 0) for target, count in zip(self._plan, have, strict=False)]
            return (
                f"The time budget (max_seconds) ran out with {lacking} samples of the present plan missing, "
                f"by level. {state} Call again to go on."
            )
        if self._unseen_error(len(levels)):
            count = levels[0].samples
            goal = f"the tolerance of {tolerance:.2e}" if tolerance else "a relative tolerance"
            return (
                f"The quantity never changed in {count} samples. If it is the indicator of an event, that "
                f"bounds the probability of another value by {3 / count:.1e} (with 95% confidence), which "
                f"does not meet {goal}. "
                "Give a looser rmse, or search for longer with more initial_samples or with run()."
            )
        if not tolerance:
            return f"The mean is zero, so rtol gives no tolerance. {state} Give rmse as well."
        extrapolation = self._extrapolation(levels)
        if extrapolation.stalls:
            return f"{extrapolation.advice()} {state}"
        more = extrapolation.levels_needed(max(bias / tolerance, 0.5) * math.sqrt(2))
        return (
            f"The levels ran out at max_level={len(levels) - 1}. {state} "
            f"Raise max_level by about {more}, or ask for a looser tolerance. {extrapolation.advice()}"
        ).strip()
