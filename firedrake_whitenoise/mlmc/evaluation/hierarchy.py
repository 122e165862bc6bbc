"""Building the levels of a job, and checking that all its ranks have built the same ones."""

from __future__ import annotations

from ..errors import ContractError
from ..models.source import Source
from ..parallel.team import Team
from ..statistics.agreement import same_first_sample
from ..statistics.bias import Change
from ..statistics.quantity import Quantity
from ..statistics.tally import Tally
from .batches import Evaluator


class Hierarchy:
    """The levels that have been built. Methods that take a team are collective on the job."""

    def __init__(self, source: Source, max_level: int) -> None:
        self.source, self.max_level = source, max_level
        self.evaluator = Evaluator(source)
        #: Text for each level, which a checkpoint must match.
        self.descriptions: dict[int, str] = {}
        #: How each level that has been sampled differs from the one below, if that can be seen.
        self.changes: dict[int, Change | None] = {}
        #: The time that each level took to build, summed over the job's ranks.
        self.seconds: dict[int, float] = {}

    def quantities(self, count: int) -> list[Quantity]:
        """Return the quantities of the first ``count`` levels."""
        return [self.source.quantities[level] for level in range(count)]

    def build(self, level: int, team: Team) -> None:
        """Build a level on every member."""
        team.task = lambda: f"Building level {level} failed."
        start = team.clock()
        with team.together():
            self.descriptions[level] = self.source.build(level, team)
        self.seconds.setdefault(level, team.broadcast(team.clock() - start) * team.everyone.size)
        if not team.unanimous(self.descriptions[level]):
            raise ContractError(
                f"Members of the ensemble differ on level {level}. Build the same mesh on each."
            )

    def first_sample(self, level: int, team: Team) -> Tally:
        """Return the tally of sample 0, as the first member computes it.

        If the quantity is a Function, the other members compute it too, to learn its function space.
        """
        quantities, leader = self.source.quantities, team.across.rank == 0
        own = None
        with team.together():
            if leader or (level > 0 and quantities[0].distributed):
                own = self.evaluator.first(level, team)
        tally: Tally = team.across.bcast(own)
        self.changes[level] = team.broadcast(self.source.change(level))
        if team.broadcast(leader and quantities[level].distributed):
            with team.together():
                own = own or self.evaluator.first(level, team)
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
        if not self.agree(level, tally, own, team):
            raise ContractError(problem)
        return tally

    def agree(self, level: int, tally: Tally, other: Tally, team: Team, *, coarse: bool = True) -> bool:
        """Whether two tallies have the same values for sample 0, on all ranks of the job."""
        names = ["fine", "coarse"] if level and coarse else ["fine"]
        shapes = [[each.sums[name].shift.shape for name in names] for each in (tally, other)]
        if not team.everywhere(shapes[0] == shapes[1]):
            return False
        close = True
        for name in names:
            quantity = self.evaluator.quantity(level, name)
            close &= same_first_sample(tally.sums[name], tally.count, other.sums[name].shift, quantity)
        return team.everywhere(close)
