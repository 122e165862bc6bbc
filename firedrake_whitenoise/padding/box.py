"""Embed a mesh in a box, cell for cell."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._backend.cells import cell_nodes
from .._backend.halos import refresh_halos
from .._backend.meshes import boundary_facets, mesh_from_cells
from .._backend.numbering import global_nodes, owned_cells
from ..arguments import positive_number
from ..cells.geometry import positions
from ..cells.reference import shape_of
from ..collective import together
from .filling import Box, FillingError, fill_box, volumes

MAX_CELLS = 50_000_000  # More than one rank can generate: the margin is probably in the wrong units.

ALTERNATIVES = (
    "Instead, mesh a larger domain yourself and put V on a Submesh of it, "
    'or leave out the padding and rely on the default wall, boundary="robin".'
)


@dataclass
class Padding:
    """How ``box`` contains ``mesh``. Both meshes keep it as an attribute."""

    mesh: Any
    box: Any
    margin: float
    origins: np.ndarray  # For each owned cell of the box, its rank and cell in the mesh, if it has one.

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row for each owned cell of the box into one for each owned cell of the mesh."""
        comm = self.mesh.comm
        order = np.argsort(self.origins[:, 0], kind="stable")
        parts = np.split(order, np.searchsorted(self.origins[order, 0], np.arange(comm.size)))[1:]
        result = np.empty((owned_cells(self.mesh), *rows.shape[1:]), dtype=rows.dtype)
        for cells, values in comm.alltoall([(self.origins[part, 1], rows[part]) for part in parts]):
            result[cells] = values
        return result

    def matches(self) -> np.ndarray:
        """Return whether vertex i of each owned cell of the mesh is vertex j of its copy, as (cell, i, j)."""
        here, there = _cell_corners(self.mesh), self.collect(_cell_corners(self.box))
        return (here[:, :, None] == there[:, None]).all(axis=3)

    def is_intact(self) -> bool:
        """Whether the box still contains the mesh, which a change of coordinates would undo."""
        return self.mesh.comm.allreduce(bool(self.matches().any(axis=2).all()), op=MPI.LAND)


def padding_of(box: Any) -> Padding | None:
    """Return the record of the `pad` call that made the mesh ``box``, if one did."""
    return vars(box).get("_whitenoise_made_by")


def _cell_corners(mesh: Any) -> np.ndarray:
    """Return the vertices of a simplex mesh's owned cells, in Firedrake's local order."""
    return positions(mesh, shape_of((mesh.topological_dimension,)).vertices)


@PETSc.Log.EventDecorator("whitenoise.pad")
def pad(V: Any, margin: float) -> Any:
    """Return V's element on a box that contains V's mesh cell for cell.

    Gmsh fills the gap and any holes, with cells that match the mesh at its boundary and grow to
    its longest edge at the walls. A `MaternField` in V whose noise lives on the box is
    solved there, away from any wall, and copied back exactly. The box's cells do not depend on the
    number of ranks, and V's mesh is not changed.

    Parameters
    ----------
    V : FunctionSpace
        A space on straight intervals, triangles in the plane, or tetrahedra.
    margin : float
        The distance from the mesh's bounding box to the walls, in the mesh's units.
        1.5 correlation lengths are enough for most uses.

    Returns
    -------
    FunctionSpace
        Successive calls with one mesh and one margin give spaces on one and the same box.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import MaternField, WhiteNoise, pad
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> V_box = pad(V, 0.5)
    >>> print(round(assemble(1 * dx(V_box.mesh())), 12))
    4.0
    >>> u = MaternField(V, nu=1, length=0.3, noise=WhiteNoise(V_box, seed=1))
    """
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a function space, such as FunctionSpace(mesh, 'CG', 1), not {V!r}.")
    margin = positive_number("margin", margin)
    mesh = V.mesh().unique()
    _check_paddable(mesh)
    refresh_halos([mesh.coordinates])
    last = vars(mesh).get("_whitenoise_last_padding")
    if last is None or last.margin != margin or not last.is_intact():
        last = _build(mesh, margin)
        mesh._whitenoise_last_padding = last.box._whitenoise_made_by = last
    return V.reconstruct(mesh=last.box)


def _check_paddable(mesh: Any) -> None:
    cell, element = mesh.ufl_cell(), mesh.ufl_coordinate_element()
    if mesh.extruded:
        reason = "is extruded"
    elif cell.cellname not in ("interval", "triangle", "tetrahedron"):
        reason = f"has cells of type {cell.cellname}, not intervals, triangles or tetrahedra"
    elif mesh.geometric_dimension != mesh.topological_dimension:
        reason = f"is a {mesh.topological_dimension}D curve or surface in {mesh.geometric_dimension}D"
    elif element not in ufl.H1:
        reason = "is periodic, or has discontinuous coordinates"
    elif element.embedded_superdegree > 1:
        reason = "has curved cells"
    else:
        return
    raise ValueError(f"pad cannot pad V's mesh, which {reason}. {ALTERNATIVES}")


def _build(mesh: Any, margin: float) -> Padding:
    comm, dim, corners = mesh.comm, mesh.topological_dimension, _cell_corners(mesh)
    space = mesh.coordinates.function_space()
    cells = global_nodes(space)[cell_nodes(space)]
    vertices = mesh.coordinates.dat.data_ro.reshape(-1, dim)
    edges = (corners[:, i] - corners[:, j] for i, j in combinations(range(dim + 1), 2))
    longest = comm.allreduce(max(np.linalg.norm(edge, axis=1).max(initial=0) for edge in edges), op=MPI.MAX)
    volume = comm.allreduce(np.abs(volumes(corners)).sum())
    first_new = comm.allreduce(len(vertices))

    # Each boundary facet, followed by the vertex behind it.
    cell, local = boundary_facets(mesh)
    rotation = cell[:, None], (local[:, None] + 1 + np.arange(dim + 1)) % (dim + 1)
    root = comm.size - 1  # The new vertices are numbered last, which makes them the last rank's.
    boundary = comm.gather((cells[rotation][:, :-1], corners[rotation]), root=root)
    with together(comm):
        if comm.rank == root:
            numbers, simplices = map(np.concatenate, zip(*boundary, strict=True))
            try:
                new_cells, new_vertices = _surround(numbers, simplices, first_new, margin, longest, volume)
            except FillingError as error:
                raise ValueError(f"pad cannot pad V's mesh: {error}. {ALTERNATIVES}") from None
            cells, vertices = np.concatenate([cells, new_cells]), np.concatenate([vertices, new_vertices])

    box, origins = mesh_from_cells(cells, vertices, comm, f"{mesh.name}_padded")
    origins[origins[:, 1] >= np.array(comm.allgather(len(corners)))[origins[:, 0]]] = -1
    return Padding(mesh, box, margin, origins)


def _surround(
    numbers: np.ndarray, simplices: np.ndarray, first_new: int, margin: float, longest: float, volume: float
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

    lower, upper = points.min(axis=0) - margin, points.max(axis=0) + margin
    count = math.factorial(dim) * np.prod((upper - lower) / longest)
    if count > MAX_CELLS:
        raise ValueError(
            f"margin={margin:g} around a mesh with edges up to {longest:.3g} would take over "
            f"{count:.1g} cells. Two correlation lengths, in the mesh's units, are enough."
        )
    vertices, cells = fill_box(Box(lower, upper, longest), points, facets, simplices[order, -1])
    if not math.isclose(
        volume + np.abs(volumes(vertices[cells])).sum(), np.prod(upper - lower), rel_tol=1e-9
    ):
        raise FillingError("its cells overlap")
    renumbering = np.concatenate([numbers.ravel()[first], first_new + np.arange(len(vertices) - len(points))])
    return renumbering[cells], vertices[len(points) :]
