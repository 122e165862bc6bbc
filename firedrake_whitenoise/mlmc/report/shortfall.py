"""The warnings of a result that has not converged: what it lacks, and what to do about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..distributions.answer import Answer
from ..statistics.allocation import Goal
from ..statistics.assessment import Aim
from ..statistics.bias import Extrapolation
from .findings import meets


def of(aim: Aim, goal: Goal | None, counts: list[int], unfinished: Sequence[int] | None) -> str:
    """Return the warning for one aim, if any. ``unfinished`` is the plan that the time budget cut short."""
    tolerance = goal.tolerance(aim.size) if goal else math.inf
    state = Shortfall(aim.error, aim.bias, tolerance if tolerance < math.inf else None, counts)
    if unfinished is not None:
        return state.of_time(unfinished)
    if goal is None or meets(aim, tolerance):
        stalled = tolerance == math.inf and aim.extrapolation.stalls and not aim.bias <= aim.error
        return aim.extrapolation.advice() if stalled else ""
    if isinstance(aim, Answer) and aim.is_out_of_room(goal):
        return state.of_room()
    if isinstance(aim, Answer) and aim.unseen:
        return state.of_tail()
    return state.of_events() if aim.unseen else state.of_levels(aim.extrapolation)


def about(labels: Sequence[str], text: str) -> str:
    """Say which quantities or targets a text is about, if they have labels."""
    return (
        f"For {', '.join(f'result{each}' if each[0] == '[' else each for each in labels)}: {text}"
        if all(labels)
        else text
    )


def worded(doubts: Sequence[tuple[str, str]]) -> list[str]:
    """Return each text once, with the labels that it came with."""
    texts = dict.fromkeys(text for _, text in doubts)
    return [about([label for label, other in doubts if other == text], text) for text in texts]


class Shortfall(NamedTuple):
    """The errors that a job ended with, and its counts. ``tolerance`` is None for fixed counts."""

    error: float
    bias: float
    tolerance: float | None
    counts: Sequence[int]

    def of_time(self, plan: Sequence[int]) -> str:
        """For a job that was stopped by its time budget."""
        counts = [*self.counts, *[0] * len(plan)]
        lacking = [max(target - count, 0) for target, count in zip(plan, counts, strict=False)]
        return (
            f"The time budget (max_seconds) ran out with {lacking} samples of the present plan missing, "
            f"by level. {self._state()} Call again to go on."
        )

    def of_events(self) -> str:
        """For an indicator whose event was never seen."""
        goal = f"the tolerance of {self.tolerance:.2e}" if self.tolerance else "a relative tolerance"
        return (
            f"The quantity never changed in {self.counts[0]} samples. If it is the indicator of an event, "
            f"that bounds the probability of another value by {3 / self.counts[0]:.1e} (with 95% "
            f"confidence), which does not meet {goal}. Give a looser rmse, or search for longer with more "
            "initial_samples or with run()."
        )

    def of_tail(self) -> str:
        """For a probability beyond all samples."""
        return (
            f"None of {self.counts[0]} samples lies beyond this value, which bounds the probability there by "
            f"{3 / self.counts[0]:.1e} (with 95% confidence) and does not meet the tolerance. Give a looser "
            "rmse, or search for longer with more initial_samples or with run()."
        )

    def of_room(self) -> str:
        """For a target that needs more samples than may be kept."""
        return (
            f"No more samples can be kept, and the target needs them. {self._state()} "
            "Give MLMC a larger keep_bytes, or ask for a looser tolerance."
        )

    def of_levels(self, extrapolation: Extrapolation) -> str:
        """For a job that no further level could help."""
        if not self.tolerance:
            return f"The mean is zero, so rtol gives no tolerance. {self._state()} Give rmse as well."
        if extrapolation.stalls:
            return f"{extrapolation.advice()} {self._state()}"
        more = extrapolation.levels_needed(max(self.bias / self.tolerance, 0.5) * math.sqrt(2))
        return (
            f"The levels ran out at max_level={len(self.counts) - 1}. {self._state()} "
            f"Raise max_level by about {more}, or ask for a looser tolerance. {extrapolation.advice()}"
        ).strip()

    def _state(self) -> str:
        bias = "is not known" if math.isnan(self.bias) else f"about {self.bias:.2e}"
        goal = "" if self.tolerance is None else f", for a tolerance of {self.tolerance:.2e}"
        return f"The standard error is {self.error:.2e} and the bias {bias}{goal}."
