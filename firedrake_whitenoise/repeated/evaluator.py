"""An expression that is evaluated many times, at points or at the nodes of a Function."""

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .._backend.interpolation import Interpolation, without_mixed_functions
from .._backend.tape import refuse_taping
from .points import checked_points, locate_all


class RepeatedEvaluator:
    """The values of an expression at points, or its interpolant, with microseconds of overhead a call.

    Each call sees the present Functions, Constants and mesh coordinates. With points, it returns a new
    array of shape ``(len(points), *expression.ufl_shape)``, in their order, on every rank. With a Function,
    it interpolates into that, and returns it.

    Parameters
    ----------
    expression : Function or UFL expression
        For example ``h`` or ``-exp(k)*grad(h)``.
    target : array_like or Function
        A row of coordinates for each point, the same on every rank. In 1D a flat list will do. A point on a
        facet counts as in one of its cells, which is the same on any ranks. Or a Function, which may appear
        in the expression. One on another mesh is filled at Firedrake's own speed.
    tolerance : float
        How far outside the mesh a point may lie, as a fraction of the nearest cell and at most ½. Raise it
        for points on a curved boundary, where the expression is then extrapolated.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import RepeatedEvaluator
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> h, k = Function(V), Function(V)
    >>> heads = RepeatedEvaluator(h, [(0.7, 0.2), (0.1, 0.9)])
    >>> double = RepeatedEvaluator(2 * h, k)
    >>> _ = h.interpolate(SpatialCoordinate(V.mesh())[0])
    >>> heads().round(12)
    array([0.7, 0.1])
    >>> print(round(assemble(double() * dx), 12))
    1.0
    """

    def __init__(self, expression: Expr, target: ArrayLike | fd.Function, *, tolerance: float = 1e-6) -> None:
        if not isinstance(expression, Expr) or expression.ufl_free_indices or extract_arguments(expression):
            raise TypeError(
                f"expression={expression!s:.200} is not valid. Give a Function, or an expression without "
                "test functions, trial functions or a measure. For white noise, give W.field."
            )
        if extract_type(expression, ufl.classes.GeometricFacetQuantity):
            raise ValueError("The expression holds a quantity of facets, which has no value within a cell.")
        self._expression, plain = expression, without_mixed_functions(expression)
        self._evaluate = (
            _IntoFunction(plain, target)
            if isinstance(target, fd.Function)
            else _AtPoints(plain, target, tolerance)
        )

    def __call__(self) -> np.ndarray | fd.Function:
        refuse_taping()
        return self._evaluate()


class _IntoFunction:
    def __init__(self, expression: Expr, target: fd.Function) -> None:
        if expression.ufl_shape != target.ufl_shape:
            raise ValueError(
                f"The expression has the shape {expression.ufl_shape}, but the target Function has "
                f"{target.ufl_shape}. Give a Function of the same shape."
            )
        self._target, self._parts = (
            target,
            target.subfunctions if len(target.function_space()) > 1 else [target],
        )
        pieces = [expression]
        if len(self._parts) > 1:
            components = (expression[i] for i in range(len(expression)))
            pieces = [_take(components, part.ufl_shape) for part in self._parts]
        spaces = (part.function_space().collapse() for part in self._parts)
        self._interpolations = list(map(Interpolation, pieces, spaces))

    def __call__(self) -> fd.Function:
        values = [each() for each in self._interpolations]  # All of them first, as they may read the target.
        for part, new in zip(self._parts, values, strict=True):
            part.dat.data_wo[...] = new
        return self._target


def _take(components: Iterator[Expr], shape: tuple[int, ...]) -> Expr:
    """Return a tensor of this shape, made of the next components."""
    return (
        ufl.as_tensor([_take(components, shape[1:]) for _ in range(shape[0])]) if shape else next(components)
    )


class _AtPoints:
    def __init__(self, expression: Expr, points: ArrayLike, tolerance: float) -> None:
        meshes: list[fd.MeshGeometry] = [*extract_domains(expression)]
        if len(meshes) != 1:
            raise ValueError(
                f"The expression is defined on {len(meshes)} meshes. To evaluate it at points, give one "
                "whose Functions and coordinates belong to a single mesh."
            )
        self._expression, self._mesh, self._tolerance = expression, meshes[0], tolerance
        self._points = checked_points(points, self._mesh)
        self._shape = (len(self._points), *expression.ufl_shape)
        self._size, self._comm = math.prod(self._shape), self._mesh.comm
        self._locate()

    def _locate(self) -> None:
        located = locate_all(self._mesh, self._points, self._tolerance)
        # The points' positions are computed with the values, and show whether their cells have moved.
        quantities = self._expression, ufl.SpatialCoordinate(self._mesh)
        flat = ufl.as_vector([each[i] for each in quantities for i in np.ndindex(each.ufl_shape)])
        self._interpolation = Interpolation(flat, located.space(flat.ufl_shape))
        self._rows, self._width = located.rows, self._size // len(self._points)
        self._positions = self._interpolation()[:, self._width :].tobytes()

    def __call__(self) -> np.ndarray:
        found, shared = self._interpolation(), np.zeros(self._size + 1)
        shared[:-1].reshape(-1, self._width)[self._rows] = found[:, : self._width]
        shared[-1] = found[:, self._width :].tobytes() != self._positions
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, shared)
        if shared[-1]:
            self._locate()
            return self()
        return shared[:-1].reshape(self._shape)
