"""Taking samples in rounds. In each, the members work on their own and then add up their tallies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..parallel.schedule import share
from ..parallel.team import Team
from ..statistics.tally import Ranges, Tally
from .hierarchy import Hierarchy


@dataclass
class Samples:
    """What a job has sampled and what it is working towards. It is equal on all members."""

    tallies: list[Tally] = field(default_factory=list)
    #: The request being served, and the counts of its current stage. A resumed job finishes that stage first.
    goal: str = ""
    targets: list[int] = field(default_factory=list)
    #: Whether the checkpoint lacks some of the tallies.
    unsaved: bool = False

    def missing(self) -> list[Ranges]:
        """Return the indices that each existing level lacks for its target."""
        return [tally.missing(target) for tally, target in zip(self.tallies, self.targets, strict=False)]


def sample_up_to(
    targets: Sequence[int],
    samples: Samples,
    hierarchy: Hierarchy,
    team: Team,
    *,
    deadline: float,
    save: Callable[[], None],
    report: Callable[[int], None],
) -> bool:
    """Take samples until each level has its target, and say whether that was before ``deadline``.

    ``save()`` follows each new level and each round. ``report(level)`` tells which level is being worked on.
    Collective on the job.
    """
    samples.targets = list(targets)
    while (level := len(samples.tallies)) < len(targets):
        if level > 0 and team.broadcast(team.clock() > deadline):
            return False
        report(level)
        hierarchy.build(level, team)
        samples.tallies.append(hierarchy.first_sample(level, team))
        samples.unsaved = True
        save()
    while any(missing := samples.missing()):
        if team.broadcast(team.clock() > deadline):
            return False
        _round(missing, samples, hierarchy, team, deadline)
        save()
        report(max(level for level, ranges in enumerate(missing) if ranges))
    return True


def _round(
    missing: list[Ranges], samples: Samples, hierarchy: Hierarchy, team: Team, deadline: float
) -> None:
    """Let each member work for a while. What they finish is kept, even if one of them fails."""
    group = hierarchy.source.scheme.group  # Members take whole groups.
    seconds = [group * tally.seconds_per_sample / team.space.size for tally in samples.tallies]
    groups = [[(start // group, stop // group) for start, stop in ranges] for ranges in missing]
    work, length = share(groups, seconds, team.across.rank, team.across.size)
    end = min(team.clock() + length, deadline)
    # A batch that overran the round would keep the other members waiting. A single member may overrun it.
    limit = end if team.across.size > 1 else deadline
    new: dict[int, Tally] = {}
    try:
        with team.together():
            for level, start, stop in work:
                known = samples.tallies[level]
                for tally in hierarchy.evaluator.tallies(
                    level, group * start, group * stop, known, team, end, limit
                ):
                    new = _add(new, {level: tally})
                if team.clock() > end:
                    break
    finally:
        if team.across.size > 1:
            new = team.across.allreduce(new, op=_add)
        samples.unsaved = True
        samples.tallies = list(_add(dict(enumerate(samples.tallies)), new).values())


def _add(first: dict[int, Tally], second: dict[int, Tally]) -> dict[int, Tally]:
    """Add two sets of tallies, level by level."""
    return first | {
        level: first[level] + tally if level in first else tally for level, tally in second.items()
    }
