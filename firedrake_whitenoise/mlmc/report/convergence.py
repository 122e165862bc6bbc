"""The warnings of a result that has not converged: what it lacks, and what to do about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..distributions.statistic import Answer
from ..statistics.bias import Bias
from ..statistics.goal import Goal
from ..statistics.mean import Aim
from ..statistics.planner import LAST_RESORT
from .sampled import meets


def of(aim: Aim, goal: Goal | None, counts: list[int], unfinished: Sequence[int] | None) -> str:
    """Return the warning for one aim, if any. ``unfinished`` is the plan that the time budget cut short."""
    tolerance = goal.tolerance(aim.size) if goal else math.inf
    state = Shortfall(aim.error, aim.bias, tolerance if tolerance < math.inf else None, counts)
    if unfinished is not None:
        return state.of_time(unfinished)
    if goal is None or meets(aim, tolerance):
        refinement = aim.bias_model.refinement
        stalled = tolerance == math.inf and refinement.stalls and not aim.bias <= aim.error
        return refinement.advice() if stalled else ""
    if isinstance(aim, Answer) and aim.is_on_a_step(goal):
        return state.of_step(aim.gap)
    if isinstance(aim, Answer) and aim.is_out_of_room(goal):
        return state.of_room()
    if isinstance(aim, Answer) and aim.unseen:
        return state.of_tail()
    return state.of_events() if aim.unseen else state.of_levels(aim.bias_model)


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

    def of_step(self, gap: tuple[float, float]) -> str:
        """For a quantile whose probability is that of a step of the CDF."""
        return (
            f"This quantile is on a step of the distribution: the quantity takes no values between "
            f"{gap[0]:.6g} and {gap[1]:.6g}, and {self.counts[0]} samples cannot tell the probability below "
            "that gap from the one that was asked for. So the quantile may be at either end, and if the two "
            "probabilities are equal, no number of samples decides it. Ask for cdf() in the gap, or for "
            "another probability."
        )

    def of_levels(self, bias: Bias) -> str:
        """For a job that no further level could help."""
        if not self.tolerance:
            return f"The mean is zero, so rtol gives no tolerance. {self._state()} Give rmse as well."
        advice = bias.refinement.advice()
        if bias.refinement.stalls:
            return f"{advice} {self._state()}"
        more = bias.levels_needed(LAST_RESORT * self.tolerance)
        return (
            f"The levels ran out at max_level={len(self.counts) - 1}. {self._state()} Raise max_level by "
            f"about {more}, or ask for a looser tolerance. {advice}"
        ).strip()

    def _state(self) -> str:
        bias = "is not known" if math.isnan(self.bias) else f"about {self.bias:.2e}"
        goal = "" if self.tolerance is None else f", for a tolerance of {self.tolerance:.2e}"
        return f"The standard error is {self.error:.2e} and the bias {bias}{goal}."
