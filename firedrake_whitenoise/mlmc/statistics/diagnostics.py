"""From power sums to what the paper reports: the levels' moments, the rates and the errors."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .quantity import Quantity
from .tally import Array, Sums, Tally

#: Above this kurtosis, a level's variance rests on a few rare samples.
KURTOSIS_LIMIT = 100.0

#: The slowest decay of the bias that is assumed, whatever the fit says.
SLOWEST_RATE = 0.5


@dataclass(frozen=True)
class LevelStatistics:
    """The statistics of one level, whose correction is ``Y = P_l - P_(l-1)``, or ``P_0`` on level 0.

    For an array or a Function, a mean is given by its norm, and a variance is ``E‖Y - E Y‖²``.
    What the samples cannot tell is NaN.
    """

    samples: int
    mean: float  #: Of ``Y``.
    variance: float  #: Of ``Y``.
    fine_mean: float  #: Of ``P_l``.
    fine_variance: float  #: Of ``P_l``.
    coarse_variance: float  #: Of ``P_(l-1)``, from this level's samples.
    cost: float  #: Of one sample of ``Y``.
    kurtosis: float  #: Of ``Y``; the mean over its entries, weighted by their variances.
    telescoping: float  #: The paper's ``T``.
    consistent: bool  #: False if ``T > 1``, unless a variance from too few samples explains that.


def summarise(
    tallies: Sequence[Tally], quantities: Sequence[Quantity], costs: Sequence[float]
) -> list[LevelStatistics]:
    """Return the statistics of each level."""
    levels: list[LevelStatistics] = []
    for level, (tally, quantity, cost) in enumerate(zip(tallies, quantities, costs, strict=True)):
        n, difference, fine = tally.count, tally.sums["difference"], tally.sums["fine"]
        variance, fine_variance = _variance(difference, n, quantity), _variance(fine, n, quantity)
        fourth, second = (quantity.total(part) for part in difference.kurtosis_parts(n))
        fine_mean = magnitude(fine.mean(n), quantity)
        rounding = 4 * sys.float_info.epsilon * (abs(fine_mean) + math.sqrt(fine_variance))
        coarse_variance, telescoping, consistent = math.nan, math.nan, True
        if level:
            below, m, coarse = levels[-1], tallies[level - 1].count, tally.sums["coarse"]
            coarse_variance = _variance(coarse, n, quantities[level - 1])
            # The paper's a - b + c is the difference of two estimates of E P_(l-1).
            gap = norm(tallies[level - 1].sums["fine"].mean(m) - coarse.mean(n), quantities[level - 1])
            errors = sum(map(math.sqrt, (variance / n, fine_variance / n, below.fine_variance / m)))
            telescoping = gap / max(3 * errors, 100 * rounding, sys.float_info.min)
            # A few samples may have a small variance by chance, so the larger of two estimates is used.
            spread = math.sqrt(max(below.fine_variance, coarse_variance) * (1 / n + 1 / m))
            consistent = not (telescoping > 1 and gap > 3 * spread)
        levels.append(
            LevelStatistics(
                samples=n,
                mean=magnitude(difference.mean(n), quantity),
                variance=variance,
                fine_mean=fine_mean,
                fine_variance=fine_variance,
                coarse_variance=coarse_variance,
                cost=cost,
                kurtosis=fourth / second if second > 0 and math.sqrt(variance) > rounding else math.nan,
                telescoping=telescoping,
                consistent=consistent,
            )
        )
    return levels


def norm(vector: Array, quantity: Quantity) -> float:
    """Return the norm of one value of ``quantity``."""
    return math.sqrt(max(quantity.square(vector[None]), 0))


def magnitude(vector: Array, quantity: Quantity) -> float:
    """Return a number with its sign, or the norm of anything else."""
    return norm(vector, quantity) if quantity.shape else float(vector[0])


def _variance(sums: Sums, n: int, quantity: Quantity) -> float:
    return max(sums.square - quantity.square(sums.powers[:1]) / n, 0) / (n - 1) if n > 1 else math.nan


def mean_vector(tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> Array:
    """Return the estimate of the mean, on the finest level."""
    mean = tallies[0].sums["difference"].mean(tallies[0].count)
    for tally, quantity in zip(tallies[1:], quantities[1:], strict=True):
        mean = quantity.lift(mean[None])[0] + tally.sums["difference"].mean(tally.count)
    return mean


def variance_vector(tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> Array:
    """Return the multilevel estimate of each entry's variance, ``Σ (s²[P_l] - s²[P_(l-1)])``.

    Each coarse variance is subtracted on its own level, so that the sum telescopes exactly.
    A level with one sample adds nothing.
    """
    if tallies[0].count < 2:
        return np.full_like(tallies[-1].sums["fine"].shift, np.nan)
    variance = tallies[0].sums["fine"].variance(tallies[0].count)
    for tally, quantity in zip(tallies[1:], quantities[1:], strict=True):
        if (n := tally.count) < 2:
            variance = quantity.lift(variance[None])[0]
        else:
            rest = variance - tally.sums["coarse"].variance(n)
            variance = quantity.lift(rest[None])[0] + tally.sums["fine"].variance(n)
    return np.maximum(variance, 0)


def mean_errors(levels: Sequence[LevelStatistics]) -> list[float]:
    """Return the standard error of each level's mean. One sample borrows the variance of the level below."""
    errors, variance = [], math.nan
    for level in levels:
        if level.samples > 1:
            variance = level.variance
        errors.append(math.sqrt(variance / level.samples))
    return errors


def std_error(levels: Sequence[LevelStatistics]) -> float:
    """Return the standard error of the estimate."""
    return math.hypot(*mean_errors(levels))


def is_unseen_event(tallies: Sequence[Tally]) -> bool:
    """Whether all samples of all levels are equal, with nothing but zeros and ones on this rank.

    An indicator looks like that until its event happens.
    """
    series = [sums for tally in tallies for name, sums in tally.sums.items() if name != "difference"]
    unmoved = all(not tally.sums["difference"].shift.any() for tally in tallies[1:])
    return unmoved and all(sums.square == 0 and np.isin(sums.shift, (0, 1)).all() for sums in series)


def decay_rate(values: Sequence[float], depths: Sequence[float] | None = None) -> float:
    """Fit ``value = c 2^(-rate depth)`` to the positive values, or return NaN if there are not two.

    The depths are 0, 1, ... by default.
    """
    pairs = zip(depths or range(len(values)), values, strict=True)
    points = [(depth, math.log2(value)) for depth, value in pairs if 0 < value < math.inf]
    if len(points) < 2:
        return math.nan
    x, y = np.array(points).T
    x -= x.mean()
    return float(-(x @ y) / (x @ x))


def correction_sizes(levels: Sequence[LevelStatistics], errors: float = 1) -> list[float]:
    """Return ``|E Y|`` on the levels above 0.

    The standard error is added in quadrature, so that a mean which is zero by chance does not pass
    for convergence. A negative multiple of the error is subtracted instead, for a lower bound.
    """
    pairs = zip(levels[1:], np.nan_to_num(mean_errors(levels)[1:]), strict=True)
    if errors < 0:
        return [max(abs(level.mean) + errors * error, 0) for level, error in pairs]
    return [math.hypot(level.mean, errors * error) for level, error in pairs]


def doubts(levels: Sequence[LevelStatistics], if_constant: str) -> list[str]:
    """Return the reasons that the diagnostics give to distrust an estimate."""
    reasons = []
    for number, level in enumerate(levels):
        if not level.consistent:
            reasons.append(
                f"The telescoping check fails on level {number}: T = {level.telescoping:.3g} > 1. Its coarse "
                f"values should have the same distribution as the fine values of level {number - 1}; "
                "if they do not, the estimate is biased."
            )
        if (
            if_constant
            and level.samples >= 10
            and math.sqrt(level.fine_variance) <= 1e-14 * abs(level.fine_mean)
        ):
            reasons.append(
                f"All {level.samples} samples of level {number} have the same value. {if_constant}"
            )
        if level.kurtosis > KURTOSIS_LIMIT:
            reasons.append(
                f"The kurtosis on level {number} is {level.kurtosis:.0f}, above {KURTOSIS_LIMIT:.0f}: rare "
                "samples dominate its variance, so the error may be underestimated. "
                "Smooth the quantity, or take more samples with run()."
            )
    return reasons
