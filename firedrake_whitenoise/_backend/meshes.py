"""Meshes and the points of a VertexOnlyMesh, as plain arrays that are spread over the ranks."""

import ctypes
from typing import NamedTuple

import numpy as np
from firedrake import Mesh, MeshGeometry, PETSc, VertexOnlyMesh
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import VertexOnlyMeshTopology
from mpi4py import MPI

from .numbering import call_petsc
from .vectors import refresh_halos


def mesh_from_cells(
    cells: np.ndarray, vertices: np.ndarray, comm: MPI.Comm, name: str
) -> tuple[MeshGeometry, np.ndarray]:
    """Build and partition a mesh of which every rank holds a part.

    ``vertices`` are this rank's block of the global numbering to which ``cells`` refer. Returns the
    mesh and, for each cell that this rank now owns, the rank and the row that it came from.
    """
    cells = np.ascontiguousarray(cells, dtype=PETSc.IntType)
    vertices = np.ascontiguousarray(vertices, dtype=PETSc.RealType)
    dim = vertices.shape[1]
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(dim)

    # petsc4py wraps only the serial constructor.
    integer, pointer = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.c_void_p
    handle, sf = pointer(plex.handle), pointer()
    sizes = map(integer, (len(cells), len(vertices), comm.allreduce(len(vertices)), cells.shape[1]))
    cell_list, coordinates = pointer(cells.ctypes.data), pointer(vertices.ctypes.data)
    call_petsc("DMPlexBuildFromCellListParallel", handle, *sizes, cell_list, ctypes.byref(sf), None)
    call_petsc("DMPlexBuildCoordinatesFromCellListParallel", handle, integer(dim), sf, coordinates)
    call_petsc("PetscSFDestroy", ctypes.byref(sf))
    plex.interpolate()
    plex.setName(f"{name}_topology")

    mesh = Mesh(plex, comm=comm, name=name)
    points = mesh.cell_closure[: mesh.cell_set.size, -1]
    if comm.size == 1:
        return mesh, np.column_stack([np.zeros_like(points), points])
    _, leaves, roots = mesh.sfBC.getGraph()
    return mesh, roots.reshape(-1, 2)[np.argsort(leaves)][points]


def point_cloud(mesh: MeshGeometry, points: np.ndarray, reach: float) -> MeshGeometry:
    """Return a VertexOnlyMesh of the points that are within ``reach`` of a cell, as the mesh is now."""
    if mesh.coordinates.dat._data.flags.writeable:
        refresh_halos([mesh.coordinates])
        # The search tree follows this counter, which misses a write through an array that the user kept.
        mesh.coordinates.dat.increment_dat_version()
    before, mesh.tolerance = mesh.tolerance, reach
    try:
        return VertexOnlyMesh(mesh, points.copy(), missing_points_behaviour="ignore", reorder=False)
    finally:
        mesh.tolerance = before


class PointOrder(NamedTuple):
    """A VertexOnlyMesh reorders its points and spreads them over the ranks. This undoes that."""

    points: np.ndarray  #: All of them as the user gave them, rank after rank.
    places: np.ndarray  #: The row in ``points`` of each point that this rank owns.


def is_point_cloud(space: WithGeometry) -> bool:
    """Whether a function space is on a VertexOnlyMesh."""
    return isinstance(next(iter(space)).mesh().topology, VertexOnlyMeshTopology)


def point_order(mesh: MeshGeometry) -> PointOrder:
    """Return the order in which the points of a VertexOnlyMesh were given. Collective."""
    topology = mesh.topology
    is_input = not topology.input_ordering_swarm  # An input ordering has none of its own.
    given = mesh if is_input else mesh.input_ordering
    points = mesh.comm.allgather(given.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
    start = sum(map(len, points[: mesh.comm.rank]))
    numbers = np.arange(start, start + len(points[mesh.comm.rank]), dtype=np.int64)
    if is_input:
        return PointOrder(np.concatenate(points), numbers)
    places = np.empty(mesh.cell_set.total_size, np.int64)
    topology.input_ordering_sf.bcastBegin(MPI.INT64_T, numbers, places, MPI.REPLACE)
    topology.input_ordering_sf.bcastEnd(MPI.INT64_T, numbers, places, MPI.REPLACE)
    return PointOrder(np.concatenate(points), places[: mesh.cell_set.size])
