"""The samples of a whole job: taking more, pooling them, and keeping them in the checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from ...random import seeds
from ..checkpoint.comparison import Comparison, same_first_sample
from ..checkpoint.file import Stored, StoredLevel
from ..checkpoint.storage import Storage
from ..errors import ContractError
from ..models.source import Source
from ..parallel.schedule import share
from ..parallel.team import Team
from ..statistics.bias import Change
from ..statistics.quantity import Quantity
from ..statistics.tally import Ranges, Tally
from .batches import Sampling


class Ledger:
    """The tallies of all levels, equal on all members. All methods are collective on the job."""

    def __init__(self, source: Source, seed: Any, max_level: int, storage: Storage | None) -> None:
        self.source, self.seed, self.max_level = source, seed, max_level
        self.tallies: list[Tally] = []
        #: The request in hand and the counts of its current stage, which a resumed job finishes first.
        self.goal = ""
        self.targets: list[int] = []
        #: How each level that has been sampled differs from the one below, if that can be seen.
        self.changes: dict[int, Change | None] = {}
        self._descriptions: dict[int, str] = {}
        self._sampling = Sampling(source)
        self._storage = storage
        self._seeded = self._unsaved = False

    def quantities(self, count: int) -> list[Quantity]:
        """Return the quantities of the first ``count`` levels."""
        return [self.source.quantities[level] for level in range(count)]

    def start(self, team: Team, *, resume: bool = True) -> None:
        """Settle the seed and, if ``resume``, take up what the checkpoint holds."""
        if not team.unanimous(seeds.to_text(self.seed)):
            raise ValueError(
                f"seed={self.seed!r} on this rank, and another elsewhere. Give all the same seed."
            )
        storage = self._storage
        if storage is None or (stored := storage.load(team)) is None:
            self._set_seed(self.seed, team)
            return
        seed = seeds.from_text(stored.seed)
        if self.seed is not None and seeds.to_text(self.seed) != stored.seed:
            raise storage.file.refusal(
                f"was made with seed {seeds.to_code(seed)}, not {seeds.to_code(self.seed)} "
                "(seed=None resumes with the stored one)"
            )
        self._set_seed(seed, team)
        if resume:
            self._resume(stored, storage, team)
            storage.file.accept()

    def _set_seed(self, seed: Any, team: Team) -> None:
        if not self._seeded:
            self.source.set_seed(seed, team)
            self.seed, self._seeded = self.source.seed, True

    def _resume(self, stored: Stored, storage: Storage, team: Team) -> None:
        """Adopt the stored tallies, if the samples that are computed again come out as they did."""
        refusal = storage.file.refusal
        if len(stored.levels) > self.max_level + 1:
            raise refusal(f"holds levels 0 to {len(stored.levels) - 1}, beyond max_level={self.max_level}")
        probes = []
        for level, old in enumerate(stored.levels):
            self._build(level, team)
            if old.description != (new := self._descriptions[level]):
                raise refusal(f"is from other levels: level {level} was {old.description}, and is {new}")
            probes.append(self._first_sample(level, team))
            if old.shape != (shape := self.source.quantities[level].shape):
                raise refusal(
                    f"is from other levels: level {level} gave shape {old.shape}, and gives {shape}"
                )
        tallies = storage.restore(self.quantities(len(probes)), team)

        def another_model(difference: str) -> ValueError:
            return refusal(
                f"is from other levels or another seed: {difference}. The model must be unchanged, with "
                "samples that depend on level and index alone. If its solvers have loose tolerances, use "
                "as many ranks for each sample as before"
            )

        for level, (tally, probe) in enumerate(zip(tallies, probes, strict=True)):
            # A model's coarse value comes from the level below, which has been compared. Its noise may
            # depend on how this machine rounds, which does not change its distribution.
            if not self._agree(level, tally, probe, team, coarse=self.source.is_sampler):
                raise another_model(f"sample 0 of level {level} now has another value")
        comparison = Comparison(self._sampling, tallies, team)
        for level in range(len(tallies)):
            difference, tallies[level] = comparison.check(level)
            if difference:
                raise another_model(difference)
        self.tallies, self.goal, self.targets = tallies, stored.goal, stored.targets

    def _agree(self, level: int, tally: Tally, probe: Tally, team: Team, *, coarse: bool = True) -> bool:
        """Whether both have the same values for sample 0, on all ranks of the job."""
        names = ["fine", "coarse"] if level and coarse else ["fine"]
        shapes = [[each.sums[name].shift.shape for name in names] for each in (tally, probe)]
        if not team.everywhere(shapes[0] == shapes[1]):
            return False
        close = True
        for name in names:
            quantity = self._sampling.quantity(level, name)
            close &= same_first_sample(tally.sums[name], tally.count, probe.sums[name].shift, quantity)
        return team.everywhere(close)

    def _build(self, level: int, team: Team) -> None:
        team.task = lambda: f"Building level {level} failed."
        with team.together():
            self._descriptions[level] = self.source.build(level, team)
        if not team.unanimous(self._descriptions[level]):
            raise ContractError(
                f"Members of the ensemble differ on level {level}. Build the same mesh on each."
            )

    def _first_sample(self, level: int, team: Team) -> Tally:
        """Return the first member's sample 0. The others compute it too if they need its function space."""
        quantities, leader = self.source.quantities, team.across.rank == 0
        own = None
        with team.together():
            if leader or (level > 0 and quantities[0].distributed):
                own = self._sampling.first(level, team)
        tally: Tally = team.across.bcast(own)
        self.changes[level] = team.agreed(self.source.change(level))
        if team.agreed(leader and quantities[level].distributed):
            with team.together():
                own = own or self._sampling.first(level, team)
            problem = (
                f"Members of the ensemble returned different Functions for one sample of level {level}. "
                "Build the same mesh, partitioned in the same way, on every member."
            )
        else:
            quantities[level] = team.across.bcast(quantities.get(level))
            own, tally = tally, team.space.bcast(tally)
            problem = (
                f"The ranks that share a sample returned different values on level {level}. Return the "
                "same on each (as assemble does), or a Function. To share out the samples, give ensemble=."
            )
        if not self._agree(level, tally, own, team):
            raise ContractError(problem)
        return tally

    def fill(
        self, targets: Sequence[int], team: Team, deadline: float, report: Callable[[int], None]
    ) -> bool:
        """Take samples until each level has its target, and say whether that was before ``deadline``.

        ``report(level)`` is called after each round.
        """
        self.targets = list(targets)
        while len(self.tallies) < len(targets):
            if len(self.tallies) > 0 and team.agreed(team.clock() > deadline):
                return False
            level = len(self.tallies)
            report(level)
            self._build(level, team)
            self.tallies.append(self._first_sample(level, team))
            self._keep(team)
        while any(missing := self._missing(targets)):
            if team.agreed(team.clock() > deadline):
                return False
            self._round(missing, team, deadline)
            self._keep(team)
            report(max(level for level, ranges in enumerate(missing) if ranges))
        return True

    def _missing(self, targets: Sequence[int]) -> list[Ranges]:
        """Return the ranges of indices that the existing levels lack."""
        return [tally.missing(target) for tally, target in zip(self.tallies, targets, strict=False)]

    def _round(self, missing: list[Ranges], team: Team, deadline: float) -> None:
        """Let each member work for a while, and pool what they finished, also if one of them failed."""
        seconds = [tally.seconds_per_sample / team.space.size for tally in self.tallies]
        work, length = share(missing, seconds, team.across.rank, team.across.size)
        end = min(team.clock() + length, deadline)
        limit = end if team.across.size > 1 else deadline  # Alone, nobody waits for a long batch.
        new: dict[int, Tally] = {}
        try:
            with team.together():
                for level, start, stop in work:
                    known = self.tallies[level]
                    for tally in self._sampling.tallies(level, start, stop, known, team, end, limit):
                        new = _pool(new, {level: tally})
                    if team.clock() > end:
                        break
        finally:
            if team.across.size > 1:
                new = team.across.allreduce(new, op=_pool)
            self._unsaved = True
            self.tallies = list(_pool(dict(enumerate(self.tallies)), new).values())

    def _keep(self, team: Team) -> None:
        self._unsaved = True
        if self._storage is not None and self._storage.due(team):
            self.save(team)

    def save(self, team: Team) -> None:
        """Write the checkpoint, if there is one and it lacks samples."""
        if self._storage is None or not self._unsaved:
            return
        quantities = self.quantities(len(self.tallies))
        levels = [
            StoredLevel(self._descriptions[level], quantity.shape, tally, None)
            for level, (tally, quantity) in enumerate(zip(self.tallies, quantities, strict=True))
        ]
        self._storage.save(
            Stored(seeds.to_text(self.seed), self.goal, self.targets, levels), quantities, team
        )
        self._unsaved = False


def _pool(first: dict[int, Tally], second: dict[int, Tally]) -> dict[int, Tally]:
    """Add two sets of tallies, level by level."""
    return first | {
        level: first[level] + tally if level in first else tally for level, tally in second.items()
    }
