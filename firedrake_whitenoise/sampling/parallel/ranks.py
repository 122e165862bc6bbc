"""The ranks of a job, and how a failure on one reaches all.

An ensemble divides the ranks into members. Each member takes its own samples, and the ranks of one member
compute each of its samples together.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Self, TypeVar

import numpy as np
from mpi4py import MPI

from ...collective import LargeMessages, together, unanimous

T = TypeVar("T")

#: A rank that has failed waits for the rest of its member for a sample's time plus this many seconds.
GRACE = 15.0


class JobRanks:
    """Private communicators for one call of the estimator, and agreement on failures.

    Attributes
    ----------
    global_comm : MPI.Comm
        All ranks.
    comm : MPI.Comm
        The ranks of this member.
    ensemble_comm : MPI.Comm
        This rank's counterparts in all members.
    user_comm : MPI.Comm
        The user's own communicator of this member, of which ``comm`` is a duplicate.
    sample_seconds : float
        How long the work in hand is expected to take.
    failure_message : callable
        Describes the work in hand, for the message of a job that has to abort.
    can_communicate : bool
        Whether all ranks are known to be at the same point after a failure, and can still communicate.
    """

    def __init__(self, global_comm: MPI.Comm, user_comm: MPI.Comm, ensemble_comm: MPI.Comm) -> None:
        self.global_comm, self.ensemble_comm = map(LargeMessages, (global_comm.Dup(), ensemble_comm.Dup()))
        self.user_comm, self.comm = user_comm, LargeMessages(user_comm.Dup())
        self.sample_seconds = 0.0
        self.failure_message: Callable[[], str] = lambda: "The model failed."
        self.can_communicate = global_comm.size == 1
        self._serial = user_comm.size == 1
        self._failures = user_comm.Dup()  # For news of failures alone.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for duplicate in self.global_comm, self.comm, self.ensemble_comm, self._failures:
            duplicate.Free()

    def on(self, level: int) -> "JobRanks":
        """Return the job as it is divided for a level's samples. Only ``ranks=`` makes that differ."""
        return self

    def clock(self) -> float:
        """Return the time on this member's first rank, so that its ranks decide alike."""
        return time.perf_counter() if self._serial else float(self.comm.bcast(time.perf_counter()))

    def is_past(self, deadline: float) -> bool:
        """Whether the time has passed ``deadline`` on the first rank of the job."""
        return self.broadcast(self.clock() > deadline)

    def broadcast(self, value: T) -> T:
        """Return the first rank's ``value`` on all ranks of the job."""
        return value if self.global_comm.size == 1 else self.global_comm.bcast(value)

    def unanimous(self, value: object) -> bool:
        """Whether all ranks of the job have this value."""
        return unanimous(self.global_comm, value)

    def everywhere(self, condition: bool) -> bool:
        """Whether ``condition`` holds on all ranks of the job."""
        return bool(self.global_comm.allreduce(condition, op=MPI.LAND))

    def call(self, function: Callable[..., T], *args: object) -> T:
        """Call the user's collective code. If it raises on any rank of this member, raise on all of them."""
        if self._serial:
            return function(*args)
        with self._spreading_failure():
            return function(*args)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run code in which members may fail on their own. If any does, raise on all ranks of the job."""
        failure = None
        try:
            with self._spreading_failure():
                yield
        except BaseException as error:
            failure = error
        try:
            _raise_first(self.global_comm, failure)
        except BaseException:
            self.can_communicate = True
            raise

    @contextmanager
    def _spreading_failure(self) -> Iterator[None]:
        """Spread a failure over this member's ranks.

        The others may be waiting for the one that failed inside a collective operation, from which
        nothing can recall them. If they do not turn up, the job is aborted.
        """
        start = time.perf_counter()
        failure = None
        try:
            yield
        except BaseException as error:
            failure = error
        failed = np.array([failure is not None], dtype=np.intc)
        request = self._failures.Iallreduce(MPI.IN_PLACE, failed)
        if failure is not None:
            self._wait_or_abort(request, GRACE + self.sample_seconds + time.perf_counter() - start, failure)
        request.Wait()
        if failed[0]:
            _raise_first(self._failures, failure)

    def _wait_or_abort(self, request: MPI.Request, patience: float, failure: BaseException) -> None:
        deadline = time.perf_counter() + patience
        while not request.Test():
            if time.perf_counter() > deadline:
                traceback.print_exception(failure)
                print(
                    f"{self.failure_message()}\nRank {self.global_comm.rank} failed alone, and the others "
                    f"of its mesh have not answered in {patience:.0f} s. Aborting the job; a checkpoint "
                    "stays valid.",
                    file=sys.stderr,
                    flush=True,
                )
                self.global_comm.Abort(1)
            time.sleep(0.005)


def _raise_first(comm: MPI.Comm, failure: BaseException | None) -> None:
    """If any rank has a failure, raise it there, and a copy of the first one on the other ranks."""
    if failure is None or isinstance(failure, Exception):
        with together(comm):
            if failure is not None:
                raise failure
    else:  # An interrupt or an exit stays on this rank. The others get a RuntimeError.
        with suppress(Exception), together(comm):
            raise RuntimeError(f"Rank {comm.rank} was stopped by {failure!r}.")
        raise failure
