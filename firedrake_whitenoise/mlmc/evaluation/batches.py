"""One member's work: turning ranges of indices into tallies."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...random import seeds
from ..errors import ContractError, SampleError
from ..models.source import Block, Source
from ..parallel.team import Team
from ..statistics.quantity import Quantity
from ..statistics.tally import BY_REPLICATE, GROUPS, POWERS, Array, Sums, Tally, Witnesses, power_sums

#: A batch has at most this many samples, and at most this many entries in all its values.
BATCH_SAMPLES, BATCH_ENTRIES = 2**13, 2**20


class Evaluator:
    """Draws samples from a source. All methods are collective on one member."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._taken: Counter[int] = Counter()

    def first(self, level: int, team: Team) -> Tally:
        """Return the tally of the first group. Its first sample and its mean are the level's shifts."""
        start, group = team.clock(), self.source.scheme.group
        (series,) = self._batch(level, 0, group, team)
        shifts = {name: rows[0] for name, rows in self._with_groups(series).items()}
        sums, witnesses = self._summarise(level, 0, series, shifts)
        self._taken[level] += group
        return Tally([(0, group)], sums, (team.clock() - start) * team.space.size / group, 0, witnesses)

    def values(self, level: int, start: int, stop: int, team: Team) -> Array:
        """Return the fine values of these samples, one a row."""
        (series,) = self._batch(level, start, stop, team)
        return series["fine"]

    def tallies(
        self, level: int, start: int, stop: int, known: Tally, team: Team, end: float, limit: float
    ) -> Iterator[Tally]:
        """Yield tallies of the samples from ``start``, about the shifts of ``known``, batch by batch.

        No batch is begun after the time ``end``, and each should be over by the time ``limit``.
        """
        seconds = known.seconds_per_sample / team.space.size
        most, group = self.largest_batch(level), self.source.scheme.group
        shifts = {name: sums.shift for name, sums in known.sums.items()}
        now = team.clock()
        while start < stop:
            team.sample_seconds = seconds
            # A level's first call may compile, so it is not timed. After it, a batch is at most as large as
            # all earlier ones together, in case this member is slower than the timings say.
            taken = self._taken[level]
            affordable = min(self.source.batch_seconds, limit - now) / seconds
            size = group * max(math.floor(min(affordable, taken, most, stop - start) / group), 1)
            for series in self._batch(level, start, start + size, team):
                if not (count := len(series["fine"]) // group * group):  # A failure may have cut a pair.
                    continue
                whole = {name: rows[:count] for name, rows in series.items()}
                sums, witnesses = self._summarise(level, start, whole, shifts)
                before, now = now, team.clock()
                timed = count if taken and count == size else 0
                spent = (now - before) * team.space.size if timed else known.seconds_per_sample
                yield Tally([(start, start + count)], sums, spent, timed, witnesses)
                if timed:
                    seconds = max((now - before) / count, 1e-12)
                start += count
            self._taken[level] += size
            if now > end:
                return

    def _with_groups(self, series: dict[str, Array]) -> dict[str, Array]:
        sampling, group = self.source.scheme
        if sampling == "random":
            return series
        return series | {
            GROUPS[name]: rows.reshape(len(rows) // group, group, rows.shape[1]).mean(axis=1)
            for name, rows in series.items()
        }

    def _summarise(
        self, level: int, start: int, series: dict[str, Array], shifts: dict[str, Array]
    ) -> tuple[dict[str, Sums], Witnesses]:
        sums, scheme = {}, self.source.scheme
        for name, rows in self._with_groups(series).items():
            quantity, centred = self.quantity(level, name), rows - shifts[name]
            squares, powers = quantity.squares(centred), POWERS[name.removeprefix("group_")]
            sums[name] = Sums(shifts[name], power_sums(centred, powers), float(squares.sum()))
            if name == "fine":
                witnesses = Witnesses(
                    np.arange(start, start + len(rows)), quantity.distances(centred, squares)
                )
            elif name == GROUPS["difference"] and (count := scheme.replicates):
                parts = [
                    centred[(r - start // scheme.group) % count :: count].sum(axis=0) for r in range(count)
                ]
                sums[BY_REPLICATE] = Sums(shifts[name], np.array(parts), 0.0)
        return sums, witnesses.selected()

    def largest_batch(self, level: int) -> int:
        """Return the most samples of a level that are held at once."""
        return max(min(BATCH_SAMPLES, BATCH_ENTRIES // self.source.quantities[level].size), 1)

    def quantity(self, level: int, series: str) -> Quantity:
        """Return the quantity whose entries a series has."""
        return self.source.quantities[level - 1 if series.endswith("coarse") else level]

    def _batch(self, level: int, start: int, stop: int, team: Team) -> Iterator[dict[str, Array]]:
        """Yield the series of the samples before the first failure; then raise, if there was one."""
        blocks: list[Block] = []
        failure: BaseException | None = None
        index = start
        team.task = lambda: self._describe(level, index, "failed")
        try:
            for block in self.source.evaluate(level, start, stop, team):
                blocks.append(block)
                index += len(block[0])
        except ContractError:
            raise
        except Exception as error:
            failure = SampleError(
                self._describe(level, index, f"failed with {type(error).__name__}: {error}")
            )
            failure.level, failure.index, failure.seed = level, index, self.source.seed
            failure.__cause__ = error
        except BaseException as interrupt:
            failure = interrupt
        if failure is None:
            self.source.tidy(team)
        if blocks:
            fine, *coarse = (np.concatenate(rows) for rows in zip(*blocks, strict=True))
            if coarse:
                lifted = self.source.quantities[level].lift(coarse[0])
                yield {"difference": fine - lifted, "fine": fine, "coarse": coarse[0]}
            else:
                yield {"difference": fine, "fine": fine}
        if failure is not None:
            raise failure

    def _describe(self, level: int, index: int, outcome: str) -> str:
        seed = seeds.to_code(self.source.seed)
        return (
            f"The sample with seed {seed}, level {level}, index {index} {outcome}\n"
            "Dropping it would bias the mean, so the run stops. Finished samples are kept. To replay it:\n"
            f"    {self.source.constructor(level)}.replay({level}, {index})"
        )
