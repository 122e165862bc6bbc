"""Which cells of a box make up which cell of the mesh in it."""

from typing import NamedTuple, Self

import numpy as np
from firedrake import MeshGeometry

from .._backend.cells import CoordinateWatch, simplex_factors
from ..cells.geometry import positions
from ..cells.reference import shape_of
from ..collective import LargeMessages, on_all_ranks
from .margin import Margin


class Embedding(NamedTuple):
    """A box, in which each of this rank's cells of some mesh has become ``pieces`` cells."""

    box: MeshGeometry
    cells: int
    pieces: int
    #: For each owned cell of the box, the rank and the piece that it came from; -1 if it is new.
    origins: np.ndarray

    @classmethod
    def of(cls, box: MeshGeometry, sources: np.ndarray, cells: int, pieces: int) -> Self:
        """Read ``sources`` as `mesh_from_cells` returns them. Each rank listed its pieces first."""
        new = sources[:, 1] >= np.array(box.comm.allgather(cells * pieces))[sources[:, 0]]
        return cls(box, cells, pieces, np.where(new[:, None], -1, sources))

    def _by_rank(self) -> list[np.ndarray]:
        order = np.argsort(self.origins[:, 0], kind="stable")
        return np.split(order, np.searchsorted(self.origins[order, 0], np.arange(self.box.comm.size)))[1:]

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row for each owned cell of the box into an array (cell of the mesh, piece, ...)."""
        result = np.empty((self.cells * self.pieces, *rows.shape[1:]), dtype=rows.dtype)
        parts = [(self.origins[part, 1], rows[part]) for part in self._by_rank()]
        for pieces, values in LargeMessages(self.box.comm).alltoall(parts):
            result[pieces] = values
        return result.reshape(self.cells, self.pieces, *rows.shape[1:])

    def deliver(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the box's owned cells that come from the mesh, and the row of each one's parent."""
        comm, parts = self.box.comm, self._by_rank()
        wanted = LargeMessages(comm).alltoall([self.origins[part, 1] // self.pieces for part in parts])
        return np.concatenate(parts), np.concatenate(
            LargeMessages(comm).alltoall([rows[cells] for cells in wanted])
        )


class Padding:
    """One call of `pad`. Both meshes keep it as an attribute."""

    def __init__(self, mesh: MeshGeometry, margin: Margin, embedding: Embedding) -> None:
        self.mesh, self.margin, self.embedding, self.box = mesh, margin, embedding, embedding.box
        self.simplicial = len(simplex_factors(mesh)) == 1
        self._watches = [] if self.simplicial else [CoordinateWatch(mesh), CoordinateWatch(self.box)]

    def matches(self) -> np.ndarray:
        """Return whether vertex i of each owned simplex is vertex j of its copy, as (cell, i, j)."""
        here, there = cell_corners(self.mesh), self.embedding.collect(cell_corners(self.box))
        return (here[:, :, None] == there).all(axis=3)

    def is_intact(self) -> bool:
        """Whether the box still contains the mesh, which a change of coordinates would undo."""
        if self.simplicial:
            return on_all_ranks(self.mesh.comm, self.matches().any(axis=2).all())
        return on_all_ranks(self.mesh.comm, not any(watch.moved() for watch in self._watches))


def padding_of(box: MeshGeometry) -> Padding | None:
    """Return the record of the `pad` call that made the mesh ``box``, if one did."""
    return vars(box).get("_whitenoise_made_by")


def cell_corners(mesh: MeshGeometry) -> np.ndarray:
    """Return the vertices of a mesh's owned cells, in Firedrake's local order."""
    return positions(mesh, shape_of(simplex_factors(mesh)).vertices)
