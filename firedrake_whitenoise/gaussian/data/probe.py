"""The matrix H that reads a field at the observations' points."""

import hashlib
import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from firedrake import (
    Function,
    MeshGeometry,
    TensorFunctionSpace,
    TrialFunction,
    assemble,
    interpolate,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from ..._backend.cells import cell_nodes
from ..._backend.numbering import csr_rows
from ...collective import unanimous
from ...meshes.record import cell_corners
from ...meshes.restriction import discontinuous
from ...repeated.points import locate
from .observations import Observations, others


class ObservationOperator:
    """The matrix H, with a row for each value at each point.

    Each rank holds the columns of its own nodes, and gets all of H u.

    Attributes
    ----------
    points, components : numpy.ndarray
        For each row, the number of its point, which is its row in the observations, and what it reads there.
    """

    def __init__(self, transposed: csr_array | LinearOperator, comm: MPI.Comm, width: int = 1) -> None:
        self.transposed, self._comm, self.count = transposed, comm, transposed.shape[1]
        self.points, self.components = np.divmod(np.arange(self.count), width)
        self._matrix = csr_array(transposed.T) if issparse(transposed) else transposed.T
        self._by_columns = self._matrix.T  # Stored by columns, Hᵀ skips the nodes that no point reads.

    def read(self, values: np.ndarray) -> np.ndarray:
        """Return H times this rank's values. Collective."""
        readings = np.ascontiguousarray(self._matrix @ values)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, readings)
        return readings

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """Return this rank's part of Hᵀ times ``weights``."""
        return self._by_columns @ weights

    def rows(self, chosen: np.ndarray) -> Self:
        """Return the operator with only these rows."""
        result = type(self)(csr_array(self.transposed[:, chosen]).sorted_indices(), self._comm)
        result.points, result.components = self.points[chosen], self.components[chosen]
        return result

    def of_one_copy(self, copies: int) -> Self:
        """Return the operator that reads one of a space's identical components, if this one reads all."""
        return type(self)(csr_array(self.transposed[::copies, ::copies]), self._comm) if copies > 1 else self

    @cached_property
    def crowded(self) -> np.ndarray:
        """The rows that read a node which another row reads too. Collective."""
        shared = self.transposed[np.flatnonzero(np.diff(self.transposed.indptr) > 1)]
        return np.flatnonzero(self._comm.allreduce(np.bincount(shared.indices, minlength=self.count)))


class Places(NamedTuple):
    """Where the points are in the mesh. Every rank has all of them, in the order of the observations."""

    corners: np.ndarray  #: The vertices of each point's cell.
    reference: np.ndarray  #: Its coordinates in the reference cell.


def check_same_on_all_ranks(observations: Observations, comm: MPI.Comm) -> None:
    """Raise on every rank unless they have the same data."""
    arrays = observations.points, observations.values, observations.error, observations.component
    digest = hashlib.sha256(b"".join(each.tobytes() for each in arrays if each is not None)).digest()
    if not unanimous(comm, (digest, observations.tolerance, observations.subgrid)):
        raise ValueError("observations must be the same on every rank. Give all of them on each.")


def observation_operator(
    observations: Observations, space: WithGeometry, shape: tuple[int, ...]
) -> tuple[ObservationOperator, Places]:
    """Return H for all of ``space``'s components at each point, and the places of the points.

    It raises on every rank if the data do not suit a field whose values have this ``shape``.
    """
    mesh, points = space.mesh(), observations.points
    if points.shape[1] != mesh.geometric_dimension:
        raise ValueError(
            f"The observations' points have {points.shape[1]} coordinates, as row 0 shows: "
            f"{points[0].tolist()}. The mesh has {mesh.geometric_dimension}, so give each point that many."
        )
    given = observations.values.shape[1:]
    if observations.component is not None:
        if len(rows := np.flatnonzero(observations.component >= (size := math.prod(shape)))):
            raise ValueError(
                f"The component in row {rows[0]} is {observations.component[rows[0]]}, which is too "
                f"large{others(rows)}. The field has {size}, and they are counted from 0."
            )
    elif given != shape and not np.prod(given) == np.prod(shape) == 1:
        raise ValueError(
            f"Each row of the observations' values has the shape {given}, as row 0 shows, but the field's "
            f"values have {shape}. Give one value for each component, or say with component= which it is."
        )
    located, comm = locate(mesh, points.copy(), observations.tolerance), space.comm
    if len(missing := located.missing):
        raise ValueError(
            f"The observation in row {missing[0]}, at {points[missing[0]].tolist()}, is outside the mesh"
            f"{others(missing)}. Check the units and the order of the coordinates, or leave it out. If it is "
            "just beyond a curved boundary, give Observations a larger tolerance."
        )
    size, readings = space.value_size, located.space(space.value_shape)
    cloud, found = located.cloud, np.concatenate(comm.allgather(located.rows))
    rows = csr_rows(assemble(interpolate(TrialFunction(space), readings)).petscmat.transpose())
    columns = found[rows.indices // size] * size + rows.indices % size
    transposed = csr_array((rows.data, columns, rows.indptr), shape=rows.shape)
    transposed.data[abs(transposed.data) < 1e-14] = 0
    transposed.eliminate_zeros()
    transposed.sort_indices()
    order = np.argsort(found)
    return ObservationOperator(transposed, comm, size), Places(
        *(np.concatenate(comm.allgather(x))[order] for x in _cells(cloud, mesh))
    )


def _cells(cloud: MeshGeometry, mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the cell of each of this rank's points, and its reference coordinates."""
    corners = cell_corners(mesh)
    cells = TensorFunctionSpace(mesh, discontinuous(mesh), 0, shape=corners.shape[1:])
    table = Function(cells)
    table.dat.data_wo[cell_nodes(cells)[:, 0]] = corners
    found = Function(TensorFunctionSpace(cloud, "DG", 0, shape=corners.shape[1:])).interpolate(table)
    reference = cloud.reference_coordinates.dat.data_ro.reshape(-1, mesh.topological_dimension)
    return found.dat.data_ro.reshape(-1, *corners.shape[1:]), reference
