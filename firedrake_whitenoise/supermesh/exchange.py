"""Copies of the other mesh's cells on the ranks that they touch."""

import math
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .search import BoxTree


class Ghosts:
    """The cells of a mesh that this rank needs, and how to move an array with a row for each cell.

    In this base class they are the cells that the rank owns, so nothing moves.
    """

    def __init__(self, owned: int) -> None:
        self.count = owned

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """The needed rows, given the owned ones. Collective."""
        return rows

    def fetch_keys(self, keys: np.ndarray) -> np.ndarray:
        """The same for the cells' keys, which must differ between all rows. Collective."""
        return self.fetch(keys)

    def buffer(self, rows: np.ndarray) -> np.ndarray:
        """An array with a row for each needed cell, to add contributions to. Here, the owned ``rows``."""
        return rows

    def deliver(self, buffer: np.ndarray, rows: np.ndarray) -> None:
        """Sum all ranks' buffers into the ``rows`` of the cells' owners. Collective."""


class RemoteGhosts(Ghosts):
    """The cells of one mesh whose boxes overlap those of this rank's cells in another. Collective."""

    def __init__(self, boxes: np.ndarray, near: BoxTree, comm: MPI.Comm) -> None:
        # Each rank publishes a few boxes around its cells. Owners send it the cells that meet those boxes,
        # and it keeps the ones that meet one of its own cells.
        outlines = comm.allgather(near.outline())
        starts, hits = BoxTree(np.concatenate(outlines), comm).search(boxes)
        ranks = np.arange(comm.size).repeat(list(map(len, outlines)))[hits]
        ranks, cells = np.divmod(
            np.unique(ranks << 32 | np.arange(len(boxes)).repeat(np.diff(starts))), 2**32
        )
        shares = np.split(cells, np.searchsorted(ranks, np.arange(1, comm.size)))
        offers = comm.alltoall([(share, boxes[share]) for share in shares])

        owners = np.arange(comm.size).repeat([len(share) for share, _ in offers])
        cells, offered = map(np.concatenate, zip(*offers))
        needed = np.diff(near.search(offered)[0]) > 0
        self.count = int(needed.sum())
        self._forest = PETSc.SF().create(comm)
        remote = np.column_stack([owners[needed], cells[needed]]).astype(PETSc.IntType)
        self._forest.setGraph(len(boxes), None, remote.ravel())

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        rows, copies = np.ascontiguousarray(rows), self.buffer(rows)
        self._forest.bcastBegin(_row_type(rows), rows, copies, MPI.REPLACE)
        self._forest.bcastEnd(_row_type(rows), rows, copies, MPI.REPLACE)
        return copies

    def buffer(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((self.count, *rows.shape[1:]), rows.dtype)

    def deliver(self, buffer: np.ndarray, rows: np.ndarray) -> None:
        rows.fill(0)
        self._forest.reduceBegin(_row_type(rows), buffer, rows, MPI.SUM)
        self._forest.reduceEnd(_row_type(rows), buffer, rows, MPI.SUM)


def _row_type(rows: np.ndarray) -> MPI.Datatype:
    return _contiguous(rows.dtype, rows.shape[1:])


@cache
def _contiguous(dtype: np.dtype, shape: tuple[int, ...]) -> MPI.Datatype:
    # Keys are only copied, so they can travel as signed numbers, which PETSc knows.
    unit = {"f": MPI.DOUBLE, "i": MPI.INT64_T, "u": MPI.INT64_T}[dtype.kind]
    count = math.prod(shape)
    return unit if count == 1 else unit.Create_contiguous(count).Commit()  # PETSc rejects a count of 1.
