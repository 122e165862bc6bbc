"""Which cells of two meshes may meet, and copies of those cells on the ranks that need them.

A bounding box is ``[low corner, high corner]``. libsupermesh has a search too, but it takes whole meshes, and
the exchange between ranks needs bare boxes.
"""

import math
from functools import cache, reduce
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from ..cells.geometry import chunks
from ..collective import LargeMessages


def bounding_boxes(vertices: np.ndarray) -> np.ndarray:
    """The box around each ``vertices[cell]``."""
    boxes = np.empty((len(vertices), 2, vertices.shape[2]))
    for which in chunks(len(vertices), 128):
        for axis, corners in enumerate(vertices[which].T):
            boxes[which, 0, axis] = reduce(np.minimum, corners)
            boxes[which, 1, axis] = reduce(np.maximum, corners)
    return boxes


class BoxTree:
    """An index of boxes. Only making one is collective, as that may compile."""

    def __init__(self, boxes: np.ndarray, comm: MPI.Comm) -> None:
        self._library = load_library(Path(__file__).with_name("search.c"), comm, {"D": boxes.shape[-1]})
        self._boxes, self._labels = boxes.copy(), np.arange(len(boxes), dtype=np.int32)
        self._tree = np.empty((len(boxes) + 2, *boxes.shape[1:]))
        if len(boxes):
            self._library.build(*c_arguments(self._tree, 1, self._boxes, self._labels, 0, len(boxes)))

    def outline(self) -> np.ndarray:
        """At most 64 boxes that together cover all."""
        # A node with more than four boxes has children, so these levels of the tree are full.
        width = min(64, 2 ** (len(self._boxes) // 8).bit_length())
        return self._tree[width : 2 * width] if len(self._boxes) else self._boxes

    def search(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(starts, found)``: query i overlaps the boxes ``found[starts[i]:starts[i + 1]]``."""
        starts, room = np.zeros(len(queries) + 1, np.int64), 4 ** queries.shape[-1] * len(queries)
        index = self._tree, self._boxes, self._labels, len(self._boxes)
        while True:  # Room that is never written takes no memory.
            found, pairs = np.empty(room, np.int32), np.empty((room + 4, 2), np.int32)
            if self._library.search(*c_arguments(*index, queries, len(queries), starts, found, pairs, room)):
                return starts, found[: starts[-1]]
            room *= 4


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

    def sum_into_owners(self, buffer: np.ndarray, rows: np.ndarray) -> None:
        """Sum all ranks' buffers into the ``rows`` of the cells' owners. Collective."""


class RemoteGhosts(Ghosts):
    """The cells of one mesh whose boxes overlap those of this rank's cells in another. Collective."""

    def __init__(self, boxes: np.ndarray, near: BoxTree, comm: MPI.Comm) -> None:
        # Each rank publishes a few boxes around its cells. Owners send it the cells that meet those boxes,
        # and it keeps the ones that meet one of its own cells.
        outlines = comm.allgather(near.outline())
        starts, hits = BoxTree(np.concatenate(outlines), comm).search(boxes)
        ranks = np.arange(comm.size).repeat(list(map(len, outlines)))[hits]
        cells = np.arange(len(boxes)).repeat(np.diff(starts))
        ranks, cells = np.divmod(np.unique(ranks << 32 | cells), 2**32)
        shares = np.split(cells, np.searchsorted(ranks, np.arange(1, comm.size)))
        offers = LargeMessages(comm).alltoall([(share, boxes[share]) for share in shares])

        owners = np.arange(comm.size).repeat([len(share) for share, _ in offers])
        cells, offered = map(np.concatenate, zip(*offers))
        needed = np.diff(near.search(offered)[0]) > 0
        self.count = int(needed.sum())
        self._forest = PETSc.SF().create(comm)
        remote = np.column_stack([owners[needed], cells[needed]]).astype(PETSc.IntType)
        self._forest.setGraph(len(boxes), None, remote.ravel())

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        rows, copies = np.ascontiguousarray(rows), self.buffer(rows)
        row = _row_type(rows.dtype, rows.shape[1:])
        self._forest.bcastBegin(row, rows, copies, MPI.REPLACE)
        self._forest.bcastEnd(row, rows, copies, MPI.REPLACE)
        return copies

    def buffer(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((self.count, *rows.shape[1:]), rows.dtype)

    def sum_into_owners(self, buffer: np.ndarray, rows: np.ndarray) -> None:
        rows.fill(0)
        row = _row_type(rows.dtype, rows.shape[1:])
        self._forest.reduceBegin(row, buffer, rows, MPI.SUM)
        self._forest.reduceEnd(row, buffer, rows, MPI.SUM)


@cache
def _row_type(dtype: np.dtype, shape: tuple[int, ...]) -> MPI.Datatype:
    # Keys are only copied, so they can travel as signed numbers, which PETSc knows.
    unit = {"f": MPI.DOUBLE, "i": MPI.INT64_T, "u": MPI.INT64_T}[dtype.kind]
    count = math.prod(shape)
    return unit if count == 1 else unit.Create_contiguous(count).Commit()  # PETSc rejects a count of 1.
