"""What is kept of a level's samples: which were taken, what they cost, and their power sums."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: Sets of indices are sorted lists of half-open ranges.
Ranges = list[tuple[int, int]]

#: The name of a quantity; None for the only one of a level that returns no dict.
Name = str | None

#: A name, a first index, and the values from it on as ``rows[sample, side, entry]``: fine, then coarse.
Values = tuple[Name, int, Array]

#: How many powers of each series are summed. Level 0 has no coarse series.
POWERS = {"difference": 4, "fine": 2, "coarse": 2}

#: Unless the sampling is random, the same is kept of the mean of each group, under these names.
GROUPS = {name: f"group_{name}" for name in POWERS}

#: With Sobol' points, row r of these `powers` is replicate r's part of the first row of "group_difference".
BY_REPLICATE = "replicates"

#: In the tally of importance weights, the first of these `powers` counts the fine weights that are zero.
ZERO_WEIGHTS = "zero_weights"

#: If some samples failed or were infinite, these `powers` count the values +∞ and −∞ of each entry, on either
#: side, and `square` counts the samples that failed. In all other sums, an infinite value counts as zero.
FAILURES = "failures"

#: The samples with an index below this have their check values kept.
FIRST_CHECK_VALUES = 4096


@dataclass(frozen=True)
class Sums:
    """Sums of the powers of ``x - shift`` over samples ``x``, entry by entry.

    The shift is the level's sample 0. Since it is one of the samples, the central moments of ``n``
    of them lose at most a factor of about ``n`` to cancellation, however large their mean is; and since it
    is the same everywhere, sums from different processes simply add.
    """

    shift: Array
    powers: Array  #: Row ``k`` is the sum of ``(x - shift) ** (k + 1)``.
    square: float  #: The sum of the squared norms of ``x - shift``.

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.shift, self.powers + other.powers, self.square + other.square)

    def mean(self, n: int) -> Array:
        """Return the mean of each entry."""
        return self.shift + self.powers[0] / n

    def variance(self, n: int) -> Array:
        """Return the unbiased variance of each entry."""
        return np.maximum(self.powers[1] - self.powers[0] ** 2 / n, 0) / (n - 1)

    def kurtosis_parts(self, n: int) -> tuple[Array, Array]:
        """Return ``m₄ / m₂`` and ``m₂`` for each entry, from the central moments; zeros where ``m₂ = 0``."""
        s1, s2, s3, s4 = self.powers / n
        with np.errstate(all="ignore"):
            m2 = np.maximum(s2 - s1**2, 0)
            m4 = s4 - 4 * s1 * s3 + 6 * s1**2 * s2 - 3 * s1**4
            return np.where(m2 > 0, m4 / m2, 0), m2


@dataclass(frozen=True)
class CheckValues:
    """One number for each of some samples, by which a resumed run recognises its model.

    The number is how far the fine value is from that of sample 0: see ``Quantity.distances``.
    """

    indices: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    distances: Array = field(default_factory=lambda: np.empty(0))

    def __add__(self, other: CheckValues) -> CheckValues:
        indices, first = np.unique(np.concatenate([self.indices, other.indices]), return_index=True)
        return CheckValues(indices, np.concatenate([self.distances, other.distances])[first]).selected()

    def selected(self) -> CheckValues:
        """Return the first samples and the extremes. The indices must be in order."""
        keep = self.indices < FIRST_CHECK_VALUES
        keep[self._extremes()] = True
        return CheckValues(self.indices[keep], self.distances[keep])

    def extremes(self) -> NDArray[np.int64]:
        """Return the indices of the samples with the least and the greatest distance."""
        return self.indices[self._extremes()]

    def _extremes(self) -> list[np.intp]:
        return [self.distances.argmin(), self.distances.argmax()] if len(self.indices) else []


@dataclass(frozen=True)
class Tally:
    """Some samples of one quantity on one level."""

    done: Ranges
    sums: dict[str, Sums]
    seconds: float  #: Time spent on ``timed`` samples, summed over ranks.
    timed: int  #: Zero if the only time known is that of one first call, which includes compilation.
    check_values: CheckValues = CheckValues()

    @property
    def count(self) -> int:
        """The number of samples."""
        return sum(stop - start for start, stop in self.done)

    @property
    def zero_weights(self) -> int:
        """For the tally of importance weights, how many of the fine ones are zero."""
        return int(self.sums[ZERO_WEIGHTS].powers[0, 0])

    @property
    def failures(self) -> int:
        """How many samples have a value from ``on_failure``, on either side."""
        return round(self.sums[FAILURES].square) if FAILURES in self.sums else 0

    @property
    def first(self) -> list[Array]:
        """The fine value of sample 0 and, above level 0, its coarse one."""
        return [self.sums[side].shift for side in ("fine", "coarse") if side in self.sums]

    @property
    def seconds_per_sample(self) -> float:
        """The time of one sample, summed over the ranks that share it."""
        return max(self.seconds / max(self.timed, 1), 1e-12)

    def __add__(self, other: Tally) -> Tally:
        timings = [tally.seconds for tally in (self, other) if tally.timed]
        seconds = sum(timings) if timings else min(self.seconds, other.seconds)
        both = {name: each + other.sums[name] for name, each in self.sums.items() if name in other.sums}
        sums = self.sums | other.sums | both
        check_values = self.check_values + other.check_values
        return Tally(union(self.done + other.done), sums, seconds, self.timed + other.timed, check_values)

    def selected(self, entries: np.ndarray) -> Tally:
        """Return the tally of some entries of an array."""
        sums = {}
        for name, each in self.sums.items():
            square = 0.0 if name.startswith(BY_REPLICATE) else float(each.powers[1, entries].sum())
            square = each.square if name == FAILURES else square
            sums[name] = Sums(each.shift[entries], each.powers[:, entries], square)
        return Tally(self.done, sums, self.seconds, self.timed)


@dataclass(frozen=True)
class Tallies:
    """The same samples of all quantities of a level."""

    by_name: dict[Name, Tally]  #: In the order of the names.
    values: tuple[Values, ...] = ()  #: The values that have yet to be added to the kept samples.

    @property
    def _one(self) -> Tally:
        return next(iter(self.by_name.values()))

    @property
    def done(self) -> Ranges:
        """The indices of the samples."""
        return self._one.done

    @property
    def count(self) -> int:
        """The number of samples."""
        return self._one.count

    @property
    def seconds_per_sample(self) -> float:
        """The time of one sample, summed over the ranks that share it."""
        return self._one.seconds_per_sample

    def __add__(self, other: Tallies) -> Tallies:
        sums = {name: tally + other.by_name[name] for name, tally in self.by_name.items()}
        return Tallies(sums, self.values + other.values)


def without_infinities(values: Array) -> Array:
    """Return the values as they enter the sums."""
    return np.where(np.isinf(values), 0.0, values)


def without(ranges: Ranges, others: Ranges) -> Ranges:
    """Return the indices of ``ranges`` that are not in ``others``."""
    left = []
    for start, stop in ranges:
        for first, last in others:
            if first < stop and last > start:
                left.append((start, first))
                start = last
        left.append((start, stop))
    return [(start, stop) for start, stop in left if start < stop]


def intersection(ranges: Ranges, others: Ranges) -> Ranges:
    """Return the indices of ``ranges`` that are also in ``others``."""
    return without(ranges, without(ranges, others))


def union(ranges: Ranges) -> Ranges:
    """Sort disjoint ranges, and join those that touch."""
    joined: Ranges = []
    for start, stop in sorted(ranges):
        if joined and joined[-1][1] == start:
            joined[-1] = (joined[-1][0], stop)
        else:
            joined.append((start, stop))
    return joined
