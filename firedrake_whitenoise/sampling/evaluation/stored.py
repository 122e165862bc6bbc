"""Computing stored samples again, and when two computations of a sample count as the same."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ..models.source import Block
from ..parallel.ranks import JobRanks
from ..parallel.schedule import slice_of
from ..records.kept import Kept
from ..records.quantity import Quantity, norm
from ..records.tally import Array, Name, Sums, Tallies, Tally, intersection, without_infinities
from .batches import Evaluator

T = TypeVar("T")

#: Two computations of a sample agree if they differ by no more than this fraction of its size and spread.
#: It leaves room for an iterative solver on another number of ranks.
AGREEMENT = 1e-4

#: Beside a large mean, that would hide any change. So they must also agree to OF_SPREAD times the spread,
#: or to OF_SIZE times the size.
OF_SPREAD, OF_SIZE = 0.05, 1e-6

#: A model without history repeats a sample to this fraction, even if a solver of ours changes its method.
EXACT = 1e-8


def allowance(size: float | Array, spread: float | Array) -> Array:
    """Return the difference up to which two computations of a value agree."""
    sharp = np.where(np.greater(spread, 0), np.maximum(OF_SPREAD * spread, OF_SIZE * size), np.inf)
    return np.minimum(AGREEMENT * (size + spread), sharp)


def same_first_sample(
    evaluator: Evaluator, level: int, name: Name, ranks: JobRanks, tally: Tally, values: Sequence[Array]
) -> bool:
    """Whether a fine value, and a coarse one if given, are those of a tally's sample 0 on all ranks."""
    if not ranks.everywhere(all(old.shape == new.shape for old, new in zip(tally.first, values))):
        return False
    same = True
    for side, value in zip(("fine", "coarse"), values):
        sums, quantity = tally.sums[side], evaluator.quantity(level, name, side)
        size, gap = norm(sums.shift, quantity), norm(value - sums.shift, quantity)
        same &= bool(gap <= allowance(size, math.sqrt(sums.square / tally.count)))
        same &= bool((abs(value - sums.shift) <= entry_allowances(sums, tally.count, quantity)).all())
    return ranks.everywhere(same)


def entry_allowances(stored: Sums, count: int, quantity: Quantity) -> Array:
    """Return the allowance for each entry. Those of an array may be in different units."""
    size, spread = abs(stored.shift), np.sqrt(stored.powers[1] / count)
    if quantity.distributed:
        return np.full_like(size, np.inf)  # The norm has to do.
    return np.maximum(allowance(size, spread), OF_SPREAD * spread) + OF_SIZE * (size + spread).max()


#: An entry of an array that is smaller than this fraction of the largest may hold mere rounding.
SMALLEST_ENTRY = 1e-4


class StoredSamples:
    """What is known of one level's samples. Its methods are collective on the member.

    Values are compared through their distance from sample 0, which the check values keep. A *gap* is a
    difference relative to the quantity's size plus its spread.
    """

    def __init__(self, evaluator: Evaluator, level: int, tallies: Tallies, ranks: JobRanks) -> None:
        self._evaluator, self._level, self.tallies, self._ranks = evaluator, level, tallies, ranks.on(level)
        self._quantities = evaluator.source.quantities[level]
        #: The standard deviation of each quantity, and the norm of its sample 0 plus that.
        self.spreads: dict[Name, float] = {}
        self.scales: dict[Name, float] = {}
        for name, tally in tallies.by_name.items():
            sums, quantity = tally.sums["fine"], self._quantities[name]
            offset = norm(sums.powers[0], quantity) / tally.count
            self.spreads[name] = math.sqrt(max(sums.square / tally.count - offset**2, 0))
            self.scales[name] = norm(sums.shift, quantity) + self.spreads[name]

    def relative(self, name: Name, differences: Array) -> Array:
        """Return differences of a quantity's distances as gaps."""
        return _ratio(differences, self.scales[name])

    def extremes(self, name: Name, pairs: int) -> list[int]:
        """Return samples that have check values, low and high in turn, so that each follows an unlike one."""
        check_values = self.tallies.by_name[name].check_values
        shared = check_values.indices != 0
        for other in self.tallies.by_name.values():
            shared &= np.isin(check_values.indices, other.check_values.indices)
        order = check_values.indices[shared][np.argsort(check_values.distances[shared], kind="stable")]
        in_turn = np.column_stack([order, order[::-1]]).ravel()[: min(2 * pairs, len(order))]
        return self._ranks.comm.bcast(in_turn.tolist())

    def has_ties(self, name: Name) -> bool:
        """Whether many samples have one value, as for an indicator, so that one of them shows little."""
        distances = self.tallies.by_name[name].check_values.distances
        return self._ranks.comm.bcast(1 < len(np.unique(distances)) < 0.9 * len(distances))

    def stored(self, name: Name, indices: Sequence[int] | np.ndarray) -> Array:
        """Return the distances that these samples had; NaN for one that has no check value."""
        check_values = self.tallies.by_name[name].check_values
        known = {0: 0.0} | dict(zip(check_values.indices.tolist(), check_values.distances.tolist()))
        return np.array([known.get(index, math.nan) for index in indices])

    def recompute(self, indices: Sequence[int]) -> dict[Name, Array]:
        """Return the distances that these samples have now, when they are computed in this order."""
        blocks = (self._evaluator.values(self._level, index, index + 1, self._ranks) for index in indices)
        rows = [{name: self.distances(name, block) for name in block[0]} for block in blocks]
        found = {name: np.ravel([row[name] for row in rows]) for name in self.tallies.by_name}
        return self._ranks.comm.bcast(found)

    def share_out(self, skip: int, count: int, keep: Callable[[int, Block], T]) -> tuple[np.ndarray, list[T]]:
        """Compute ``count`` samples again, after the first ``skip``. All members of the job take part.

        Return their indices, and ``keep(first index, values)`` for each batch.
        """
        ranks, done = self._ranks, self.tallies.done
        first, last = (count * (ranks.ensemble_comm.rank + k) // ranks.ensemble_comm.size for k in (0, 1))
        with ranks.together():
            spans = slice_of(done, skip + first, last - first)
            own = [keep(span[0], self._evaluator.values(self._level, *span, ranks)) for span in spans]
        indices = np.concatenate([np.arange(*span) for span in slice_of(done, skip, count)])
        return indices, [each for part in ranks.ensemble_comm.allgather(own) for each in part]

    def distances(self, name: Name, block: Block) -> Array:
        """Return the distances of some fine values."""
        return self._quantities[name].distances(block[0][name] - self.tallies.by_name[name].first[0])

    def gaps(self, name: Name, start: int, block: Block, kept: Kept) -> Array:
        """Return how far consecutive samples are from their stored values; NaN where those are not known.

        Kept values are compared entry by entry, and the others through their check values.
        """
        indices = np.arange(start, start + len(block[0][name]))
        gaps = self.relative(name, self.distances(name, block) - self.stored(name, indices))
        tally = self.tallies.by_name[name]
        scales = abs(tally.sums["fine"].shift) + np.sqrt(tally.sums["fine"].powers[1] / tally.count)
        scales = np.maximum(scales, SMALLEST_ENTRY * scales.max(initial=0))
        # A model's coarse value is compared on the level below.
        sides = block if self._evaluator.source.is_sampler else block[:1]
        for first, last in intersection([(start, start + len(indices))], kept.done):
            new = np.stack([side[name][first - start : last - start] for side in sides], axis=1)
            old = without_infinities(kept.rows([(first, last)])[:, : len(sides)])
            gaps[first - start : last - start] = _ratio(new - old, scales + abs(old)).max(axis=(1, 2))
        return gaps


def _ratio(differences: Array, scales: float | Array) -> Array:
    with np.errstate(over="ignore"):
        return abs(differences) / np.maximum(scales, sys.float_info.min)
