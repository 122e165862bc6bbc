"""A small problem on which the quicker assembly must agree with that of an untested Firedrake."""

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..assembly import BoundaryValues, Functional, Vector, owned_values
from ..interpolation import Interpolation
from ..matrices.matrix import Matrix
from ..numbering import csr_rows


def compare_with_firedrake() -> None:
    """Raise unless a number, a vector, a matrix, an interpolant and boundary values are Firedrake's."""
    with stop_annotating():
        mesh = fd.UnitSquareMesh(3, 2, comm=fd.COMM_SELF)
        V, x = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
        u, v, f, c = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V).interpolate(x), fd.Constant(2)
        a = c * fd.inner(fd.dot(fd.grad(u), f), v) * fd.dx + fd.inner(u, v) * fd.ds(2)
        L, bcs = fd.action(a, f), [fd.DirichletBC(V, c * x, 1)]
        J = fd.action(L, f)
        number, vector, matrix = Functional(J, None), Vector(L, V, None), Matrix(a, bcs, None)
        boundary, expected = BoundaryValues(V, bcs), fd.Function(V)
        in_lanes, copy = Vector(L, V, None, in_lanes=True), Interpolation(c * f, V)
        for value in 2, 2, 3:  # The repeated value tests the path on which nothing has changed.
            c.assign(value)
            matrix.assemble()
            boundary.update()
            bcs[0].apply(expected)
            theirs = fd.assemble(a, bcs=bcs, mat_type="aij").petscmat
            for what, ours, firedrakes in (
                ("functional", number.assemble(), fd.assemble(J)),
                ("vector", vector.assemble(), owned_values(fd.assemble(L))),
                ("residual", in_lanes.assemble(), owned_values(fd.assemble(L))),
                ("interpolant", copy(), value * f.dat.data_ro),
                ("matrix", csr_rows(matrix.handle).toarray(), csr_rows(theirs).toarray()),
                ("boundary condition", boundary.values, owned_values(expected)[boundary.rows]),
            ):
                # The entries are sums of a few terms of size one.
                if not np.allclose(ours, firedrakes, rtol=0, atol=1e-12):
                    raise ArithmeticError(f"a test {what} has other values than Firedrake gives it")
