"""Functions on a VertexOnlyMesh, whose points Firedrake reorders and spreads over the ranks."""

from typing import Any, NamedTuple

import numpy as np
from firedrake.mesh import VertexOnlyMeshTopology
from mpi4py import MPI


class PointOrder(NamedTuple):
    """The points as the user gave them, rank after rank, and the place among them of each owned point."""

    points: np.ndarray
    places: np.ndarray


def is_point_cloud(space: Any) -> bool:
    """Whether a function space is on a VertexOnlyMesh."""
    return isinstance(next(iter(space)).mesh().topology, VertexOnlyMeshTopology)


def point_order(mesh: Any) -> PointOrder:
    """Return the order in which the points of a VertexOnlyMesh were given. Collective."""
    topology = mesh.topology
    is_input = not topology.input_ordering_swarm  # Then it is the input ordering of another.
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
