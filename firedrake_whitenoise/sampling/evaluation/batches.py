"""One member's work: turning ranges of indices into tallies."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...random import seeds
from ..errors import ContractError, SampleError
from ..models.failures import FAILED, summable
from ..models.source import Block, Rows, Source
from ..parallel.ranks import JobRanks
from ..parallel.schedule import slice_of
from ..records.inference import WEIGHT
from ..records.kept import most_kept
from ..records.quantity import Quantity
from ..records.tally import (
    BY_REPLICATE,
    FAILURES,
    GROUPS,
    POWERS,
    Array,
    CheckValues,
    Name,
    Ranges,
    Sums,
    Tallies,
    Tally,
)
from ..records.weighted import SIDES, group_means, sums_of_weights, weighted_sums

#: A batch has at most this many samples, and at most this many entries in all its values.
BATCH_SAMPLES, BATCH_ENTRIES = 2**13, 2**20

#: A round ends when its values take a sixteenth of ``keep_bytes``, but within these numbers of bytes.
FEWEST_WAITING, MOST_WAITING = 2**22, 2**27


class Evaluator:
    """Draws samples from a source. All methods are collective on one member.

    The values of the first samples come with their tallies, up to ``keep_bytes`` over all levels.
    """

    def __init__(self, source: Source, keep_bytes: float) -> None:
        self.source, self._keep_bytes = source, keep_bytes
        self._taken: Counter[int] = Counter()

    def first(self, level: int, ranks: JobRanks) -> Tallies:
        """Return the tallies of the first group. Its first sample and its mean are the level's shifts."""
        start, group = ranks.clock(), self.source.scheme.group
        (block,) = self._batch(level, 0, group, ranks)
        found = self._summarise(level, 0, block, None)
        self._taken[level] += group
        return _timed(found, (ranks.clock() - start) * ranks.comm.size / group, 0)

    def values(self, level: int, start: int, stop: int, ranks: JobRanks) -> Block:
        """Return the values of these samples as they enter the sums, and record nothing."""
        (block,) = self._batch(level, start, stop, ranks)
        return tuple(map(summable, block))

    def tallies(
        self, level: int, start: int, stop: int, known: Tallies, ranks: JobRanks, end: float, limit: float
    ) -> Iterator[Tallies]:
        """Yield tallies of the samples from ``start``, about the shifts of ``known``, batch by batch.

        No batch is begun after the time ``end``, and each should be over by the time ``limit``.
        """
        seconds = known.seconds_per_sample / ranks.comm.size
        most, group = self.largest_batch(level), self.source.scheme.group
        now = ranks.clock()
        while start < stop:
            ranks.sample_seconds = seconds
            # A level's first call may compile, so it is not timed. After it, a batch is at most as large as
            # all earlier ones together, in case this member is slower than the timings say.
            taken = self._taken[level]
            affordable = min(self.source.batch_seconds, limit - now) / seconds
            size = group * max(math.floor(min(affordable, taken, most, stop - start) / group), 1)
            for block in self._batch(level, start, start + size, ranks):
                if not (count := _length(block) // group * group):  # A failure may have cut a pair.
                    continue
                whole = tuple({name: rows[:count] for name, rows in side.items()} for side in block)
                found = self._summarise(level, start, whole, known)
                before, now = now, ranks.clock()
                timed = count if taken and count == size else 0
                spent = (now - before) * ranks.comm.size if timed else known.seconds_per_sample
                yield _timed(found, spent, timed)
                if timed:
                    seconds = max((now - before) / count, 1e-12)
                start += count
            self._taken[level] += size
            if now > end:
                return

    def _summarise(self, level: int, start: int, raw: Block, known: Tallies | None) -> Tallies:
        by_name, values, limits, block = {}, [], self.limits(level), tuple(map(summable, raw))
        for name in block[0]:
            fine, *coarse = sides = [side[name] for side in block]
            series, lifted = {"difference": fine, "fine": fine}, []
            if coarse:
                lifted = [self.source.quantities[level][name].lift_coarse(coarse[0])]
                series |= {"difference": fine - lifted[0], "coarse": coarse[0]}
            before = known.by_name[name] if known else None
            by_name[name] = self._tally(level, name, start, series, before)
            if WEIGHT in block[0]:
                by_name[name].sums.update(self._weighted(level, name, start, sides + lifted, block, before))
            if FAILED in raw[0]:
                by_name[name].sums.update(self._failures(level, name, raw))
            if (room := limits[name] - start) > 0:
                values.append((name, start, np.stack([side[name][:room] for side in raw], axis=1)))
        return Tallies(by_name, tuple(values))

    def _failures(self, level: int, name: Name, raw: Block) -> dict[str, Sums]:
        """Return the series `FAILURES`, if these samples add anything to it."""
        failed, quantity = (
            np.max([side[FAILED] for side in raw], axis=0).sum(),
            self.quantity(level, name, ""),
        )
        counts, is_needed = np.zeros((2, raw[0][name].shape[1])), failed > 0
        for side in raw:
            rows = side[name][side[WEIGHT][:, 0] > 0] if WEIGHT in side else side[name]
            own = np.array([np.sum(rows == infinity, axis=0) for infinity in (np.inf, -np.inf)], float)
            if quantity.distributed:  # An infinite value anywhere spoils the whole Function.
                own = np.array([[quantity.total(row)] for row in own])
            counts, is_needed = counts + own, is_needed or own.any()
        return {FAILURES: Sums(0 * counts[0], counts, float(failed))} if is_needed else {}

    def _weighted(
        self, level: int, name: Name, start: int, values: list[Array], block: Block, known: Tally | None
    ) -> dict[str, Sums]:
        """Return the further series of samples with weights, given the ``values`` of each of the `SIDES`."""
        weights = [side[WEIGHT] for side in (*block, *block[1:])]
        indices, scheme = start + np.arange(len(values[0])), self.source.scheme
        if name == WEIGHT:
            return sums_of_weights(indices, weights, scheme)
        quantities = [self.quantity(level, name, side) for side in SIDES[: len(values)]]
        return weighted_sums(indices, values, weights, quantities, scheme, known.sums if known else None)

    def _tally(
        self, level: int, name: Name, start: int, series: dict[str, Array], known: Tally | None
    ) -> Tally:
        sums, scheme, stop = {}, self.source.scheme, start + len(series["fine"])
        if scheme.sampling != "random":
            series = series | {GROUPS[key]: group_means(rows, scheme.group) for key, rows in series.items()}
        for key, rows in series.items():
            shift = known.sums[key].shift if known else rows[0]
            quantity, centred = self.quantity(level, name, key), rows - shift
            squares, powers = quantity.squares(centred), POWERS[key.removeprefix("group_")]
            sums[key] = Sums(shift, _power_sums(centred, powers), float(squares.sum()))
            if key == "fine":
                check_values = CheckValues(np.arange(start, stop), quantity.distances(centred, squares))
            elif key == GROUPS["difference"] and (count := scheme.replicates):
                firsts = (np.arange(count) - start // scheme.group) % count  # Each replicate's first row.
                parts = [centred[first::count].sum(axis=0) for first in firsts]
                sums[BY_REPLICATE] = Sums(shift, np.array(parts), 0.0)
        return Tally([(start, stop)], sums, 0.0, 0, check_values.selected())

    def limits(self, level: int) -> dict[Name, int]:
        """Return how many samples of each quantity a level keeps. The numbers and arrays share equally."""
        quantities = self.source.quantities[level]
        budget = self._keep_bytes / max(sum(not each.distributed for each in quantities.values()), 1)
        return {
            name: 0 if each.distributed else most_kept(budget, level, each.size)
            for name, each in quantities.items()
        }

    def within_memory(self, level: int, missing: Ranges) -> Ranges:
        """Return as many of some samples as one round may take. Their values wait in it to be kept."""
        limits, quantities = self.limits(level), self.source.quantities[level]
        size = sum(8 * min(level + 1, 2) * quantities[name].size for name in limits if limits[name])
        if not (size and missing) or missing[0][0] >= max(limits.values()):
            return missing
        room = min(max(self._keep_bytes / 16, FEWEST_WAITING), MOST_WAITING) / (level + 1) / (level + 2)
        return slice_of(missing, 0, self.source.scheme.group * math.ceil(room / size))

    def largest_batch(self, level: int) -> int:
        """Return the most samples of a level that are held at once."""
        entries = sum(each.size for each in self.source.quantities[level].values())
        return max(min(BATCH_SAMPLES, BATCH_ENTRIES // entries), 1)

    def quantity(self, level: int, name: Name, series: str) -> Quantity:
        """Return the quantity whose entries a series has."""
        quantities = self.source.quantities
        if series.endswith("coarse"):
            return quantities[level][name].coarse or quantities[level - 1][name]
        return quantities[level][name]

    def _batch(self, level: int, start: int, stop: int, ranks: JobRanks) -> Iterator[Block]:
        """Yield the samples before the first failure; then raise, if there was one."""
        blocks: list[Block] = []
        failure: BaseException | None = None
        index = start
        ranks.failure_message = lambda: self._describe(level, index, "failed")
        try:
            for block in self.source.evaluate(level, start, stop, ranks):
                blocks.append(block)
                index += _length(block)
        except ContractError:
            raise
        except Exception as error:
            outcome = f"failed with {type(error).__name__}: {error}"
            failure = SampleError(self._describe(level, index, outcome))
            failure.level, failure.index, failure.seed = level, index, self.source.seed
            failure.__cause__ = error
        except BaseException as interrupt:
            failure = interrupt
        if failure is None:
            self.source.free_garbage(ranks)
        if blocks:
            yield tuple(map(joined, zip(*blocks, strict=True)))
        if failure is not None:
            raise failure

    def _describe(self, level: int, index: int, outcome: str) -> str:
        seed = seeds.to_code(self.source.seed)
        return (
            f"The sample with seed {seed}, level {level}, index {index} {outcome}\n"
            f"Dropping it would bias the mean, so the run stops. Finished samples are kept. "
            + self.source.advice_on_failure(level, index)
        )


def joined(parts: Sequence[Rows]) -> Rows:
    """Return the rows of all parts, one after the other."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _power_sums(centred: Array, count: int) -> Array:
    """Return the sums over the rows of ``centred`` of its first ``count`` powers."""
    sums = np.empty((count, centred.shape[1]))
    power = np.ones_like(centred)
    with np.errstate(over="ignore", invalid="ignore"):  # The fourth power serves a diagnostic only.
        for k in range(count):
            power *= centred
            sums[k] = power.sum(axis=0)
    return sums


def _length(block: Block) -> int:
    return len(next(iter(block[0].values())))


def _timed(found: Tallies, seconds: float, timed: int) -> Tallies:
    by_name = {name: replace(tally, seconds=seconds, timed=timed) for name, tally in found.by_name.items()}
    return Tallies(by_name, found.values)
