"""Whether stored samples came from the model in hand, found by computing some of them again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..evaluation.batches import Evaluator, joined
from ..evaluation.stored import AGREEMENT, StoredSamples, allowance, entry_allowances, same_first_sample
from ..models.source import Rows, suffix_for
from ..parallel.ranks import JobRanks
from ..records.quantity import Quantity, norm
from ..records.tally import FIRST_CHECK_VALUES, Array, CheckValues, Name, Tallies, Tally

#: Level 0 is searched for ties in a twentieth of its samples, but within these bounds.
FEWEST_SAMPLES, MOST_SAMPLES = 8, 32

#: A quantity with ties is compared for a tenth of the stored time, but within these bounds, in seconds.
SHORTEST_CHECK, LONGEST_CHECK = 30.0, 600.0

#: Without check values only statistics can tell models apart, which takes at least this many samples.
SAMPLES_WITHOUT_CHECK_VALUES = 20_000

#: The chance that those statistics refuse the right model.
FALSE_ALARM = 1e-7


def seconds_to_compare(tallies: list[Tallies], ranks: JobRanks, shortest: float = SHORTEST_CHECK) -> float:
    """Return how long stored samples may be computed again, beyond the few that always are."""
    stored = sum(tally.count * tally.seconds_per_sample for tally in tallies) / ranks.global_comm.size
    return min(max(stored / 10, shortest), LONGEST_CHECK)


def another_value(level: int, index: int) -> str:
    return f"sample {index} of level {level} now has another value"


@dataclass
class Comparison:
    """Compares stored levels, from 0 upwards, with the source. Collective on the job.

    One sample tells two models apart unless its value is one that many samples have, as for an
    indicator. So level 0 is searched for such ties. Without them a few samples are compared, and with them
    enough to show a change of the mean as large as its standard error.

    That search takes at most ``seconds``. Only levels with at least ``extremes_from`` samples have their
    extremes compared. A difference does not count if ``is_scatter(level, name)``.
    """

    evaluator: Evaluator
    tallies: list[Tallies]
    ranks: JobRanks
    seconds: float
    extremes_from: int = 0
    is_scatter: Callable[[int, Name], bool] = lambda level, name: False

    def __post_init__(self) -> None:
        self._tied: list[Name] = []
        self._first_samples: dict[int, dict[Name, _FirstSamples]] = {}

    def check(self, level: int, first: Mapping[Name, Sequence[Array]]) -> tuple[str, Tallies]:
        """Return how the level differs, if it does; and its tallies, with the new check values.

        ``first`` has the present fine and coarse values of its sample 0.
        """
        stored, ranks, source = self.tallies[level], self.ranks, self.evaluator.source
        for name, tally in stored.by_name.items():
            # A model's coarse value comes from the level below, which has been compared. Its noise may
            # depend on how this machine rounds, which does not change its distribution.
            values = first[name][: 2 if source.is_sampler else 1]
            same = same_first_sample(self.evaluator, level, name, ranks, tally, values)
            if not (same or self.is_scatter(level, name)):
                return another_value(level, 0) + suffix_for(name, "of"), stored
        quantities = source.quantities[level]
        found = {name: _FirstSamples(tally, quantities[name]) for name, tally in stored.by_name.items()}
        self._first_samples[level] = found
        self._gather(level, found)
        single: dict[int, Rows] = {}
        for name, new in found.items():
            suffix = suffix_for(name, "of")
            plausible = ranks.everywhere(new.plausible(source.scheme.group))
            # A sampler with randomness of its own has only this test, so scatter is no excuse for it.
            if not plausible and (source.is_sampler or not self.is_scatter(level, name)):
                problem = f"the first {new.count} samples of level {level} now have another mean"
                return problem + suffix, stored
            if (problem := self._contradiction(level, name, single)) and not self.is_scatter(level, name):
                if source.is_sampler and any(self._depends_on_batch(each, name) for each in {0, level}):
                    return "", stored  # Its samples depend on their batch, so only their statistics compare.
                return problem + suffix, stored
        return "", Tallies({name: new.with_check_values() for name, new in found.items()})

    def _gather(self, level: int, found: dict[Name, _FirstSamples]) -> None:
        """Compute as many of the first samples again as the quantities need."""
        ranks, taken = self.ranks, self.tallies[level].count
        count = 1 if level else min(max(taken // 20, FEWEST_SAMPLES), MOST_SAMPLES, taken)
        if level == 0 and count > 1:
            self._tied = []
            indices, parts = zip(*self._recompute(level, 1, count))
            for name, rows in joined(parts).items():
                found[name].add(np.concatenate(indices), rows)
                if not ranks.everywhere(not found[name].has_ties(rows)):
                    self._tied.append(name)
        if self._tied:
            deadline = ranks.clock() + self.seconds / len(self.tallies)
            wanted = ranks.broadcast(max([found[name].samples_needed() for name in self._tied]))
            for places, part in self._recompute(level, count, wanted):
                for name, rows in part.items():
                    found[name].add(places, rows)
                if ranks.is_past(deadline):
                    break

    def _contradiction(self, level: int, name: Name, single: dict[int, Rows]) -> str:
        """Say which stored fact the new samples contradict, if any. ``single`` caches samples by index."""
        ranks, new, done = self.ranks, self._first_samples[level][name], self.tallies[level].done
        check_values = self.tallies[level].by_name[name].check_values
        index = ranks.broadcast(new.first_mismatch(check_values, new.indices, new.distances))
        # The extremes show a change that touches the tails alone, such as a cap.
        extremes = check_values.extremes()[: 2 if self.tallies[level].count >= self.extremes_from else 0]
        for extreme in ranks.broadcast(np.setdiff1d(extremes, new.indices).tolist()):
            if index is None:
                if extreme not in single:
                    place = sum(max(min(stop, extreme) - start, 0) for start, stop in done)
                    _, single[extreme] = self._rows(level, place, 1)
                distances = new.measure(single[extreme][name])
                index = ranks.broadcast(new.first_mismatch(check_values, np.array([extreme]), distances))
        if index is not None:
            return another_value(level, index)
        if not ranks.everywhere(new.fits_the_sums()):
            return f"some of the first {new.count} samples of level {level} now have another value"
        return ""

    def _depends_on_batch(self, level: int, name: Name) -> bool:
        """Whether a sampler gives other values for the first samples, in batches that start elsewhere."""
        new = self._first_samples[level][name]
        first = CheckValues(new.indices, new.distances)
        for start in range(3, new.count, 100):
            indices, rows = self._rows(level, start, min(100, new.count - start))
            differs = new.first_mismatch(first, indices, new.measure(rows[name]))
            if self.ranks.broadcast(differs) is not None:
                return True
        return False

    def _recompute(self, level: int, start: int, stop: int) -> Iterator[tuple[np.ndarray, Rows]]:
        """Yield the indices and fine values of the stored samples at places ``start`` to ``stop``."""
        most = self.evaluator.largest_batch(level)
        while start < stop:
            size = min(max(start, self.ranks.on(level).ensemble_comm.size), most, stop - start)
            yield self._rows(level, start, size)
            start += size

    def _rows(self, level: int, skip: int, count: int) -> tuple[np.ndarray, Rows]:
        stored = StoredSamples(self.evaluator, level, self.tallies[level], self.ranks)
        indices, parts = stored.share_out(skip, count, lambda _, block: block[0])
        return indices, joined(parts)


class _FirstSamples:
    """The first samples of one quantity on one level, computed again. Sample 0 is known to agree."""

    def __init__(self, tally: Tally, quantity: Quantity) -> None:
        self._tally, self._stored, self._quantity = tally, tally.sums["fine"], quantity
        self.indices, self.distances = np.zeros(1, np.int64), np.zeros(1)
        self._powers = np.zeros_like(self._stored.powers)
        self._largest = np.zeros_like(self._stored.shift)
        self._size = norm(self._stored.shift, quantity)
        self._spread = math.sqrt(self._stored.square / tally.count)
        scale = quantity.largest(abs(self._stored.shift) + np.sqrt(self._stored.powers[1] / tally.count))
        #: How far each entry of a sample may be from its earlier value.
        self._slack = 2 * np.minimum(entry_allowances(self._stored, tally.count, quantity), AGREEMENT * scale)

    @property
    def count(self) -> int:
        return len(self.indices)

    def measure(self, rows: Array) -> Array:
        """Return the check value of each row."""
        return self._quantity.distances(rows - self._stored.shift)

    def add(self, indices: np.ndarray, rows: Array) -> None:
        centred = rows - self._stored.shift
        self.indices = np.concatenate([self.indices, indices])
        self.distances = np.concatenate([self.distances, self.measure(rows)])
        self._powers += [centred.sum(axis=0), np.square(centred).sum(axis=0)]
        self._largest = np.maximum(self._largest, abs(centred).max(axis=0))

    def with_check_values(self) -> Tally:
        """Return the stored tally, with the check values of these samples too."""
        new = CheckValues(self.indices, self.distances)
        return replace(self._tally, check_values=self._tally.check_values + new)

    def has_ties(self, rows: Array) -> bool:
        """Whether one of this rank's entries has the same value in two of the first samples."""
        tied = (np.diff(np.sort(np.vstack([self._stored.shift, rows]), axis=0), axis=0) == 0).any(axis=0)
        # Entries that never vary, such as boundary values, are no ties, unless they may be indicators.
        varies = self._stored.powers[1] > 0
        event = np.isin(self._stored.shift, (0, 1)) & (not self._quantity.distributed)
        return bool((tied & (varies | event | (self._stored.square == 0))).any())

    def samples_needed(self) -> int:
        """Return how many samples show a change of the mean by one standard error, with a chance of 98%.

        For an event of probability p the kurtosis is about 1/p, and such a change touches one
        sample in √(N/p).
        """
        n, check_values = self._tally.count, self._tally.check_values
        fourth, second = map(self._quantity.total, self._tally.sums["difference"].kurtosis_parts(n))
        wanted = 4 * math.sqrt(n * (fourth / second if 0 < fourth < n * second else n))
        if len(check_values.indices) < min(n, FIRST_CHECK_VALUES):
            wanted = max(wanted, SAMPLES_WITHOUT_CHECK_VALUES)
        return n if wanted > n / 2 else math.ceil(wanted)

    def first_mismatch(self, check_values: CheckValues, indices: np.ndarray, distances: Array) -> int | None:
        """Return the first of ``indices`` whose distance is not its stored check value."""
        common, theirs, ours = np.intersect1d(check_values.indices, indices, return_indices=True)
        expected = check_values.distances[theirs]
        differs = abs(distances[ours] - expected) > 2 * allowance(self._size + abs(expected), self._spread)
        return int(common[differs.argmax()]) if differs.any() else None

    def fits_the_sums(self) -> bool:
        """Whether these samples and any others together could give the stored sums, in every entry."""
        rest, slack = self._tally.count - self.count, self._slack
        first, second = self._stored.powers - self._powers
        margin = 2 * slack * np.sqrt(self.count * self._powers[1]) + self.count * slack**2
        margin += 1e-9 * self._stored.powers[1]
        fits = second >= -margin
        if not rest:
            fits &= (second <= margin) & (abs(first) <= self.count * slack)
        return bool(fits.all())

    def plausible(self, group: int) -> bool:
        """Whether these samples' mean is near the stored one in every entry, by Bernstein's inequality.

        At worst, a ``group`` of samples tells no more than one.
        """
        n, m = self._tally.count, self.count
        if m < FEWEST_SAMPLES:
            return True
        mean, stored = self._powers[0] / m, self._stored.powers[0] / n
        variance = np.maximum(self._stored.variance(n), self._powers[1] / m - mean**2)
        exponent = group * math.log(2 * self._quantity.size / FALSE_ALARM) / m
        reach = self._largest + abs(stored)
        bound = np.sqrt(2 * variance * exponent) + 2 * reach * exponent / 3
        return bool((abs(mean - stored) <= bound + self._slack).all())
