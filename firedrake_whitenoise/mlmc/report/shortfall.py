"""The warnings of a result that has not converged: what it lacks, and what to do about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..statistics.bias import Extrapolation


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
