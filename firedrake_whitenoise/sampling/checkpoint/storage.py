"""Between a job's ranks and its checkpoint: when to write, and how to gather and scatter the sums."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...random import seeds
from ..evaluation.hierarchy import Hierarchy
from ..evaluation.samples import Samples
from ..models.labels import matching_columns
from ..models.source import listed, suffix_for
from ..parallel.ranks import JobRanks
from ..records.kept import Kept
from ..records.quantity import Quantity
from ..records.tally import Array, Name, Sums, Tallies, Tally
from .comparison import Comparison, seconds_to_compare
from .file import CheckpointFile
from .layout import Stored, StoredQuantity

#: The interval between writes is this many times the duration of the last one.
WRITE_RATIO = 50

#: The bounds on that interval, in seconds.
SHORTEST_INTERVAL, LONGEST_INTERVAL = 0.5, 25.0


class Storage:
    """A checkpoint that the first rank of a job reads and writes. All methods are collective on the job."""

    def __init__(self, file: CheckpointFile) -> None:
        self.file = file
        self.due = 0.0  #: The time from which the next write is due.
        self._loaded: Stored | None = None

    def load(self, ranks: JobRanks) -> Stored | None:
        """Read the file, if it is new or has changed, and return its outline: all but sums and values.

        The first rank keeps the sums and the values for `resume`.
        """
        outline = None
        with ranks.together():
            if ranks.global_comm.rank == 0 and self.file.changed():
                self._loaded = self.file.read()
                levels = list(map(_without_sums, self._loaded.levels))
                outline = replace(self._loaded, levels=levels, values=[])
                if not levels:  # Only other sections have been written, so there is nothing to lose.
                    self.file.accept()
        return ranks.broadcast(outline)

    def resume(self, stored: Stored, hierarchy: Hierarchy, ranks: JobRanks) -> Samples:
        """Return the samples that were just loaded, or raise ValueError unless they came from this model."""
        refusal, source = self.file.refusal, hierarchy.source
        if (finest := len(stored.levels) - 1) > hierarchy.max_level:
            raise refusal(f"holds levels 0 to {finest}, beyond max_level={hierarchy.max_level}")
        first_samples = []
        for level, old in enumerate(stored.levels):
            hierarchy.build(level, ranks)
            if (then := stored.descriptions[level]) != (now := hierarchy.descriptions[level]):
                raise refusal(f"is from other levels: level {level} was {then}, and is {now}")
            first_samples.append(hierarchy.first_sample(level, ranks))
            if stored.names != (names := list(first_samples[-1].by_name)):
                given = f"they gave {listed(stored.names)}, and give {listed(names)}"
                raise refusal(f"is from other levels: {given}")
            for name in names:
                if (was := old[name].shape) != (shape := source.quantities[level][name].shape):
                    shapes = f"shape {was}{suffix_for(name)}, and gives {shape}"
                    raise refusal(f"is from other levels: level {level} gave {shapes}")
        tallies, kept = self._restore(stored, hierarchy, ranks)
        comparison = Comparison(hierarchy.evaluator, tallies, ranks, seconds_to_compare(tallies, ranks))
        for level, first in enumerate(first_samples):
            differences = []
            for is_new in source.variants(level, ranks):
                if is_new:
                    hierarchy.build(level, ranks)
                    first = hierarchy.first_sample(level, ranks)
                values = {name: tally.first for name, tally in first.by_name.items()}
                difference, tallies[level] = comparison.check(level, values)
                if not difference:
                    break
                differences.append(difference)
            else:
                raise refusal(
                    f"is from other levels or another seed: {differences[0]}. The model must be unchanged, "
                    "with samples that depend on level and index alone. If its solvers have loose "
                    "tolerances, use as many ranks for each sample as before"
                )
        self.file.accept()
        return Samples(tallies, kept, stored.goal, stored.targets)

    def _restore(
        self, outline: Stored, hierarchy: Hierarchy, ranks: JobRanks
    ) -> tuple[list[Tallies], list[dict[Name, Kept]]]:
        """Return this rank's part of the levels that were loaded, and the values of their samples."""
        loaded, self._loaded, levels = self._loaded or outline, None, range(len(outline.levels))
        by_name = {}
        for name in outline.names:
            quantities = hierarchy.quantities(name, len(levels))
            by_name[name] = self._scatter([level[name] for level in loaded.levels], quantities, ranks)
        limits = map(hierarchy.evaluator.limits, levels)
        kept = [{name: Kept(most) for name, most in level.items()} for level in limits]
        while values := ranks.broadcast(loaded.values.pop() if loaded.values else None):
            level, name, indices, rows = values
            for start, stop in indices:
                kept[level][name] = kept[level][name].including(start, rows[: stop - start])
                rows = rows[stop - start :]
        return [Tallies({name: by_name[name][level] for name in by_name}) for level in levels], kept

    def _scatter(
        self, loaded: list[StoredQuantity], quantities: Sequence[Quantity], ranks: JobRanks
    ) -> list[Tally]:
        if not quantities[0].distributed:
            return ranks.broadcast([level.tally for level in loaded])
        return [
            self._scatter_level(loaded[: level + 1], quantity, ranks.on(level))
            for level, quantity in enumerate(quantities)
        ]

    def _scatter_level(self, loaded: list[StoredQuantity], quantity: Quantity, ranks: JobRanks) -> Tally:
        """Return this rank's part of the last of some levels of a Function."""
        first_member, sides = ranks.ensemble_comm.rank == 0, filter(None, [quantity, quantity.coarse])
        labels = [ranks.comm.gather(side.labels()) or [] for side in sides if first_member]
        parts = None
        with ranks.together():
            if ranks.global_comm.rank == 0:
                columns = [self._match(*pair) for pair in zip(reversed(loaded), labels)]
                parts = [_select(loaded[-1], own) for own in zip(*columns)]
        return ranks.ensemble_comm.bcast(ranks.comm.scatter(parts) if first_member else None)

    def _match(self, stored: StoredQuantity, labels: list[Array]) -> list[np.ndarray]:
        """Return, for each rank, the stored columns that have its entries' labels."""
        if stored.labels is not None and (columns := matching_columns(stored.labels, labels)):
            return columns
        raise self.file.refusal("is from other levels: its quantity has other degrees of freedom")

    def set_aside(self, ranks: JobRanks) -> Path | None:
        """Rename the checkpoint, if there is one, so that the next write begins a new one."""
        with ranks.together():
            path = self.file.set_aside() if ranks.global_comm.rank == 0 else None
        self.due, self._loaded = 0.0, None
        return ranks.broadcast(path)

    def save(self, samples: Samples, hierarchy: Hierarchy, ranks: JobRanks) -> None:
        """Write the checkpoint, if it lacks any of the samples."""
        if not samples.unsaved:
            return
        start = time.perf_counter()
        with ranks.together():
            if ranks.ensemble_comm.rank == 0:
                source = hierarchy.source
                levels = [
                    _gather(tallies, source.quantities[level], ranks.on(level).comm)
                    for level, tallies in enumerate(samples.tallies)
                    if ranks.on(level).ensemble_comm.rank == 0
                ]
                if ranks.comm.rank == 0:
                    seed, texts = seeds.to_text(source.seed), hierarchy.descriptions
                    descriptions = [texts[level] for level in range(len(levels))]
                    stored = Stored(seed, samples.goal, samples.targets, descriptions, levels, source.scheme)
                    self.file.write(replace(stored, steering=source.steering()), samples.kept)
        samples.unsaved = False
        end = time.perf_counter()
        self.due = end + min(max(WRITE_RATIO * (end - start), SHORTEST_INTERVAL), LONGEST_INTERVAL)


def _without_sums(level: dict[Name, StoredQuantity]) -> dict[Name, StoredQuantity]:
    return {name: StoredQuantity(each.shape, replace(each.tally, sums={})) for name, each in level.items()}


def _gather(tallies: Tallies, quantities: dict[Name, Quantity], comm: MPI.Comm) -> dict[Name, StoredQuantity]:
    """Return the whole quantities of a level, on the first rank."""

    def join(quantity: Quantity, series: str, part: Array) -> Array:
        if (parts := comm.gather(part)) is None:
            return part
        joined = np.concatenate(parts, axis=-1)
        return quantity.in_order_below(joined) if series.endswith("coarse") else joined

    whole = {}
    for name, tally in tallies.by_name.items():
        quantity, labels = quantities[name], None
        if quantity.distributed:
            tally, labels = _map(tally, partial(join, quantity)), join(quantity, "", quantity.labels())
        whole[name] = StoredQuantity(quantity.shape, tally, labels)
    return whole


def _select(stored: StoredQuantity, columns: Sequence[np.ndarray]) -> Tally:
    """Return a level's own ``columns``: those of its fine values, and then those of its coarse ones."""
    return _map(stored.tally, lambda series, array: array[..., columns[series.endswith("coarse")]])


def _map(tally: Tally, function: Callable[[str, Array], Array]) -> Tally:
    """Apply ``function(series, array)`` to each array whose last axis runs over the quantity's entries."""
    sums = {
        name: Sums(function(name, sums.shift), function(name, sums.powers), sums.square)
        for name, sums in tally.sums.items()
    }
    return replace(tally, sums=sums)
