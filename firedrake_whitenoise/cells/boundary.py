"""The whole boundary of a mesh, which on an extruded one has three parts."""

import numpy as np
import ufl
from firedrake import DirichletBC, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry

from .._backend.numbering import owned_nodes


def whole_boundary(mesh: MeshGeometry) -> tuple[ufl.Measure, list[str]]:
    """The measure of the boundary, and the names by which a DirichletBC knows its parts."""
    if not mesh.extruded:
        return ufl.ds, ["on_boundary"]
    if mesh.extruded_periodic:
        return ufl.ds_v, ["on_boundary"]
    return ufl.ds_v + ufl.ds_t + ufl.ds_b, ["on_boundary", "top", "bottom"]


def boundary_nodes(space: WithGeometry, parts: list[str] | None = None) -> np.ndarray:
    """The owned nodes that a Dirichlet condition on these parts, or on all, would fix. Collective."""
    parts = parts or whole_boundary(space.mesh())[1]
    if not space.comm.allreduce(space.mesh().topology_dm.getStratumSize("exterior_facets", 1)):
        parts = [part for part in parts if part != "on_boundary"]  # Firedrake would log that it is empty.
    nodes = np.concatenate([np.empty(0, int), *(DirichletBC(space, 0, part).nodes for part in parts)])
    return np.unique(nodes[nodes < owned_nodes(space)])
