"""What a result knows of its samples, so that it can answer further questions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...sampling.records.kept import Kept
from ...sampling.records.quantity import Quantity
from ...sampling.records.tally import Name, Ranges, Tally, without
from ..distributions.counting import POINTS
from ..distributions.distribution import FEWEST_BEYOND, Distribution
from ..distributions.pairs import Pairs
from ..distributions.statistic import Answer, Ground
from ..statistics import diagnostics
from ..statistics.bias import last_corrections
from ..statistics.goal import Goal
from ..statistics.mean import Aim, Assessment
from .estimate import Estimate, estimate_of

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


Columns = dict[str, np.ndarray]


def answerable(findings: Findings | None) -> Findings:
    """Return the findings, or raise unless they hold samples."""
    if findings is None:
        raise ValueError("The samples of this result were not kept: it is from an older version. Run again.")
    if refusal := findings.refusal:
        raise (TypeError if findings.shape is None else ValueError)(refusal)
    return findings


def ask(findings: Findings | None, question: str, argument: Any = None) -> Estimate:
    """Answer with the shape of the argument, followed by that of the quantity. Nothing is warned of here."""
    points = np.zeros(()) if question == "std" else _checked(question, argument)
    findings = answerable(findings)
    shape = findings.shape or ()
    found, labels = (np.empty((points.size, math.prod(shape)), object) for _ in range(2))
    doubts = [findings.caveat]
    for entry, index in enumerate(np.ndindex(shape)):
        distribution, own = findings.distribution(entry), findings.label + (str(list(index)) if shape else "")
        found[:, entry] = _answers(distribution, question, points.ravel())
        texts = ("" if question == "std" else f"{x:.12g}" for x in points.ravel())
        labels[:, entry] = [f"{own}{'.' * bool(own)}{question}({text})" for text in texts]
        if question == "pdf" and (distribution.is_discrete or np.isin(points, distribution.atoms).any()):
            doubts.append(
                "The quantity has ties, and no density at those values: pdf() leaves out their probability. "
                "Take differences of cdf() for it."
            )
    flat: list[Answer] = found.ravel().tolist()
    if beyond := [(answer.tail, k) for k, answer in enumerate(flat) if math.isinf(answer.error)]:
        tail, worst = min(beyond)
        doubts.append(
            f"{labels.flat[worst]} is beyond what {findings.kept[0].count} samples can tell, so its error "
            f"is infinite. It needs at least {FEWEST_BEYOND / tail:,.0f} on level 0: take more samples with "
            "run(), or make it the target of estimate()."
        )
    whole = (*points.shape, *shape)
    return estimate_of(found.reshape(whole), labels.reshape(whole), [*filter(None, dict.fromkeys(doubts))])


def _answers(distribution: Distribution, question: str, points: np.ndarray) -> list[Answer]:
    if question == "std":
        return distribution.std()
    batches = (points[start : start + POINTS] for start in range(0, len(points), POINTS))
    return [answer for batch in batches for answer in getattr(distribution, question)(batch)]


def _checked(question: str, argument: Any) -> np.ndarray:
    is_probability = question in ("quantile", "cvar")
    wanted = "probabilities strictly between 0 and 1, such as 0.95" if is_probability else "real numbers"
    message = f"{question}({argument!r:.200}) is not valid. Give one or more {wanted}."
    points = np.asarray(argument)
    if points.dtype.kind not in "iuf":
        raise TypeError(message)
    if not (((0 < points) & (points < 1)) if is_probability else ~np.isnan(points)).all():
        raise ValueError(message)
    return points.astype(float)


def columns(by_name: Mapping[Name, Findings]) -> Columns:
    """Return a row for each sample that all these quantities have kept."""
    common: list[Ranges] = []
    for kept in zip(*(findings.kept for findings in by_name.values()), strict=True):
        common.append(kept[0].done)
        for other in kept[1:]:
            common[-1] = without(common[-1], without(common[-1], other.done))
    indices = [np.concatenate([np.arange(*span) for span in ranges]) for ranges in common]
    table = {
        "level": np.arange(len(indices)).repeat(list(map(len, indices))),
        "index": np.concatenate(indices),
    }
    for name, findings in by_name.items():
        first, *others = (kept.rows(ranges) for kept, ranges in zip(findings.kept, common, strict=True))
        rows = np.concatenate([np.concatenate([first, first * np.nan], axis=1), *others])
        for entry, index in enumerate(np.ndindex(findings.shape or ())):
            for side, word in enumerate(("fine", "coarse")):
                prefix, suffix = "" if name is None else f"{name}.", list(index) if index else ""
                table[f"{prefix}{word}{suffix}"] = rows[:, side, entry]
    return table
