"""The samples that a result keeps, and the further questions that it answers from them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import count
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from ...sampling.errors import MLMCWarning
from ...sampling.records.kept import Kept
from ...sampling.records.quantity import Quantity
from ...sampling.records.tally import Array, Name, Ranges, Tally, intersection
from ..distributions.counting import POINTS
from ..distributions.distribution import FEWEST_BEYOND, Distribution, without_infinite_values
from ..distributions.pairs import Pairs, WeightedPairs
from ..distributions.statistic import DistributionStatistic, SampleSummary
from ..statistics.goal import Goal
from ..statistics.mean import MeanStatistic
from ..statistics.weights import UNDERFLOW
from .convergence import INFINITE, RARE_EVENTS
from .estimate import Estimate, Index, estimate_of
from .posterior import Weighting

RECOMPUTE = "Call the estimator's recompute_samples(), which computes the same samples again and keeps them"
LIMIT = "give MLMC a larger keep_bytes"


@dataclass(frozen=True)
class SampledQuantity:
    """The samples of one quantity, or of some entries of one. Those of a Function are not kept."""

    mean: MeanStatistic
    goal: Goal | None
    finished: bool  #: Whether the job was not cut short by its time budget.
    label: str  #: How it is reached from the whole result, such as ``["wells"][2]``.
    shape: tuple[int, ...] | None = None  #: None for a Function.
    tallies: list[Tally] = field(default_factory=list)
    kept: Sequence[Kept] = ()
    weighting: Weighting | None = None  #: None unless the samples have importance weights.
    has_levels: bool = False  #: Whether the samples are a model's, so that its noise could be steered.
    _distributions: dict[int, Distribution] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_distributions": {}}

    def selected(self, key: Index) -> SampledQuantity:
        """Return the samples of some entries of an array."""
        entries = np.arange(math.prod(self.shape or ())).reshape(self.shape or ())[key]
        if not np.size(entries):
            raise IndexError(f"The index {key!r} selects no entry of an array of shape {self.shape}.")
        shape, entries = np.shape(entries), np.ravel(entries)
        tallies = [tally.selected(entries) for tally in self.tallies]
        mean = MeanStatistic(tallies, [Quantity(shape)] * len(tallies), self.mean.setting, self.goal)
        mean.extrapolate_like(self.mean.remainder)
        label = f"{self.label}[{', '.join(map(str, key if isinstance(key, tuple) else [key]))}]"
        kept = [each.selected(entries) for each in self.kept]
        return replace(self, mean=mean, label=label, shape=shape, tallies=tallies, kept=kept)

    @property
    def unavailable(self) -> str:
        """Why no distribution can be given, if none can."""
        if self.shape is None:
            return (
                "The samples of a Function are not kept, so it has no quantiles or probabilities. Let the "
                "level also return the numbers that matter, such as values at points, in a dict."
            )
        for level, kept in enumerate(self.kept):
            if not (kept.done and kept.done[0][0] == 0):
                if not kept.limit:
                    cause = f"The samples of level {level} were not kept, for lack of room"
                    return f"{cause}: {LIMIT}. {RECOMPUTE}."
                return (
                    f"The old samples of level {level} were not kept, only their sums: the checkpoint began "
                    "in format 1, or lacks its folder of samples, or keep_bytes was too small. "
                    f"{RECOMPUTE}; or start a new checkpoint with the same seed."
                )
            if self.weighting and self.weights(level, kept.done).sum(axis=0).min() <= UNDERFLOW:
                return f"The kept samples of level {level} all have the weight zero. Take more, or {LIMIT}."
        return ""

    def weights(self, level: int, ranges: Ranges) -> Array:
        """Return the weights of some kept samples as ``[sample, side]``."""
        assert self.weighting
        return self.weighting.kept[level].rows(ranges, 0)

    @property
    def effective(self) -> float:
        """How many equally weighted samples the kept ones of level 0 are worth."""
        if not self.weighting:
            return self.kept[0].count
        weights = self.weights(0, self.kept[0].done)
        return float(weights.sum() ** 2 / np.square(weights).sum())

    @property
    def subset_warning(self) -> str:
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
            mean = self.mean
            if self.shape:
                tallies = [tally.selected(np.array([entry])) for tally in self.tallies]
                mean = MeanStatistic(tallies, [Quantity(())] * len(tallies), mean.setting, self.goal)
            rows, reach = without_infinite_values([kept.rows(entries=entry) for kept in self.kept])
            levels = list(map(self._pairs, count(), rows))
            counts, limits = [kept.count for kept in self.kept], [kept.limit for kept in self.kept]
            self._distributions.clear()
            summary = SampleSummary(mean, counts, limits, self.goal)
            self._distributions[entry] = Distribution(levels, summary, reach)
        return self._distributions[entry]

    def _pairs(self, level: int, rows: Array) -> Pairs:
        kept = self.kept[level]
        samples = kept.indices(), rows, self.mean.setting.scheme
        return WeightedPairs(*samples, self.weights(level, kept.done)) if self.weighting else Pairs(*samples)


def label_of(name: Name) -> str:
    """Return how a quantity is reached from the whole result."""
    return "" if name is None else f"[{name!r}]"


def require_samples(sampled: SampledQuantity | None) -> SampledQuantity:
    """Return the argument, or raise if it holds no samples."""
    if sampled is None:
        raise ValueError("The samples of this result were not kept: it is from an older version. Run again.")
    if reason := sampled.unavailable:
        raise (TypeError if sampled.shape is None else ValueError)(reason)
    return sampled


def ask(sampled: SampledQuantity | None, question: str, argument: ArrayLike | None = None) -> Estimate:
    """Answer with the shape of the argument, followed by that of the quantity. This issues no warning."""
    points = np.zeros(()) if question == "std" else _checked(question, argument)
    sampled = require_samples(sampled)
    shape = sampled.shape or ()
    found, labels = (np.empty((points.size, math.prod(shape)), object) for _ in range(2))
    warnings = [sampled.subset_warning]
    for entry, index in enumerate(np.ndindex(shape)):
        distribution, own = sampled.distribution(entry), sampled.label + (str(list(index)) if shape else "")
        found[:, entry] = _statistics(distribution, question, points.ravel())
        texts = ("" if question == "std" else f"{x:.12g}" for x in points.ravel())
        labels[:, entry] = [f"{own}{'.' * bool(own)}{question}({text})" for text in texts]
        if question == "pdf" and (distribution.is_discrete or np.isin(points, distribution.atoms).any()):
            warnings.append(
                "The quantity has ties, and no density at those values: pdf() leaves out their probability. "
                "Take differences of cdf() for it."
            )
    if any(each.is_infinite for each in found.flat):
        warnings.append(INFINITE)
    elif sampled.has_levels and question in ("cdf", "sf") and _are_beyond_the_samples(found, points):
        warnings.append(
            f"{labels.flat[0]} is beyond all of {sampled.kept[0].count} samples, so they give only a bound."
            + RARE_EVENTS
        )
    elif beyond := [(each.tail, k) for k, each in enumerate(found.flat) if math.isinf(each.error)]:
        tail, worst = min(beyond)
        tail *= sampled.effective / sampled.kept[0].count
        warnings.append(
            f"{labels.flat[worst]} is beyond what {sampled.kept[0].count} samples can tell, so its error "
            f"is infinite. It needs at least {FEWEST_BEYOND / tail:,.0f} on level 0: take more samples with "
            "run(), or make it the target of estimate()."
        )
    whole = (*points.shape, *shape)
    return estimate_of(found.reshape(whole), labels.reshape(whole), filter(None, warnings))


def _are_beyond_the_samples(statistics: np.ndarray, points: np.ndarray) -> bool:
    """Whether all points are. A curve that runs past the samples at its ends is no mistake."""
    return bool(points.size and np.isfinite(points).all()) and all(each.unseen for each in statistics.flat)


def _statistics(distribution: Distribution, question: str, points: np.ndarray) -> list[DistributionStatistic]:
    if question == "std":
        return distribution.answer(question, points)
    batches = (points[start : start + POINTS] for start in range(0, len(points), POINTS))
    return [each for batch in batches for each in distribution.answer(question, batch)]


def _checked(question: str, argument: ArrayLike | None) -> np.ndarray:
    is_probability = question in ("quantile", "cvar")
    wanted = "probabilities strictly between 0 and 1, such as 0.95" if is_probability else "real numbers"
    message = f"{question}({argument!r:.200}) is not valid. Give one or more {wanted}."
    points = np.asarray(argument)
    if points.dtype.kind not in "iuf":
        raise TypeError(message)
    if not (((0 < points) & (points < 1)) if is_probability else ~np.isnan(points)).all():
        raise ValueError(message)
    return points.astype(float)


def columns(quantities: Mapping[Name, SampledQuantity | None]) -> dict[str, np.ndarray]:
    """Return a row for each sample that all these quantities have kept. This serves ``to_arrays``."""
    by_name = {name: require_samples(each) for name, each in quantities.items()}
    for warning in {each.subset_warning for each in by_name.values()} - {""}:
        warn(warning, MLMCWarning, stacklevel=3)
    levels = zip(*(sampled.kept for sampled in by_name.values()), strict=True)
    common = [reduce(intersection, (kept.done for kept in level)) for level in levels]
    indices = [np.concatenate([np.arange(*span) for span in ranges]) for ranges in common]
    numbers = np.arange(len(indices)).repeat(list(map(len, indices)))
    table = {"level": numbers, "index": np.concatenate(indices)}
    for name, sampled in by_name.items():
        first, *others = (kept.rows(ranges) for kept, ranges in zip(sampled.kept, common, strict=True))
        rows = np.concatenate([np.concatenate([first, first * np.nan], axis=1), *others])
        for entry, index in enumerate(np.ndindex(sampled.shape or ())):
            for side, word in enumerate(("fine", "coarse")):
                prefix, suffix = "" if name is None else f"{name}.", list(index) if index else ""
                table[f"{prefix}{word}{suffix}"] = rows[:, side, entry]
    if sampled.weighting:
        first, *others = (each / each.mean(axis=0) for each in map(sampled.weights, count(), common))
        weights, name = np.concatenate([np.hstack([first, first * np.nan]), *others]), "weight"
        while name in by_name:
            name += "_"
        table[f"{name}.fine"], table[f"{name}.coarse"] = weights.T
    return table
