"""Between a job's ranks and its checkpoint: when to write, and how to gather and scatter the sums."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...random import seeds
from ..evaluation.hierarchy import Hierarchy
from ..evaluation.rounds import Samples
from ..parallel.team import Team
from ..statistics.quantity import Quantity
from ..statistics.tally import Array, Sums, Tally
from .file import CheckpointFile, Stored, StoredLevel

#: The interval between writes is this many times the duration of the last one.
WRITE_RATIO = 50

#: The bounds on that interval, in seconds.
SHORTEST_INTERVAL, LONGEST_INTERVAL = 0.5, 25.0


class Storage:
    """A checkpoint that the first rank of a job reads and writes. All methods are collective on the job."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.file = CheckpointFile(path)
        self._due = 0.0
        self._loaded: list[StoredLevel] = []

    def load(self, team: Team) -> Stored | None:
        """Return the file's contents, unless this estimator has them. The sums stay on the first rank."""
        outline = None
        with team.together():
            if team.everyone.rank == 0 and self.file.changed():
                stored = self.file.read()
                self._loaded = stored.levels
                levels = [replace(s, tally=replace(s.tally, sums={}), labels=None) for s in stored.levels]
                outline = replace(stored, levels=levels)
        return team.broadcast(outline)

    def restore(self, quantities: Sequence[Quantity], team: Team) -> list[Tally]:
        """Return this rank's part of the levels that were loaded."""
        loaded, self._loaded = self._loaded, []
        if not any(quantity.distributed for quantity in quantities):
            return team.broadcast([level.tally for level in loaded])
        first_member = team.across.rank == 0
        labels = [team.space.gather(quantity.labels()) for quantity in quantities] if first_member else []
        parts = None
        with team.together():
            if team.everyone.rank == 0:
                columns = [self._match(*pair) for pair in zip(loaded, labels, strict=True)]
                parts = [_select(loaded, of_rank) for of_rank in zip(*columns, strict=True)]
        return list(team.across.bcast(team.space.scatter(parts) if first_member else None))

    def _match(self, stored: StoredLevel, labels: list[Array]) -> list[Any]:
        """Return, for each rank, the stored columns that have its entries' labels."""
        wanted = np.hstack(labels)
        if stored.labels is not None and stored.labels.shape == wanted.shape:
            # Firedrake's kernels make the process flush denormals to zero. SciPy then cannot split
            # a set of points just above 0, and recurses until it crashes; hence the shift.
            distances, columns = KDTree(stored.labels.T + 1).query(wanted.T + 1)
            if distances.max() < 1e-3 and len(np.unique(columns)) == len(columns):
                return np.split(columns, np.cumsum([part.shape[1] for part in labels])[:-1])
        raise self.file.refusal("is from other levels: its quantity has other degrees of freedom")

    def save_if_due(self, samples: Samples, hierarchy: Hierarchy, team: Team) -> None:
        """Write the checkpoint if enough time has passed since the last write."""
        if team.broadcast(time.perf_counter() > self._due):
            self.save(samples, hierarchy, team)

    def save(self, samples: Samples, hierarchy: Hierarchy, team: Team) -> None:
        """Write the checkpoint, if it lacks any of the samples."""
        if not samples.unsaved:
            return
        start = time.perf_counter()
        with team.together():
            if team.across.rank == 0:
                levels = [
                    _gather(
                        hierarchy.descriptions[level], tally, hierarchy.source.quantities[level], team.space
                    )
                    for level, tally in enumerate(samples.tallies)
                ]
                if team.space.rank == 0:
                    seed = seeds.to_text(hierarchy.source.seed)
                    self.file.write(
                        Stored(seed, samples.goal, samples.targets, levels, hierarchy.source.scheme)
                    )
        samples.unsaved = False
        end = time.perf_counter()
        self._due = end + min(max(WRITE_RATIO * (end - start), SHORTEST_INTERVAL), LONGEST_INTERVAL)


def _gather(description: str, tally: Tally, quantity: Quantity, comm: Any) -> StoredLevel:
    """Return the whole level, on the first rank."""
    if not quantity.distributed:
        return StoredLevel(description, quantity.shape, tally, None)

    def join(part: Array) -> Array:
        parts = comm.gather(part)
        return part if parts is None else np.concatenate(parts, axis=-1)

    return StoredLevel(
        description, quantity.shape, _map(tally, lambda _, part: join(part)), join(quantity.labels())
    )


def _select(levels: Sequence[StoredLevel], columns: Sequence[Any]) -> list[Tally]:
    """Return the given columns of each level. Coarse values have the entries of the level below."""

    def select(number: int) -> Tally:
        return _map(
            levels[number].tally, lambda name, array: array[..., columns[number - name.endswith("coarse")]]
        )

    return [select(number) for number in range(len(levels))]


def _map(tally: Tally, function: Callable[[str, Array], Array]) -> Tally:
    """Apply ``function(series, array)`` to each array whose last axis runs over the quantity's entries."""
    sums = {
        name: Sums(function(name, sums.shift), function(name, sums.powers), sums.square)
        for name, sums in tally.sums.items()
    }
    return replace(tally, sums=sums)
