"""Surround any straight mesh with simplices. One rank gathers the boundary, and generates the new cells."""

import importlib.util
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._backend.meshes import mesh_from_cells
from ..collective import LargeMessages, together
from .margin import Margin
from .patch import Patch
from .record import Embedding

# Gmsh's algorithms in the order tried: Frontal-Delaunay, then MeshAdapt; Delaunay, then HXT.
ALGORITHMS = {2: (6, 1), 3: (1, 10)}

#: The vertices and the cells of a mesh.
Simplices = tuple[np.ndarray, np.ndarray]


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
    facets = LargeMessages(comm).gather((cells[rotation][:, :-1], patch.corners[rotation]), root=root)
    with together(comm):
        if comm.rank == root:
            numbers, simplices = map(np.concatenate, zip(*facets or [], strict=True))
            ordered = np.sort(numbers, axis=1)
            _, first, sides = np.unique(ordered, axis=0, return_index=True, return_counts=True)
            boundary = numbers[first[sides == 1]], simplices[first[sides == 1]]
            new_cells, new_vertices = _new_cells(*boundary, first_new, margin, longest, volume)
            cells, vertices = np.concatenate([cells, new_cells]), np.concatenate([vertices, new_vertices])
    return Embedding.of(*mesh_from_cells(cells, vertices, comm, name), count, pieces)


def _new_cells(
    numbers: np.ndarray, simplices: np.ndarray, first_new: int, margin: Margin, longest: float, volume: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells outside a boundary, in the mesh's vertex numbers, and the vertices that they add."""
    dim = numbers.shape[1]
    # Vertices and facets are ordered by their coordinates, so Gmsh's input is the same on any partition.
    corners = simplices[:, :-1].reshape(-1, dim) + 0.0
    points, first, facets = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    if len(points) != len(np.unique(numbers)):
        raise FillingError(
            "distinct vertices of its boundary coincide, as along a slit or between unmerged parts"
        )
    facets, order = np.unique(np.sort(facets.reshape(-1, dim), axis=1), axis=0, return_index=True)

    points, behind = margin.into_frame(points), margin.into_frame(simplices[order, -1])
    lower, upper = points.min(axis=0) - margin.width, points.max(axis=0) + margin.width
    typical = 4 * longest if margin.graded else longest
    margin.check_cell_count(math.factorial(dim) * np.prod((upper - lower) / typical), longest)
    box = Box(lower, upper, longest, margin.width if margin.graded else 0)
    vertices, cells = fill_box(box, points, facets, behind)
    volume *= abs(np.linalg.det(margin.into_frame(np.eye(dim))))
    filled = volume + np.abs(volumes(vertices[cells])).sum()
    if not math.isclose(filled, np.prod(upper - lower), rel_tol=1e-9):
        raise FillingError("its cells overlap, or are too twisted to be split into simplices")
    renumbering = np.concatenate([numbers.ravel()[first], first_new + np.arange(len(vertices) - len(points))])
    return renumbering[cells], margin.out_of_frame(vertices[len(points) :])


class FillingError(Exception):
    """No mesh was found that fits the boundary."""


class Box(NamedTuple):
    """The corners of a box, and the size to which its cells grow."""

    lower: np.ndarray
    upper: np.ndarray
    size: float
    grading: float  #: The margin if cells are to grow beyond that size, and otherwise zero.


def fill_box(box: Box, points: np.ndarray, facets: np.ndarray, behind: np.ndarray) -> Simplices:
    """Mesh the part of a box that lies outside a closed boundary, holes included.

    The whole box is meshed with the boundary in it, and the inside is then dropped. That needs no
    analysis of how the parts of the boundary nest or touch. The result's vertices start with ``points``.

    Parameters
    ----------
    points, facets
        The boundary's vertices, and its facets as rows of indices into them.
    behind
        For each facet, the remaining vertex of the cell that it bounds.
    """
    dim = len(box.lower)
    if dim == 1:
        return _outside(*_mesh_interval(box, points, facets, behind), facets, behind)
    for algorithm in ALGORITHMS[dim]:
        try:
            return _outside(*_mesh_box(box, points, facets, algorithm), facets, behind)
        except FillingError as error:
            failure = error
    raise failure


def volumes(corners: np.ndarray) -> np.ndarray:
    """Return the signed volumes of simplices, given as an array (cell, vertex, axis)."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(corners.shape[2])


def _mesh_interval(box: Box, points: np.ndarray, facets: np.ndarray, behind: np.ndarray) -> Simplices:
    """Mesh an interval through ``points``, with cell sizes that vary linearly between them."""
    lower, upper, size, _ = box
    ends = np.concatenate([lower, points[facets[:, 0], 0], upper])
    sizes = np.concatenate([[size], np.abs(behind[:, 0] - ends[1:-1]), [size]])
    order = np.argsort(ends)
    ends, sizes = ends[order], sizes[order]
    vertices = [points[:, 0], lower, upper]
    for start, stop, first, last in zip(ends, ends[1:], sizes, sizes[1:], strict=False):
        count = math.ceil((stop - start) / np.geomspace(first, last, 50).mean())
        steps = np.cumsum(np.geomspace(first, last, count))
        vertices.append(start + (stop - start) * steps[:-1] / steps[-1])
    x = np.concatenate(vertices)
    order = np.argsort(x)
    return x[:, None], np.column_stack([order[:-1], order[1:]])


def _mesh_box(box: Box, points: np.ndarray, facets: np.ndarray, algorithm: int) -> Simplices:
    lower, upper, size, grading = box
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError(
            "pad needs Gmsh. Install the extra: pip install 'firedrake-whitenoise[gmsh]'. On Linux on ARM, "
            "install conda-forge's python-gmsh or Debian's python3-gmsh."
        )
    # Gmsh's tolerances suit a box of size 1 at the origin.
    scale = (upper - lower).max()
    extent, scaled = (upper - lower) / scale, (points - lower) / scale
    with tempfile.TemporaryDirectory() as directory:
        job, result = Path(directory, "job.npz"), Path(directory, "result.npz")
        sizes = {"size": size / scale, "grading": grading / scale}
        np.savez(job, points=scaled, facets=facets, extent=extent, algorithm=algorithm, **sizes)
        process = subprocess.run(
            [sys.executable, Path(__file__).with_name("box_mesher.py"), job, result],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if process.returncode:
            lines = process.stderr.strip().splitlines() or [f"exit status {process.returncode}"]
            raise FillingError(f"Gmsh failed ({lines[-1]})")
        with np.load(result) as mesh:
            unit, cells = mesh["vertices"], mesh["cells"]
    if not np.array_equal(unit[: len(points)], scaled):
        raise FillingError("Gmsh moved or merged vertices of its boundary")
    vertices = np.where(unit < 1e-12, lower, np.where(unit > extent - 1e-12, upper, lower + scale * unit))
    vertices[: len(points)] = points
    return vertices, cells


def _outside(vertices: np.ndarray, cells: np.ndarray, facets: np.ndarray, behind: np.ndarray) -> Simplices:
    """Keep the cells that can be reached from the front of a facet without crossing any facet."""
    corners = cells.shape[1]
    others = [np.delete(np.arange(corners), i) for i in range(corners)]
    faces = np.sort(np.concatenate([cells[:, others].reshape(-1, corners - 1), facets]), axis=1)
    # Sorting brings equal faces together. An inner face occurs twice, and a third time if it is a facet.
    order = np.lexsort(faces.T)
    starts = np.flatnonzero(np.r_[True, np.diff(faces[order], axis=0).any(axis=1)])
    counts = np.diff(np.r_[starts, len(order)])
    last = order[starts + counts - 1] - cells.size
    if np.any((last >= 0) != (counts == 3)) or np.count_nonzero(last >= 0) != len(facets):
        raise FillingError("Gmsh could not keep every facet of its boundary")

    joined = order[starts[counts == 2] + [[0], [1]]] // corners
    graph = coo_array((np.ones(joined.shape[1]), tuple(joined)), shape=(len(cells), len(cells)))
    region = connected_components(graph, directed=False)[1]

    def side(facet: np.ndarray, apex: np.ndarray) -> np.ndarray:
        return np.sign(volumes(np.concatenate([vertices[facets[facet]], apex[:, None]], axis=1)))

    touching = order[starts[counts == 3] + [[0], [1]]].ravel()
    facet = np.tile(last[counts == 3], 2)
    inner = side(facet, vertices[cells.ravel()[touching]]) == side(facet, behind[facet])
    regions = region[touching // corners]
    if np.intersect1d(regions[inner], regions[~inner]).size:
        raise FillingError("its cells overlap")
    cells = cells[np.isin(region, regions[~inner])]
    used = np.union1d(cells, facets)
    return vertices[used], np.searchsorted(used, cells)
