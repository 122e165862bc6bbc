"""The matrix H that reads a field at the observations' points."""

import hashlib
import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    TrialFunction,
    VertexOnlyMesh,
    assemble,
    interpolate,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator
from ufl.classes import Expr

from ..._backend.cells import cell_nodes, simplex_factors
from ..._backend.meshes import point_order
from ..._backend.numbering import csr_rows
from ...cells.reference import shape_of
from ...collective import unanimous
from ...meshes.record import cell_corners
from ...meshes.restriction import discontinuous
from .observations import Observations, others

#: On a surface, points of the true shape miss the flat cells by up to this fraction of one.
OFF_SURFACE = 0.25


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
    # Firedrake searches as far as the mesh's tolerance, which any PointEvaluator may have changed. Its
    # distance is a sum over the directions, and ours is the largest of them.
    before, mesh.tolerance = mesh.tolerance, 0.5 if observations.tolerance <= 0.125 else 2.0
    try:
        return _locate(observations, space)
    finally:
        mesh.tolerance = before


def _locate(observations: Observations, space: WithGeometry) -> tuple[ObservationOperator, Places]:
    mesh, comm, points = space.mesh(), space.comm, observations.points
    cloud = VertexOnlyMesh(mesh, points.copy(), missing_points_behaviour="ignore", reorder=False)
    places = point_order(cloud).places
    found = np.concatenate(
        comm.allgather(places[_inside(mesh, cloud, points[places], observations.tolerance)])
    )
    if len(missing := np.setdiff1d(np.arange(len(points)), found)):
        raise ValueError(
            f"The observation in row {missing[0]}, at {points[missing[0]].tolist()}, is outside the mesh"
            f"{others(missing)}. Check the units and the order of the coordinates, or leave it out. If it is "
            "just beyond a curved boundary, give Observations a larger tolerance."
        )
    size, shape = space.value_size, space.value_shape
    readings = TensorFunctionSpace(cloud, "DG", 0, shape=shape) if shape else FunctionSpace(cloud, "DG", 0)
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


def _inside(mesh: MeshGeometry, cloud: MeshGeometry, points: np.ndarray, tolerance: float) -> np.ndarray:
    """Mark this rank's points that are in their cells. Firedrake's search accepts more."""
    x = cloud.reference_coordinates.dat.data_ro.reshape(len(points), mesh.topological_dimension)
    beyond = shape_of(simplex_factors(mesh)).distance_outside(x)

    def at_points(expression: Expr) -> np.ndarray:
        return Function(FunctionSpace(cloud, "DG", 0)).interpolate(expression).dat.data_ro

    inverse = ufl.JacobianInverse(mesh)
    thinness = at_points(ufl.sqrt(ufl.inner(inverse, inverse)))
    room = tolerance + 16 * np.finfo(float).eps * abs(points).max(axis=1) * thinness
    if mesh.topological_dimension == mesh.geometric_dimension:
        return beyond <= room
    nearest = np.transpose([at_points(each) for each in mesh.coordinates])
    gap = np.linalg.norm(nearest - points, axis=1) / at_points(ufl.sqrt(ufl.Jacobian(mesh) ** 2))
    return np.maximum(beyond, gap) <= np.maximum(room, OFF_SURFACE)
