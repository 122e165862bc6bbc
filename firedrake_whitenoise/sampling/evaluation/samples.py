"""The samples of a job, and taking more in rounds. In each, the members work alone and then add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count

from ..parallel.ranks import JobRanks
from ..parallel.schedule import share
from ..records.kept import Kept
from ..records.tally import Name, Ranges, Tallies, Tally, without
from .hierarchy import Hierarchy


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
        """Return the indices that each existing level lacks for its target.

        Gaps below the highest index taken always count: one of them may be a sample that failed.
        """
        pairs = zip(self.tallies, self.targets, strict=False)
        return [without([(0, max(target, tally.done[-1][1]))], tally.done) for tally, target in pairs]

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
        for name, start, rows in sorted(new.values, key=lambda each: -each[1]):
            self.kept[level][name] = self.kept[level][name].including(start, rows)


@dataclass
class Rounds:
    """The sampling of one job. Its methods are collective, and say whether they finished before ``deadline``.

    ``save()`` follows each new level and each round. ``report(level)`` tells which level is being worked on.
    """

    samples: Samples
    hierarchy: Hierarchy
    ranks: JobRanks
    deadline: float
    save: Callable[[], None]
    report: Callable[[int], None]

    def sample_up_to(self, targets: Sequence[int]) -> bool:
        """Take samples until each level has its target."""
        samples, hierarchy = self.samples, self.hierarchy
        samples.targets = list(targets)
        while (level := len(samples.tallies)) < len(targets):
            if level > 0 and self.ranks.is_past(self.deadline):
                return False
            self.report(level)
            hierarchy.build(level, self.ranks)
            samples.add_level(hierarchy.first_sample(level, self.ranks), hierarchy.evaluator.limits(level))
            self.save()
        return self._work(samples.missing, samples.add)

    def recompute(self) -> bool:
        """Take the samples again whose values were not kept. The sums stay as they are."""
        return self._work(self.samples.unkept, self.samples.keep)

    def _work(self, wanted: Callable[[], list[Ranges]], take: Callable[[int, Tallies], None]) -> bool:
        while any(missing := wanted()):
            if self.ranks.is_past(self.deadline):
                return False
            finest = max(level for level, ranges in enumerate(missing) if ranges)
            missing = list(map(self.hierarchy.evaluator.within_memory, count(), missing))
            self._round(missing, take, self.ranks.on(finest))
            self.save()
            self.report(finest)
        return True

    def _round(self, missing: list[Ranges], take: Callable[[int, Tallies], None], ranks: JobRanks) -> None:
        """Let each member work for a while. What they finish is kept, even if one of them fails.

        Levels whose members are not those of ``ranks`` wait for a round of their own.
        """
        known, evaluator = self.samples.tallies, self.hierarchy.evaluator
        missing = [ranges if ranks.on(level) is ranks else [] for level, ranges in enumerate(missing)]
        group = self.hierarchy.source.scheme.group  # Members take whole groups.
        seconds = [group * tally.seconds_per_sample / ranks.comm.size for tally in known]
        groups = [[(start // group, stop // group) for start, stop in ranges] for ranges in missing]
        work, length = share(groups, seconds, ranks.ensemble_comm.rank, ranks.ensemble_comm.size)
        end = min(ranks.clock() + length, self.deadline)
        # A batch that overran the round would keep the other members waiting. A single member may overrun it.
        limit = end if ranks.ensemble_comm.size > 1 else self.deadline
        new: dict[int, Tallies] = {}
        try:
            with ranks.together():
                for level, start, stop in work:
                    span = group * start, group * stop
                    for tally in evaluator.tallies(level, *span, known[level], ranks, end, limit):
                        new = _add(new, {level: tally})
                    if ranks.clock() > end:
                        break
        finally:
            if ranks.ensemble_comm.size > 1:
                new = ranks.ensemble_comm.allreduce(new, op=_add)
            for level, tally in new.items():
                take(level, tally)


def _add(first: dict[int, Tallies], second: dict[int, Tallies]) -> dict[int, Tallies]:
    """Add two sets of tallies, level by level."""
    return first | second | {level: first[level] + second[level] for level in first.keys() & second.keys()}
