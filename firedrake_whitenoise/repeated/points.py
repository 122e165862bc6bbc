"""Points in a mesh: finding their cells, in the same way on any number of ranks, and sources at them."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from .._backend.cells import simplex_factors
from .._backend.meshes import point_cloud, point_order
from ..arguments import positive_number
from ..cells.reference import shape_of
from ..collective import together, unanimous

#: On a surface, points of the true shape miss the flat cells by up to this fraction of one.
OFF_SURFACE = 0.25
#: Firedrake finds reference coordinates to about this accuracy, so a point this near a facet is on it.
ON_FACET = 1e-11
#: A point that several cells share belongs to the one that lies this way. No mesh has facets along it.
DIRECTION = np.array([1, 2**-0.5 / np.e, 1 / np.pi**2])


class Located(NamedTuple):
    """Points in their cells. Each belongs to one rank."""

    cloud: fd.MeshGeometry  #: A VertexOnlyMesh.
    rows: np.ndarray  #: The place in the user's list of each of this rank's points.
    missing: np.ndarray  #: The places of all the points that are outside the mesh, on every rank.

    def space(self, shape: tuple[int, ...]) -> WithGeometry:
        """Return the space with a value of this shape at each point."""
        return _values_at(self.cloud, shape)


def locate(mesh: fd.MeshGeometry, points: np.ndarray, tolerance: float) -> Located:
    """Find the points, which every rank gives, within ``tolerance`` times the size of a cell. Collective."""
    # Firedrake searches as far as the mesh's tolerance, which any PointEvaluator may have changed. Its
    # distance is a sum over the directions, and ours is the largest of them.
    reach = 0.5 if tolerance <= 0.125 else 2.0
    with stop_annotating():
        cloud = point_cloud(mesh, points, reach)
        rows = point_order(cloud).places
        inside, nudges = _examine(mesh, cloud, points[rows], tolerance)
        found = np.concatenate(mesh.comm.allgather(rows[inside]))
        missing = np.setdiff1d(np.arange(len(points)), found)
        nudged = points.copy()
        nudged[found] += (
            np.concatenate(mesh.comm.allgather(nudges[inside]))[:, None] * DIRECTION[: points.shape[1]]
        )
        if len(missing) or np.array_equal(nudged, points):
            return Located(cloud, rows, missing)
        # Firedrake's choice among cells depends on the partition, and so would a gradient or a DG value.
        cloud = point_cloud(mesh, nudged, reach)
        rows = point_order(cloud).places
        inverse = _evaluate(ufl.JacobianInverse(mesh), cloud)
        reference = cloud.reference_coordinates.dat.data
        reference -= np.einsum("pij,pj->pi", inverse, (nudged - points)[rows]).reshape(reference.shape)
        return Located(cloud, rows, missing)


def _values_at(cloud: fd.MeshGeometry, shape: tuple[int, ...]) -> WithGeometry:
    return fd.TensorFunctionSpace(cloud, "DG", 0, shape=shape) if shape else fd.FunctionSpace(cloud, "DG", 0)


def _evaluate(expression: Expr, cloud: fd.MeshGeometry) -> np.ndarray:
    shape = expression.ufl_shape
    return fd.Function(_values_at(cloud, shape)).interpolate(expression).dat.data_ro.reshape(-1, *shape)


def _examine(
    mesh: fd.MeshGeometry, cloud: fd.MeshGeometry, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mark this rank's points that are in their cells, and return how far to move each to leave a facet.

    Firedrake's search accepts more than those.
    """
    x = cloud.reference_coordinates.dat.data_ro.reshape(len(points), mesh.topological_dimension)
    beyond = shape_of(simplex_factors(mesh)).distance_outside(x)
    thinness = np.linalg.norm(_evaluate(ufl.JacobianInverse(mesh), cloud), axis=(1, 2))
    rounding = 16 * np.finfo(float).eps * abs(points).max(axis=1) * thinness
    nudges = np.where(abs(beyond) <= ON_FACET + rounding, 100 * (ON_FACET + rounding) / thinness, 0)
    if mesh.topological_dimension == mesh.geometric_dimension:
        return beyond <= tolerance + rounding, nudges
    gap = np.linalg.norm(_evaluate(mesh.coordinates, cloud) - points, axis=1)
    gap /= _evaluate(ufl.sqrt(ufl.Jacobian(mesh) ** 2), cloud)
    return np.maximum(beyond, gap) <= np.maximum(tolerance + rounding, OFF_SURFACE), nudges


def checked_points(points: ArrayLike, mesh: fd.MeshGeometry) -> np.ndarray:
    """Return a copy with one row for each point, or raise on every rank."""
    dimension = mesh.geometric_dimension
    with together(mesh.comm):
        if _holds_ufl(points):
            raise TypeError(
                "points must be numbers, since they are found only once. For a position that changes, make "
                "a new source or evaluator each time, or smooth the source over a few cells."
            )
        try:
            array = np.array(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"points={points!r:.200} is not valid. Give rows of coordinates.") from error
        if array.ndim < 2:
            array = array.reshape((-1, 1) if dimension == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != dimension or not len(array):
            raise ValueError(
                f"points has the shape {np.shape(points)}. Give at least one point, with {dimension} "
                "coordinates in each row."
            )
        if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=1))):
            raise ValueError(f"Point {bad[0]}, at {array[bad[0]].tolist()}, is not finite.")
    if not unanimous(mesh.comm, array.tobytes()):
        raise ValueError("points must be the same on every rank. Give all of them on each.")
    return array


def _holds_ufl(given: object) -> bool:
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    return any(map(_holds_ufl, given)) if isinstance(given, list | tuple) else isinstance(given, Expr)


def locate_all(mesh: fd.MeshGeometry, points: np.ndarray, tolerance: float) -> Located:
    """Like `locate`, but raise on every rank if a point is outside the mesh."""
    if positive_number("tolerance", tolerance) > 0.5:
        raise ValueError(f"tolerance is a fraction of a cell, and must be at most 0.5, not {tolerance}.")
    located = locate(mesh, points, tolerance)
    if len(missing := located.missing):
        others = f" ({len(missing)} points are: {np.array2string(missing, threshold=8, separator=', ')})"
        raise ValueError(
            f"Point {missing[0]}, at {points[missing[0]].tolist()}, is outside the mesh"
            f"{others * (len(missing) > 1)}. Check the units and the order of the coordinates. If it is just "
            "beyond a curved boundary, give a larger tolerance."
        )
    return located


def point_source(
    V: WithGeometry, points: ArrayLike, *, strength: ArrayLike | None = None, tolerance: float = 1e-6
) -> fd.Cofunction:
    """Dirac's delta at a point, such as a well: the Cofunction that takes a test function v to v(point).

    In a :class:`RepeatedSolver` it may be multiplied by any expression of Constants, as in
    ``recharge*v*dx - rate*source``. If the mesh moves, the source moves with its cell.

    Parameters
    ----------
    V : FunctionSpace
        The space of the test functions. For a part of a mixed or vector space, such as ``Z.sub(1)``, the
        result belongs to the whole space, as a ``DirichletBC`` does.
    points : array_like
        The coordinates of one point, or a row for each of several, whose sources add up. Give the same on
        every rank. A point on a facet counts as in one of its cells, which is the same on any ranks.
    strength : array_like, optional
        The factor of v(point), for all the points or for each. The default is 1. A space of vectors needs a
        vector, such as a force.
    tolerance : float
        How far outside the mesh a point may lie, as a fraction of the nearest cell and at most ½.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import RepeatedSolver, point_source
    >>> V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    >>> h, v, rate = Function(V), TestFunction(V), Constant(4)
    >>> a = inner(grad(TrialFunction(V)), grad(v)) * dx
    >>> RepeatedSolver(a == -rate * point_source(V, 0.5), h, bcs=DirichletBC(V, 0, "on_boundary")).solve()
    >>> print(round(assemble(h * dx), 12))
    -0.5
    """
    if not isinstance(V, WithGeometry) or not ufl.duals.is_primal(V):
        raise TypeError(f"V={V!r:.200} is not valid. Give the function space of the test functions.")
    if len(V) > 1:
        raise ValueError("V is a mixed space. Give the part whose equation has the source, such as V.sub(1).")
    array, shape = checked_points(points, V.mesh()), V.value_shape
    strengths = _checked_strengths(strength, len(array), shape, V.mesh())
    located = locate_all(V.mesh(), array, tolerance)
    if V.component is not None:
        strengths = np.multiply.outer(strengths, np.eye(V.parent.block_size)[V.component])
        V = V.parent
    weights = fd.Cofunction(located.space(V.value_shape).dual())
    weights.dat.data_wo[...] = strengths[located.rows].reshape(weights.dat.data_ro.shape)
    with stop_annotating():
        part = fd.assemble(fd.interpolate(fd.TestFunction(V.collapse()), weights))
    source = fd.Cofunction((V if V.index is None else V.parent).dual(), name="point_source")
    source.subfunctions[V.index or 0].dat.data_wo[...] = part.dat.data_ro
    return source


def _checked_strengths(
    strength: ArrayLike | None, count: int, shape: tuple[int, ...], mesh: fd.MeshGeometry
) -> np.ndarray:
    with together(mesh.comm):
        if _holds_ufl(strength):
            raise TypeError(
                "strength must be numbers. For one that changes, write rate*point_source(V, point)."
            )
        array = np.array(1.0 if strength is None else strength, dtype=float)
        if array.shape not in (shape, (count, *shape)) or not np.isfinite(array).all():
            raise ValueError(
                f"strength={strength!r:.200} is not valid. The values of V have the shape {shape}. Give one "
                f"finite value of that shape, or one for each of the {count} points."
            )
    if not unanimous(mesh.comm, array.tobytes()):
        raise ValueError("strength must be the same on every rank.")
    return np.broadcast_to(array, (count, *shape))
