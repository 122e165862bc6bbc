"""Comparing an estimator's samples with its model as it is now, allowing for a solver's scatter."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import ContractError, SampleError
from ..evaluation.hierarchy import Hierarchy
from ..evaluation.leaks import SMALL, StateLeaks
from ..evaluation.samples import Samples
from ..evaluation.stored import AGREEMENT, EXACT, StoredSamples
from ..models.source import suffix_for
from ..parallel.ranks import JobRanks
from ..records.tally import Name
from .comparison import Comparison, another_value, seconds_to_compare

#: Every call pays for the comparison, so the search of a quantity with ties may take only this long, or a
#: tenth of the stored time. A level with fewer samples than this shows only its sample 0.
ROUTINE_SECONDS, EXTREMES_FROM = 1.0, 20

#: The scatter is measured on sample 0 and this many pairs of a low and a high sample.
PAIRS = 4

#: A change that shows in nearly all of those samples must exceed the scatter by this factor.
MARGIN = 4


class Scatter(NamedTuple):
    """How a quantity's samples on one level vary with the order in which they are computed, as gaps."""

    largest: float  #: Between two computations of a sample with the present model.
    common: float  #: Between the present model and the stored value, in nearly all samples.
    worst: float  #: The same, in the worst sample.

    @property
    def outlier(self) -> float:
        """The gap that one sample may have. A cold start leaves up to the root of a warm Newton's error."""
        return 10 * math.sqrt(self.largest)

    def explains(self, tolerance: float) -> bool:
        """Whether the stored values may be the present model's."""
        common, worst = max(MARGIN * self.largest, tolerance), max(self.outlier, tolerance)
        return self.largest > 0 and self.common <= common and self.worst <= worst


@dataclass
class Recomputation:
    """A comparison says how the samples differ from the model, or returns "". Methods are collective.

    The comparisons take at most half of the call's ``seconds``, beyond a few samples that are always taken.

    Attributes
    ----------
    unverified : int
        After :meth:`compare_all`, how many samples may have changed unseen.
    too_noisy : bool
        Whether some samples vary so much by themselves that no change would show.
    """

    samples: Samples
    hierarchy: Hierarchy
    leaks: StateLeaks
    ranks: JobRanks
    seconds: float

    def __post_init__(self) -> None:
        self._evaluator, tallies = self.hierarchy.evaluator, self.samples.tallies
        self._scatters: dict[tuple[int, Name], Scatter] = {}
        self.unverified, self.too_noisy = 0, False
        seconds = min(seconds_to_compare(tallies, self.ranks, ROUTINE_SECONDS), self.seconds / 4)
        self._comparison = Comparison(
            self._evaluator, tallies, self.ranks, seconds, EXTREMES_FROM, self._is_scatter
        )

    def levels_follow_change(self) -> bool:
        """Whether the built levels have followed a change, so that they work and give other samples."""
        try:
            differs = self.compare_few() or self.compare_all() or self.too_noisy
            return bool(differs) or not self.samples.tallies
        except ContractError:  # They return other names or shapes.
            return True
        except SampleError:  # For example, the mesh of a noise has moved.
            return False

    def builds_other_levels(self) -> bool:
        """Whether the model would now build levels that do not give the samples."""
        ranks, built = self.ranks, self.hierarchy
        spare = Hierarchy(built.source.rebuilt(), built.max_level, built.keep_bytes)
        spare.source.choose_scheme(ranks, built.source.scheme)
        other = replace(self, hierarchy=spare, seconds=math.inf)
        for level, tallies in enumerate(self.samples.tallies):
            spare.build(level, ranks)
            pair = spare.first_sample(level, ranks), tallies
            new, old = ({name: each.first[0].shape for name, each in one.by_name.items()} for one in pair)
            if not ranks.everywhere(new == old) or other.compare_few(slice(level, level + 1)):
                return True
        return bool(other.compare_all())

    def compare_few(self, levels: slice = slice(None)) -> str:
        """Compare the samples by which a checkpoint knows its model. Take the levels from 0 upwards."""
        for level in range(len(self.samples.tallies))[levels]:
            ranks = self.ranks.on(level)
            with ranks.together():
                block = self._evaluator.values(level, 0, 1, ranks)
            first = {name: [side[name][0] for side in block] for name in block[0]}
            if difference := self._comparison.check(level, first)[0]:
                return difference
        return ""

    def compare_all(self) -> str:
        """Compare all samples to rounding, as time allows. The levels advance in proportion."""
        ranks, tallies = self.ranks, self.samples.tallies
        deadline = ranks.clock() + min(seconds_to_compare(tallies, ranks), self.seconds / 4)
        done, self.unverified = [0] * len(tallies), sum(each.count for each in tallies)
        while left := [level for level, each in enumerate(tallies) if done[level] < each.count]:
            level = min(left, key=lambda level: done[level] / tallies[level].count)
            each = tallies[level]
            in_a_second = ranks.broadcast(math.ceil(ranks.global_comm.size / each.seconds_per_sample))
            most = min(in_a_second, self._evaluator.largest_batch(level), each.count - done[level])
            size = min(max(done[level], ranks.on(level).ensemble_comm.size), most)
            if difference := self._compare_closely(level, done[level], size):
                return difference
            done[level] += size
            if ranks.is_past(deadline):
                break
        return ""

    def _compare_closely(self, level: int, skip: int, size: int) -> str:
        """Compare ``size`` of a level's samples, after the first ``skip``. The members share the work."""
        ranks, stored, kept = self.ranks, self._stored(level), self.samples.kept[level]
        indices, parts = stored.share_out(
            skip, size, lambda start, block: {n: stored.gaps(n, start, block, kept[n]) for n in kept}
        )
        parts, verified = ranks.broadcast(parts), np.ones(size, bool)
        for name in stored.tallies.by_name:
            found = np.concatenate([part[name] for part in parts])
            verified &= ~np.isnan(found)
            if (differs := found > EXACT).any():
                index = int(indices[np.nanargmax(found)])
                varies = self.leaks.is_large(level, name) or self._is_random(level, name)
                if varies or self._depends_on_batch(level, name, index):
                    verified[:], self.too_noisy = False, True
                    continue
                scatter = self._scatter(level, name)
                if not scatter.explains(EXACT) or np.nanmax(found) > scatter.outlier:
                    return another_value(level, index) + suffix_for(name, "of")
                if MARGIN * scatter.largest > SMALL:
                    verified &= ~differs
        self.unverified -= int(verified.sum())
        return ""

    def _stored(self, level: int) -> StoredSamples:
        return StoredSamples(self._evaluator, level, self.samples.tallies[level], self.ranks)

    def _is_scatter(self, level: int, name: Name) -> bool:
        """Whether a quantity's samples differ by themselves as much as they differ from the stored ones."""
        if self.leaks.is_large(level, name):  # That has a warning of its own.
            return True
        return self._scatter(level, name).explains(AGREEMENT) or self._is_random(level, name)

    def _scatter(self, level: int, name: Name) -> Scatter:
        """Compute some samples in up to three orders, on the first member."""
        if (level, name) not in self._scatters:
            ranks, stored, runs = self.ranks.on(level), self._stored(level), []
            indices = np.array([0, *stored.extremes(name, PAIRS)])
            if len(indices) < 3:  # A sample needs others to follow, even if they have not been taken.
                indices = np.arange(3)
            places = np.arange(len(indices))
            orders = places, places[::-1], np.r_[places[1::2], places[::2]]
            with suppress(SampleError), ranks.together():
                for order in orders if ranks.ensemble_comm.rank == 0 else ():
                    runs.append(stored.recompute(indices[order].tolist())[name][np.argsort(order)])
                    if len(runs) == 2 and np.array_equal(runs[0], runs[1]):
                        break
            scatter = Scatter(0.0, 0.0, 0.0)
            if runs:
                gaps = stored.relative(name, np.array(runs) - stored.stored(name, indices)).min(axis=0)
                gaps = np.sort(gaps[~np.isnan(gaps)])
                largest = stored.relative(name, np.ptp(runs, axis=0)).max()
                scatter = Scatter(float(largest), gaps[len(gaps) // 5] if len(gaps) > 2 else 0.0, gaps[-1])
            self._scatters[level, name] = ranks.broadcast(scatter)
        return self._scatters[level, name]

    def _is_random(self, level: int, name: Name) -> bool:
        """Whether a source that may have randomness of its own gives other values for the very same batch."""
        ranks, evaluator, stored = self.ranks.on(level), self._evaluator, self._stored(level)
        if evaluator.source.is_repeatable(level):
            return False
        distances = stored.tallies.by_name[name].check_values.distances
        # With ties, it takes this many samples to see a few that are not of the commonest value.
        rare = len(distances) - int(np.unique(distances, return_counts=True)[1].max(initial=0))
        count = ranks.broadcast(min(8 * len(distances) // max(rare, 1), stored.tallies.count))
        count = min(max(count, 1), evaluator.largest_batch(level))
        with ranks.together():
            blocks = (evaluator.values(level, 0, count, ranks) for _ in range(2))
            first, second = (stored.distances(name, block) for block in blocks)
        width = np.ptp(np.quantile(np.r_[first, second], [0.25, 0.75])) or stored.spreads[name]
        return ranks.broadcast(bool(abs(first - second).max() > width / 2))

    def _depends_on_batch(self, level: int, name: Name, index: int) -> bool:
        """Whether a sampler gives a sample another value in a batch that starts elsewhere."""
        ranks, evaluator = self.ranks, self._evaluator
        if not evaluator.source.is_sampler or index == 0:  # Sample 0 is always in a batch of its own.
            return False
        with ranks.together():
            spans = [(index, index + 1), (max(index - 7, 0), index + 1)]
            first, second = (evaluator.values(level, *span, ranks)[0][name][-1] for span in spans)
            same = np.allclose(first, second, rtol=0, atol=EXACT * abs(first).max())
        return not ranks.everywhere(same)
