"""What a result knows of its samples, so that it can answer further questions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...sampling.records.kept import Kept
from ...sampling.records.quantity import Quantity
from ...sampling.records.tally import Name, Tally
from ..distributions.answer import Ground
from ..distributions.distribution import Distribution
from ..distributions.pairs import Pairs
from ..statistics import diagnostics
from ..statistics.assessment import Aim, Assessment
from ..statistics.goal import Goal
from ..statistics.remainder import last_corrections

RECOMPUTE = "Call the estimator's recompute_samples(), which computes the same samples again and keeps them"
LIMIT = "give MLMC a larger keep_bytes"


@dataclass(frozen=True)
class Findings:
    """One quantity, or some entries of one. A Function has no ``shape``, tallies or values here."""

    assessment: Assessment
    goal: Goal | None
    finished: bool  #: Whether the job was not cut short by its time budget.
    label: str  #: How it is reached from the whole result, such as ``["wells"][2]``.
    shape: tuple[int, ...] | None = None
    tallies: Sequence[Tally] = ()
    kept: Sequence[Kept] = ()
    _distributions: dict[int, Distribution] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_distributions": {}}

    def summary(self, tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> dict[str, Any]:
        """Return the fields of a result. Collective, for a Function."""
        assessment, scheme, finest = self.assessment, self.assessment.setting.scheme, quantities[-1]
        mean, extrapolated = diagnostics.mean_vector(tallies, quantities), None
        if assessment.remainder:
            added = assessment.remainder.factor * last_corrections(tallies, quantities)[-1]
            mean, extrapolated = mean + added, finest.mean_value(added)
        errors = diagnostics.error_vector(tallies, quantities, scheme) * assessment.inflation
        errors = np.maximum(errors, assessment.unseen)
        tolerance = self.goal.tolerance(assessment.size) if self.goal else math.inf
        return {
            "mean": finest.mean_value(mean),
            "variance": finest.nodal_value(diagnostics.variance_vector(tallies, quantities, scheme.group)),
            "pointwise_std_error": finest.nodal_value(errors, "std_error"),
            "bias": assessment.bias,
            "converged": has_converged(assessment, self.goal, self.finished),
            "tolerance": tolerance if tolerance < math.inf else None,
            "levels": assessment.levels,
            "_least_error": assessment.error,
            "sampling": scheme.sampling,
            "extrapolated": extrapolated,
            "_findings": self,
        }

    def selected(self, key: Any) -> dict[str, Any]:
        """Return the fields of the result for some entries of an array."""
        entries = np.arange(math.prod(self.shape or ())).reshape(self.shape or ())[key]
        if not np.size(entries):
            raise IndexError(f"The index {key!r} selects no entry of an array of shape {self.shape}.")
        shape, entries, whole = np.shape(entries), np.ravel(entries), self.assessment
        tallies = [tally.selected(entries) for tally in self.tallies]
        quantities = [Quantity(shape)] * len(tallies)
        own = Assessment(tallies, quantities, whole.setting, self.goal)
        own.adopt(whole.remainder)
        index = ", ".join(map(str, key if isinstance(key, tuple) else [key]))
        kept = [each.selected(entries) for each in self.kept]
        part = replace(
            self, assessment=own, label=f"{self.label}[{index}]", shape=shape, tallies=tallies, kept=kept
        )
        return part.summary(tallies, quantities)

    @property
    def refusal(self) -> str:
        """Why no distribution can be given, if none can."""
        if self.shape is None:
            return (
                "The samples of a Function are not kept, so it has no quantiles or probabilities. Let the "
                "level also return the numbers that matter, such as values at points, in a dict."
            )
        for level, kept in enumerate(self.kept):
            if not (kept.done and kept.done[0][0] == 0):
                if not kept.limit:
                    return (
                        f"The samples of level {level} were not kept, for lack of room: {LIMIT}. {RECOMPUTE}."
                    )
                return (
                    f"The old samples of level {level} were not kept, only their sums: the checkpoint began "
                    "in format 1, or lacks its folder of samples, or keep_bytes was too small. "
                    f"{RECOMPUTE}; or start a new checkpoint with the same seed."
                )
        return ""

    @property
    def caveat(self) -> str:
        """The warning that only some of the samples were kept, if so."""
        kept, taken = ([each.count for each in levels] for levels in (self.kept, self.tallies))
        if kept == taken:
            return ""
        full = any(each.limit < count for each, count in zip(self.kept, taken, strict=True))
        return (
            f"Only {kept} of the {taken} samples were kept, by level. Distributions use those, and their "
            f"errors allow for it.{f' To use all, {LIMIT}.' if full else ''} {RECOMPUTE}."
        )

    def distribution(self, entry: int) -> Distribution:
        """Return the distribution of one entry, in C order. To save memory, only the last is cached."""
        if entry not in self._distributions:
            scheme, mean = self.assessment.setting.scheme, self.assessment
            if self.shape:
                tallies = [tally.selected(np.array([entry])) for tally in self.tallies]
                mean = Assessment(tallies, [Quantity(())] * len(tallies), mean.setting, self.goal)
            levels = [Pairs(kept.indices(), kept.rows(entries=entry), scheme) for kept in self.kept]
            counts, limits = [kept.count for kept in self.kept], [kept.limit for kept in self.kept]
            ground = Ground(mean, counts, limits, self.goal)
            self._distributions.clear()
            self._distributions[entry] = Distribution(levels, ground)
        return self._distributions[entry]


def has_converged(aim: Aim, goal: Goal | None, finished: bool) -> bool:
    """Whether a goal is met. If the job was cut short, that may have been for the sake of another goal."""
    if goal is None or goal.rmse == math.inf:
        return finished
    return meets(aim, goal.tolerance(aim.size)) and (finished or aim.is_believed(goal))


def meets(aim: Aim, tolerance: float) -> bool:
    """Whether the errors of an `Aim` are within a tolerance. An infinite one stands for none."""
    return tolerance == math.inf or math.hypot(aim.error, aim.bias) <= tolerance * (1 + 1e-9)


def label_of(name: Name) -> str:
    """Return how a quantity is reached from the whole result."""
    return "" if name is None else f"[{name!r}]"
