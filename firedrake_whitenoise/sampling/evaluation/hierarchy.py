"""Building the levels of a job, and checking that all its ranks have built the same ones."""

from functools import partial
from typing import Self

from ..errors import ContractError
from ..models.source import Source, listed, suffix_for
from ..parallel.ranks import JobRanks
from ..records.change import Change
from ..records.quantity import Quantity
from ..records.tally import Name, Tallies
from .batches import Evaluator
from .stored import same_first_sample


class Hierarchy:
    """The levels that have been built. Methods that take ``ranks`` are collective on the job."""

    def __init__(self, source: Source, max_level: int, keep_bytes: float) -> None:
        self.source, self.max_level, self.keep_bytes = source, max_level, keep_bytes
        self.evaluator = Evaluator(source, keep_bytes)
        #: Text for each level, which a checkpoint must match.
        self.descriptions: dict[int, str] = {}
        #: How each level that has been sampled differs from the one below, if that can be seen.
        self.changes: dict[int, Change | None] = {}
        #: The time that each level took to build, summed over the job's ranks.
        self.seconds: dict[int, float] = {}

    def renewed(self, *, keep_levels: bool) -> Self:
        """Return a hierarchy that has taken no sample."""
        new = type(self)(self.source.renewed(keep_levels=keep_levels), self.max_level, self.keep_bytes)
        new.seconds = dict(self.seconds) if keep_levels else {}
        return new

    def quantities(self, name: Name, count: int) -> list[Quantity]:
        """Return the kind of one quantity on the first ``count`` levels."""
        return [self.source.quantities[level][name] for level in range(count)]

    def build(self, level: int, ranks: JobRanks) -> None:
        """Build a level on every member."""
        ranks = ranks.on(level)
        ranks.failure_message = lambda: f"Building level {level} failed."
        start = ranks.clock()
        with ranks.together():
            self.descriptions[level] = self.source.build(level, ranks)
        self.seconds.setdefault(level, ranks.broadcast(ranks.clock() - start) * ranks.global_comm.size)
        if not ranks.unanimous(self.descriptions[level]):
            raise ContractError(
                f"Members of the ensemble differ on level {level}. Build the same mesh on each."
            )
        self.source.prepare(level, ranks)

    def first_sample(self, level: int, ranks: JobRanks) -> Tallies:
        """Return the tallies of sample 0, as the first member computes it.

        If a quantity is a Function, the other members compute it too, to learn its function space.
        """
        ranks = ranks.on(level)
        outputs, leader = self.source.outputs, ranks.ensemble_comm.rank == 0
        own = None
        with ranks.together():
            if leader or (level > 0 and self._functions(0)):
                own = self.evaluator.first(level, ranks)
        first: Tallies = ranks.ensemble_comm.bcast(own)
        if not ranks.unanimous(list(first.by_name)):
            raise ContractError(
                f"On level {level}, this rank returned {listed(first.by_name)}, and others did not. "
                "Return the same names on every rank."
            )
        self.changes[level], outputs.names = ranks.broadcast((self.source.changes.get(level), outputs.names))
        if functions := ranks.broadcast(self._functions(level) if leader else None):
            with ranks.together():
                own = own or self.evaluator.first(level, ranks)
        else:
            outputs.quantities[level] = ranks.ensemble_comm.bcast(outputs.quantities.get(level))
        numbers = {name: tally for name, tally in first.by_name.items() if name not in (functions or ())}
        shared, values = ranks.comm.bcast((numbers, first.values))
        for name, tally in first.by_name.items():
            suffix, same = suffix_for(name), partial(same_first_sample, self.evaluator, level, name, ranks)
            if name in shared and not same(shared[name], tally.first):
                raise ContractError(
                    f"The ranks that share a sample returned different values{suffix} on level {level}. "
                    "Return the same on each (as assemble does), or a Function. To share out the samples, "
                    "give ensemble=."
                )
            if name not in shared and not same(tally, (own or first).by_name[name].first):
                raise ContractError(
                    f"Members of the ensemble returned different Functions{suffix} for one sample of level "
                    f"{level}. Build the same mesh, partitioned in the same way, on every member."
                )
        if level and functions:
            with ranks.together():
                for name in functions:
                    outputs.quantities[level][name].match_below(outputs.quantities[level - 1][name])
        return Tallies(first.by_name | shared, values)

    def _functions(self, level: int) -> list[Name]:
        return [name for name, quantity in self.source.quantities[level].items() if quantity.distributed]
