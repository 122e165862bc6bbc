"""What all ranks must do together: raise errors, so that none is left waiting, warn, and free memory."""

import os
import pickle
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util import pkl5


class LargeMessages(pkl5.Intracomm):
    """A communicator whose pickled messages may exceed MPI's limit of 2 GB. It wraps another."""

    def allreduce(self, sendobj: Any, op: Any = MPI.SUM) -> Any:
        """Reduce by a function along a tree. MPI's own operations are left for small values."""
        if isinstance(op, MPI.Op):
            return super().allreduce(sendobj, op)
        step = 1
        while step < self.size and not self.rank % (2 * step):
            if self.rank + step < self.size:
                sendobj = op(sendobj, self.recv(source=self.rank + step))
            step *= 2
        if self.rank:
            self.send(sendobj, self.rank - step)
        return self.bcast(sendobj)


def on_all_ranks(comm: MPI.Comm, condition: object) -> bool:
    """Whether ``condition`` is true on every rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LAND)


def require(comm: MPI.Comm, ok: object, error: Exception) -> None:
    """Raise ``error`` on every rank unless ``ok`` is true on all of them."""
    if not on_all_ranks(comm, ok):
        raise error


def unanimous(comm: MPI.Comm, value: object) -> bool:
    """Whether every rank has this value."""
    return comm.size == 1 or bool(comm.allreduce(value == comm.bcast(value), op=MPI.LAND))


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run code that does not communicate; if it raises on any rank, raise on all."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
        raise shared if error is None else error


def warn(text: str) -> None:
    """Issue a warning that points to the line that called this package."""
    package = str(Path(__file__).parent) + os.sep
    if sys.version_info >= (3, 12):
        warnings.warn(text, stacklevel=2, skip_file_prefixes=(package,))
        return
    for level in count(2):  # Python 3.11 cannot skip files, so trial warnings find the first one outside.
        with warnings.catch_warnings(record=True, action="always") as trial:
            warnings.warn(text, stacklevel=level)
        if not trial[-1].filename.startswith(package):
            break
    warnings.warn(text, stacklevel=level)


def free_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects on ``comm`` that Python has deleted. In parallel, PETSc waits to be asked."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
