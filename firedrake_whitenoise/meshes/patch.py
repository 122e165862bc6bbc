"""A rank's part of a mesh as plain arrays, and the splitting of its cells into simplices."""

from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry
from mpi4py import MPI

from .._backend import elements
from .._backend.cells import cell_nodes, simplex_factors
from .._backend.numbering import global_nodes
from ..cells.boundary import boundary_nodes
from ..cells.reference import Shape, shape_of
from .margin import Margin


class Patch(NamedTuple):
    """The cells and the vertices that a rank owns. A cell's corners are in the order of its shape's."""

    comm: MPI.Comm
    shape: Shape
    numbers: np.ndarray  #: The global number of each corner.
    corners: np.ndarray  #: The position of each corner.
    outer: np.ndarray  #: Whether each corner is on the boundary.
    vertices: np.ndarray  #: This rank's block of the global numbering.

    @classmethod
    def of(cls, mesh: MeshGeometry, parts: list[str] | None = None) -> Self:
        """Read a mesh with straight cells. ``parts`` names those of its boundary that count, if not all."""
        space, nodes = FunctionSpace(mesh, "CG", 1), corner_nodes(mesh)
        marks = Function(space)
        marks.dat.data[boundary_nodes(space, parts)] = 1
        x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
        per_corner = global_nodes(space)[nodes], x[nodes], marks.dat.data_ro_with_halos[nodes] > 0
        return cls(mesh.comm, shape_of(simplex_factors(mesh)), *per_corner, x[: len(marks.dat.data_ro)])

    def longest_edge(self, margin: Margin) -> float:
        """Return the longest edge on any rank, in the margin's frame."""
        shape, x = self.shape, self.corners
        pairs, factors = combinations(range(len(shape.vertices)), 2), shape.by_factor(shape.vertices)
        # An edge joins two corners that differ in one factor of the shape alone.
        edges = [(i, j) for i, j in pairs if sum((each[i] != each[j]).any() for each in factors) == 1]
        chords = (margin.into_frame(x[:, i] - x[:, j]) for i, j in edges)
        own = max(np.linalg.norm(chord, axis=1).max(initial=0) for chord in chords)
        return float(self.comm.allreduce(own, op=MPI.MAX))

    def split(self, margin: Margin) -> "Patch":
        """Return simplices with the same vertices, equally many for each cell, which meet face to face.

        Each cell is coned from its first vertex by position, and each face is cut through its own first one.
        That needs no agreement between ranks.
        """
        shape, count = self.shape, len(self.corners)
        if len(shape.factors) == 1:
            return self
        ranking = np.argsort(np.lexsort(self.corners.transpose(2, 0, 1)[::-1]))
        apex = ranking.argmin(axis=1)
        if shape.dimension == 2:  # No face constrains the choice, so cut the largest angle.
            sides = [margin.into_frame(self.corners[:, np.arange(4) ^ bit] - self.corners) for bit in (1, 2)]
            cosines = (sides[0] * sides[1]).sum(axis=2) / np.linalg.norm(sides, axis=3).prod(axis=0)
            apex = np.lexsort([ranking, cosines.round(6)])[:, 0]
        order = shape.orders[np.unique(shape.orders[:, 0], return_index=True)[1]][apex]

        pieces = []
        for factor in shape.by_factor(shape.vertices):
            face = order[:, factor.sum(axis=1) == 1]  # A facet away from the apex.
            parts = [face]
            if face.shape[1] == 4:  # Its diagonals join the corners i and i ^ 3.
                first = np.take_along_axis(ranking, face, axis=1).argmin(axis=1)[:, None]
                parts = [np.take_along_axis(face, first ^ np.array([0, bit, 3]), axis=1) for bit in (1, 2)]
            pieces += [np.column_stack([apex, part]) for part in parts]
        parents = np.arange(count).repeat(len(pieces))[:, None]
        which = parents, np.stack(pieces, axis=1).reshape(-1, shape.dimension + 1)
        per_corner = self.numbers[which], self.corners[which], self.outer[which]
        return Patch(self.comm, shape_of((shape.dimension,)), *per_corner, self.vertices)


def corner_nodes(mesh: MeshGeometry) -> np.ndarray:
    """Return the nodes of a straight mesh's coordinates at the corners of each owned cell."""
    space = mesh.coordinates.function_space()
    vertices = shape_of(simplex_factors(mesh)).vertices
    values: Any = elements.reference_values(elements.base_element(space.ufl_element()), vertices)
    return cell_nodes(space)[:, values.argmax(axis=1)]
