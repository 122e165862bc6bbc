"""Surround any straight mesh with simplices. One rank gathers the boundary, and generates the new cells."""

from __future__ import annotations

import math

import numpy as np

from .._backend.meshes import mesh_from_cells
from ..collective import together
from .filling import Box, FillingError, fill_box, volumes
from .margin import Margin
from .patch import Patch
from .record import Embedding


def surround(patch: Patch, margin: Margin, longest: float, name: str) -> Embedding:
    """Return a box of simplices. ``longest`` is the mesh's longest edge in the margin's frame."""
    comm, dim, count = patch.comm, patch.shape.dimension, len(patch.corners)
    pieces = len(patch.shape.simplices())
    patch = patch.split(margin)
    cells, vertices = patch.numbers, patch.vertices
    volume = comm.allreduce(np.abs(volumes(patch.corners)).sum())
    first_new = comm.allreduce(len(vertices))

    # Each facet with all its vertices on the boundary, followed by the vertex behind it.
    cell, local = np.nonzero(patch.outer.sum(axis=1, keepdims=True) - patch.outer == dim)
    rotation = cell[:, None], (local[:, None] + 1 + np.arange(dim + 1)) % (dim + 1)
    root = comm.size - 1  # The new vertices are numbered last, which makes them the last rank's.
    facets = comm.gather((cells[rotation][:, :-1], patch.corners[rotation]), root=root)
    with together(comm):
        if comm.rank == root:
            numbers, simplices = map(np.concatenate, zip(*facets, strict=True))
            _, first, sides = np.unique(
                np.sort(numbers, axis=1), axis=0, return_index=True, return_counts=True
            )
            boundary = numbers[first[sides == 1]], simplices[first[sides == 1]]
            new_cells, new_vertices = _outside(*boundary, first_new, margin, longest, volume)
            cells, vertices = np.concatenate([cells, new_cells]), np.concatenate([vertices, new_vertices])
    box, sources = mesh_from_cells(cells, vertices, comm, name)
    return Embedding.of(box, count, pieces, sources)


def _outside(
    numbers: np.ndarray, simplices: np.ndarray, first_new: int, margin: Margin, longest: float, volume: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells outside a boundary, in the mesh's vertex numbers, and the vertices that they add."""
    dim = numbers.shape[1]
    # Vertices and facets are ordered by their coordinates, so Gmsh's input is the same on any partition.
    points, first, facets = np.unique(
        simplices[:, :-1].reshape(-1, dim) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    if len(points) != len(np.unique(numbers)):
        raise FillingError(
            "distinct vertices of its boundary coincide, as along a slit or between unmerged parts"
        )
    facets, order = np.unique(np.sort(facets.reshape(-1, dim), axis=1), axis=0, return_index=True)

    points, behind = margin.into_frame(points), margin.into_frame(simplices[order, -1])
    lower, upper = points.min(axis=0) - margin.width, points.max(axis=0) + margin.width
    typical = 4 * longest if margin.graded else longest
    margin.require_few(math.factorial(dim) * np.prod((upper - lower) / typical), longest)
    box = Box(lower, upper, longest, margin.width if margin.graded else None)
    vertices, cells = fill_box(box, points, facets, behind)
    volume *= abs(np.linalg.det(margin.into_frame(np.eye(dim))))
    if not math.isclose(
        volume + np.abs(volumes(vertices[cells])).sum(), np.prod(upper - lower), rel_tol=1e-9
    ):
        raise FillingError("its cells overlap, or are too twisted to be split into simplices")
    renumbering = np.concatenate([numbers.ravel()[first], first_new + np.arange(len(vertices) - len(points))])
    return renumbering[cells], margin.out_of_frame(vertices[len(points) :])
