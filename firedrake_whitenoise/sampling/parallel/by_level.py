"""A job that is divided into members of another size on each level.

A member is a run of consecutive ranks, so the job's first rank leads the first member of every size.
"""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI

from .ranks import JobRanks


class RanksByLevel:
    """How many ranks of ``comm`` share a sample on each level. Making one is collective.

    The ``counts`` divide the size of ``comm``, and the last one holds for all finer levels.
    """

    def __init__(self, comm: MPI.Comm, counts: Sequence[int]) -> None:
        self.comm, self._counts = comm, counts
        #: For each size, this rank's member, and its counterparts in all members.
        self.divisions = {size: _divided(comm, size) for size in sorted({*counts, comm.size})}

    def __getitem__(self, level: int) -> int:
        return self._counts[min(level, len(self._counts) - 1)]

    def job_ranks(self) -> JobRanks:
        """Return the communicators of one call, with the whole job as one member. Collective."""
        family: dict[int, _Division] = {}
        for size in self.divisions:
            family[size] = _Division(self, size, family)
        return family[self.comm.size]


class _Division(JobRanks):
    """The job as members of one size. The divisions of a call share its clock, its failures and its end."""

    def __init__(self, by_level: RanksByLevel, size: int, family: dict[int, "_Division"]) -> None:
        self._by_level, self._family = by_level, family
        super().__init__(by_level.comm, *by_level.divisions[size])
        # A deadline must mean the same in every division, though each node has a clock of its own.
        self.global_comm.Barrier()
        now = super().clock()
        self._offset = self.broadcast(now) - now

    def __exit__(self, *_: object) -> None:
        for each in self._family.values():
            JobRanks.__exit__(each)

    def on(self, level: int) -> JobRanks:
        return self._family[self._by_level[level]]

    def clock(self) -> float:
        return super().clock() + self._offset

    @property
    def can_communicate(self) -> bool:
        return any(each._can_communicate for each in self._family.values())

    @can_communicate.setter
    def can_communicate(self, value: bool) -> None:
        self._can_communicate = value


def _divided(comm: MPI.Comm, size: int) -> tuple[MPI.Comm, MPI.Comm]:
    """Return a member of this size, and the communicator across the members. Collective.

    Meshes and results outlive an estimator, so these stay on ``comm``, where later estimators find them.
    """
    if size == comm.size:
        return comm, MPI.COMM_SELF
    if size == 1:
        return MPI.COMM_SELF, comm
    if not isinstance(known := comm.Get_attr(_key()), dict):
        comm.Set_attr(_key(), known := {})
    if size not in known:
        member, place = divmod(comm.rank, size)
        known[size] = comm.Split(member, place), comm.Split(place, member)
    return known[size]


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval()
