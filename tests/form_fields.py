"""Fields from bilinear forms, each beside the dense matrix that takes the noise's load to its dofs."""

from functools import cache
from typing import NamedTuple

import numpy as np
from firedrake import *
from helpers import dense, distorted, gathered, mass_matrix
from matern_helpers import carved

from firedrake_whitenoise import SPDEField


class Problem(NamedTuple):
    forms: list
    bcs: list
    points: list

    @property
    def spaces(self):
        return [form.arguments()[0].function_space() for form in self.forms]

    def field(self, **options):
        return SPDEField(self.forms, bcs=self.bcs, **options)

    def response(self):
        """F, by dense solves on the dofs that no condition fixes."""
        F, before = np.eye(self.spaces[0].dim()), None
        for form, V in zip(self.forms, self.spaces):
            if before is not None:
                F = dense(inner(TrialFunction(before), TestFunction(V)) * dx) @ F
            marks = Function(V)
            marks.dat.data[...] = 1
            for bc in self.bcs:
                if bc.parent_function_space == V:
                    bc.zero(marks)
            free, solution = gathered(marks) == 1, np.zeros_like(F)
            solution[free] = np.linalg.solve(dense(form)[np.ix_(free, free)], F[free])
            F, before = solution, V
        return F

    def covariance(self):
        F = self.response()
        return F @ mass_matrix(self.spaces[0]) @ F.T


def transport(V, diffusion=0.05, wind=(1.5, -0.5), reaction=1.0):
    """One compiled form serves all its numbers."""
    u, v = TrialFunction(V), TestFunction(V)
    D, c = (Constant(x) if isinstance(x, float) else x for x in (diffusion, reaction))
    w = Constant(wind) if isinstance(wind, tuple) else wind
    return (c * u * v + D * inner(grad(u), grad(v)) + dot(w, grad(u)) * v) * dx


def elastic(V):
    u, v = TrialFunction(V), TestFunction(V)
    turned = as_vector([u[1], -u[0]])
    return (inner(u + 0.7 * turned, v) + 0.1 * inner(sym(grad(u)), grad(v)) + 0.2 * div(u) * div(v)) * dx


@cache
def ragged(n=5):
    """A distorted L."""
    return distorted(carved(2, n, lambda x: (x[:, 0] < 0.6) | (x[:, 1] < 0.6)), 0.04)


POINTS = [[0.13, 0.21], [0.83, 0.3], [0.3, 0.77], [0.45, 0.42]]
NAMES = ["wind", "symmetric", "indefinite", "in turn", "two spaces", "vector", "H(div)", "upwind", "sphere"]


@cache
def problem(name):
    mesh = ragged()
    V = FunctionSpace(mesh, "CG", 1)
    if name == "wind":
        return Problem([transport(V)], [], POINTS)
    if name == "symmetric":
        return Problem([transport(V, wind=(0.0, 0.0))], [DirichletBC(V, 0, "on_boundary")], POINTS)
    if name == "indefinite":
        return Problem([transport(V, wind=(0.0, 0.0), reaction=-1.3)], [], POINTS)
    if name == "in turn":
        return Problem([transport(V), transport(V, 0.1, (0.0, 1.0))], [], POINTS)
    if name == "two spaces":
        Q = FunctionSpace(mesh, "CG", 2)
        return Problem([transport(V), transport(Q)], [DirichletBC(Q, 0, "on_boundary")], POINTS)
    if name == "vector":
        V = VectorFunctionSpace(mesh, "CG", 1)
        return Problem([elastic(V)], [DirichletBC(V.sub(1), 0, "on_boundary")], POINTS)
    if name == "H(div)":
        V = FunctionSpace(mesh, "RT", 1)
        u, v = TrialFunction(V), TestFunction(V)
        return Problem([(inner(u, v) + 0.1 * div(u) * div(v)) * dx], [], POINTS)
    if name == "upwind":
        V, n, w = FunctionSpace(mesh, "DG", 0), FacetNormal(mesh), Constant((1, 0.4))
        u, v, out = TrialFunction(V), TestFunction(V), max_value(dot(w, n), 0)
        return Problem([u * v * dx + jump(out * u) * jump(v) * dS + out * u * v * ds], [], POINTS)
    mesh = UnitIcosahedralSphereMesh(1)
    x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    points = np.array([[1, 0.2, 0.3], [-0.3, 1, 0.1], [0.2, -0.5, -1]])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return Problem([transport(V, 0.2, as_vector([-x[1], x[0], 0]))], [], points.tolist())


def reading(V, points):
    """The matrix that evaluates at the points, with a row for each component of each."""
    f, evaluator, columns = Function(V), PointEvaluator(V.mesh(), points), []
    for j in range(V.dim()):
        with f.dat.vec_wo as vec:
            vec.array[:] = np.arange(*vec.owner_range) == j
        columns.append(evaluator.evaluate(f).ravel())
    return np.transpose(columns)


def close(found, right, rtol=1e-8):
    return np.abs(found - right).max() <= rtol * np.abs(right).max()
