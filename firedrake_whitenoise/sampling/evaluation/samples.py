"""All that a job has sampled."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..records.kept import Kept
from ..records.tally import Name, Ranges, Tallies, Tally, without


@dataclass
class Samples:
    """What a job has sampled and what it is working towards. It is equal on all members."""

    tallies: list[Tallies] = field(default_factory=list)
    kept: list[dict[Name, Kept]] = field(default_factory=list)
    #: The request being served, and the counts of its current stage. A resumed job finishes that stage first.
    goal: str = ""
    targets: list[int] = field(default_factory=list)
    #: Whether the checkpoint lacks some of the tallies or values.
    unsaved: bool = False

    def of(self, name: Name, count: int) -> list[Tally]:
        """Return one quantity's tallies on the first ``count`` levels."""
        return [level.by_name[name] for level in self.tallies[:count]]

    def missing(self) -> list[Ranges]:
        """Return the indices that each existing level lacks for its target."""
        return [tally.missing(target) for tally, target in zip(self.tallies, self.targets, strict=False)]

    def unkept(self) -> list[Ranges]:
        """Return the indices that each level has taken, and has room for, but lacks the values of."""
        found = []
        for tally, by_name in zip(self.tallies, self.kept, strict=True):
            complete = tally.done
            for kept in by_name.values():
                complete = without(complete, without([(0, kept.limit)], kept.done))
            found.append(without(tally.done, complete))
        return found

    def add_level(self, first: Tallies, limits: dict[Name, int]) -> None:
        """Begin a level, which keeps the values of the samples below ``limits``."""
        self.tallies.append(Tallies(first.by_name))
        self.kept.append({name: Kept(limit) for name, limit in limits.items()})
        self.keep(len(self.kept) - 1, first)

    def add(self, level: int, new: Tallies) -> None:
        """Count samples that the level lacked."""
        self.keep(level, new)
        self.tallies[level] += Tallies(new.by_name)

    def keep(self, level: int, new: Tallies) -> None:
        """Keep the values that came with some tallies."""
        self.unsaved = True
        # The highest indices go first, so that each buffer grows only once.
        for name, start, rows in sorted(new.values, key=lambda each: -each.start):
            self.kept[level][name] = self.kept[level][name].including(start, rows)
