"""What all ranks must do together: raise errors, so that none is left waiting, warn, and free memory."""

import inspect
import os
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path

from firedrake.petsc import PETSc
from mpi4py import MPI


def require(comm: MPI.Comm, ok: object, error: Exception) -> None:
    """Raise ``error`` on every rank unless ``ok`` is true on all of them."""
    if not comm.allreduce(bool(ok), op=MPI.LAND):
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
    ours = takewhile(lambda frame: frame.filename.startswith(package), inspect.stack(context=0))
    warnings.warn(text, stacklevel=1 + len(list(ours)))


def free_garbage(comm: MPI.Comm) -> None:
    """Free the PETSc objects on ``comm`` that Python has deleted. In parallel, PETSc waits to be asked."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
