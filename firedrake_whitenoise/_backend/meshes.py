"""Meshes from, and back to, plain arrays that are spread over the ranks."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from firedrake import Mesh
from firedrake.petsc import PETSc


def global_nodes(space: Any) -> np.ndarray:
    """Return the global numbers of the nodes of each cell that this rank owns."""
    return space.dof_dset.lgmap.block_indices[space.cell_node_map().values]


def boundary_facets(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cell and the local number of each boundary facet. Facet i faces vertex i."""
    facets = mesh.exterior_facets
    cells = facets.facet_cell.reshape(-1)
    local = facets.local_facet_dat.data_ro_with_halos.reshape(-1).astype(int)
    if mesh.topological_dimension == 1:
        local = 1 - local  # On an interval, facet i is vertex i.
    owned = (cells >= 0) & (cells < mesh.cell_set.size)
    return cells[owned], local[owned]


def mesh_from_cells(cells: np.ndarray, vertices: np.ndarray, comm: Any, name: str) -> tuple[Any, np.ndarray]:
    """Build and partition a simplex mesh of which every rank holds a part.

    ``vertices`` are this rank's block of the global numbering to which ``cells`` refer. Returns the
    mesh and, for each cell that this rank now owns, the rank and the row that it came from.
    """
    cells = np.ascontiguousarray(cells, dtype=PETSc.IntType)
    vertices = np.ascontiguousarray(vertices, dtype=PETSc.RealType)
    dim = vertices.shape[1]
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(dim)

    # petsc4py wraps only the serial constructor.
    library = ctypes.CDLL(PETSc.__file__)
    integer, pointer = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.c_void_p

    def call(function: str, *arguments: Any) -> None:
        if code := getattr(library, function)(*arguments):
            raise PETSc.Error(code)

    handle, sf = pointer(plex.handle), pointer()
    sizes = map(integer, (len(cells), len(vertices), comm.allreduce(len(vertices)), dim + 1))
    call(
        "DMPlexBuildFromCellListParallel", handle, *sizes, pointer(cells.ctypes.data), ctypes.byref(sf), None
    )
    call(
        "DMPlexBuildCoordinatesFromCellListParallel", handle, integer(dim), sf, pointer(vertices.ctypes.data)
    )
    call("PetscSFDestroy", ctypes.byref(sf))
    plex.interpolate()
    plex.setName(f"{name}_topology")

    mesh = Mesh(plex, comm=comm, name=name)
    points = mesh.cell_closure[: mesh.cell_set.size, -1]
    if comm.size == 1:
        return mesh, np.column_stack([np.zeros_like(points), points])
    _, leaves, roots = mesh.sfBC.getGraph()
    return mesh, roots.reshape(-1, 2)[np.argsort(leaves)][points]
