"""The sampling error of a sum over levels: what the samples show, and what they may have missed.

A run that stops when its error looks small selects the samples that understate it. Two things can be
wrong with the variance that they show:

- N samples say nothing of an event whose probability is about 1/N. If it moves a sample by J, missing it
  moves the mean by J/N, so no level's error is taken to be less. J is the size of the deviations that carry
  the variance, √(m₄/m₂). It comes from the level's own samples, and from those of the level below.
- The variance is itself an estimate, from few replicates or from a few large samples. So the error is
  widened by Student's t, with the degrees of freedom of Welch and Satterthwaite. Samples that miss a long
  tail have too small a mean and too small a variance together, so t gets the Edgeworth term for skewness.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...sampling.records.tally import Array
from .diagnostics import decay_rate

#: The error is widened until Student's t exceeds three errors on one side with no more than this chance.
MISS_PROBABILITY = 0.002

#: A level's corrections are predicted to be at least this fraction of those of the level below: second order.
FASTEST_RATIO = 0.25

#: The levels below bound a level's variance from below, which is worth this many degrees of freedom.
MIN_FREEDOM = 4


class LevelError(NamedTuple):
    """One level's part in a mean or in another statistic. All its variances are for one sample."""

    samples: int
    mean: float  #: The level's correction, or its norm.
    observed: float  #: ``samples`` times the variance of ``mean``, as the samples show it.
    freedom: float  #: The degrees of freedom of ``observed``.
    independent: float  #: What ``observed`` would be without Sobol' points.
    kurtosis: float  #: Of the independent samples or pairs.
    group: int  #: 2 for antithetic pairs, and otherwise 1.
    gap: float = 0.0  #: On level 0, the widest interval that has samples on both sides and none inside.
    #: The size of an event that the samples may have missed, and the most that it can add to the variance.
    missed: tuple[tuple[float, float], ...] = ()

    @property
    def jump(self) -> float:
        """J, the size of the deviations that carry the variance. Few samples understate a kurtosis."""
        return math.sqrt(self.group * self.independent) * math.sqrt(max(3, self.kurtosis))

    @property
    def long_tail(self) -> float:
        """About m₃/m₂, if the kurtosis beyond a normal's is all from one tail."""
        return self.jump * math.sqrt(1 - 3 / self.kurtosis) if self.kurtosis > 3 else 0.0

    def variance(self, error: float = math.inf) -> float:
        """Return the variance with what the samples may have missed.

        A missed event of size J adds J²/N. A plan for an ``error`` needs N ≥ J/error, so N is taken as that.
        """
        shares = (min(jump * min(jump / self.samples, error), most) for jump, most in self.missed)
        return max([self.observed, *shares])

    @property
    def error(self) -> float:
        """The standard error of ``mean``."""
        return math.sqrt(self.variance() / self.samples)


def degrees_of_freedom(count: int, kurtosis: float) -> float:
    """Return the degrees of freedom of the variance of ``count`` independent values."""
    return min(count - 1, 2 * count / (kurtosis - 1)) if kurtosis > 3 else count - 1


def widest_gap(values: Array) -> float:
    """Return the `LevelError.gap` of some values. The outermost are left out, as any tail is sparse there."""
    return float(np.diff(np.sort(values)[2:-2]).max(initial=0))


def with_missed_events(levels: Sequence[LevelError]) -> list[LevelError]:
    """Return the levels with their ``missed`` events. One with a single sample is left as it is."""
    found: list[LevelError] = []
    jumps: list[float] = []
    variances: list[float] = []
    for number, level in enumerate(levels):
        jump, variance = np.nan_to_num([level.jump, level.independent]).tolist()
        missed = [*level.missed, (jump, math.inf)]
        if number == 1:
            # A gap in the values shows a jump, which a pair may straddle.
            missed.append((max(levels[0].gap, FASTEST_RATIO * jumps[0]), math.inf))
        elif number:
            # Jumps keep their size and become rarer, while smooth corrections shrink.
            ratio = jumps[-1] / jumps[-2] if jumps[-2] and variance else 1
            missed.append((jumps[-1] * clipped_ratio(ratio), variances[-1] * variance_ratio(variances)))
        found.append(level._replace(missed=tuple(missed)))
        if number > 1 and variance:  # So that two levels whose few samples agree do not mislead the next.
            variance = max(variance, found[-1].variance())
        jumps.append(max(jump, math.sqrt(3 * level.group * variance)))
        variances.append(variance)
    return found


def clipped_ratio(ratio: float) -> float:
    """Limit a predicted ratio of two successive corrections to between second order and no decay."""
    return min(ratio, 1) if ratio > FASTEST_RATIO else FASTEST_RATIO


def variance_ratio(variances: Sequence[float]) -> float:
    """Predict the factor by which the next level's variance is less than the last of these, from level 0."""
    rate = decay_rate(variances[1:][-3:])
    return clipped_ratio(2 ** (-rate / 2)) ** 2 if math.isfinite(rate) else 0.5


def widening_factor(levels: Sequence[LevelError]) -> float:
    """Return the factor on the standard error for the uncertainty of the variances, or 1."""
    errors = np.array([level.error for level in levels])
    if not 0 < errors.max() < math.inf:
        return 1.0
    total = math.hypot(*errors)
    shares, freedoms = (errors / total) ** 2, np.fmax([level.freedom for level in levels], MIN_FREEDOM)
    t = float(stdtrit(1 / (shares**2 / freedoms).sum(), 1 - MISS_PROBABILITY))
    skewness = math.hypot(*(level.long_tail / level.samples for level in levels)) / total
    return max((t + skewness * (1 + 2 * 3**2) / 6) / 3, 1)


def total_error(levels: Sequence[LevelError]) -> float:
    """Return the standard error of the sum, widened."""
    return math.hypot(*(level.error for level in levels)) * widening_factor(levels)
