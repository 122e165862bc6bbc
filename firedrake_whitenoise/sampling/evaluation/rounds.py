"""Taking samples in rounds. In each, the members work on their own and then add up their tallies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..parallel.schedule import share
from ..parallel.team import Team
from ..records.tally import Ranges, Tallies
from .hierarchy import Hierarchy
from .samples import Samples


@dataclass
class Rounds:
    """The sampling of one job. Its methods are collective, and say whether they finished before ``deadline``.

    ``save()`` follows each new level and each round. ``report(level)`` tells which level is being worked on.
    """

    samples: Samples
    hierarchy: Hierarchy
    team: Team
    deadline: float
    save: Callable[[], None]
    report: Callable[[int], None]

    def sample_up_to(self, targets: Sequence[int]) -> bool:
        """Take samples until each level has its target."""
        samples, hierarchy = self.samples, self.hierarchy
        samples.targets = list(targets)
        while (level := len(samples.tallies)) < len(targets):
            if level > 0 and self._is_late():
                return False
            self.report(level)
            hierarchy.build(level, self.team)
            samples.add_level(hierarchy.first_sample(level, self.team), hierarchy.evaluator.limits(level))
            self.save()
        return self._work(samples.missing, samples.add)

    def recompute(self) -> bool:
        """Take the samples again whose values were not kept. The sums stay as they are."""
        return self._work(self.samples.unkept, self.samples.keep)

    def _is_late(self) -> bool:
        return self.team.broadcast(self.team.clock() > self.deadline)

    def _work(self, wanted: Callable[[], list[Ranges]], take: Callable[[int, Tallies], None]) -> bool:
        while any(missing := wanted()):
            if self._is_late():
                return False
            self._round(missing, take)
            self.save()
            self.report(max(level for level, ranges in enumerate(missing) if ranges))
        return True

    def _round(self, missing: list[Ranges], take: Callable[[int, Tallies], None]) -> None:
        """Let each member work for a while. What they finish is kept, even if one of them fails."""
        team, known, evaluator = self.team, self.samples.tallies, self.hierarchy.evaluator
        group = self.hierarchy.source.scheme.group  # Members take whole groups.
        seconds = [group * tally.seconds_per_sample / team.space.size for tally in known]
        groups = [[(start // group, stop // group) for start, stop in ranges] for ranges in missing]
        work, length = share(groups, seconds, team.across.rank, team.across.size)
        end = min(team.clock() + length, self.deadline)
        # A batch that overran the round would keep the other members waiting. A single member may overrun it.
        limit = end if team.across.size > 1 else self.deadline
        new: dict[int, Tallies] = {}
        try:
            with team.together():
                for level, start, stop in work:
                    span = group * start, group * stop
                    for tally in evaluator.tallies(level, *span, known[level], team, end, limit):
                        new = _add(new, {level: tally})
                    if team.clock() > end:
                        break
        finally:
            if team.across.size > 1:
                new = team.across.allreduce(new, op=_add)
            for level, tally in new.items():
                take(level, tally)


def _add(first: dict[int, Tallies], second: dict[int, Tallies]) -> dict[int, Tallies]:
    """Add two sets of tallies, level by level."""
    return first | {
        level: first[level] + tally if level in first else tally for level, tally in second.items()
    }
