"""Matrices that are not positive definite are solved accurately, or refused."""

import warnings
from functools import cache

import numpy as np
import pytest
from firedrake import *
from form_fields import ragged
from helpers import dense, gathered

from firedrake_whitenoise import RepeatedSolver
from firedrake_whitenoise.linear import solver as solvers

everywhere = pytest.mark.parallel([1, 2])
pytestmark = pytest.mark.filterwarnings("error:The matrix is singular")


def uses_own_factor(solver):
    return solver._system._checked._refined().uses_lu


@cache
def space(kind):
    if kind == "scalar":
        return FunctionSpace(ragged(14), "CG", 1)
    mesh = UnitSquareMesh(12, 10)
    if kind == "Darcy":
        return FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)


class Transport:
    """Diffusion, a wind and a reaction, whose solution is a known vector."""

    def __init__(self, **options):
        V = space("scalar")
        u, v = TrialFunction(V), TestFunction(V)
        self.terms = k, wind, reaction = Constant(1), Constant(0), Constant(1)
        self.a = (k * inner(grad(u), grad(v)) + wind * u.dx(0) * v + reaction * u * v) * dx
        self.exact, self.load, self.u = Function(V), Cofunction(V.dual()), Function(V)
        x, y = V.mesh().coordinates.dat.data_ro.T
        self.exact.dat.data[:] = np.cos(40 * x + 70 * y * y)
        self.solver = RepeatedSolver(self.a == self.load, self.u, **options)

    def solve(self, *values, imbalance=0.0):
        for term, value in zip(self.terms, values):
            term.assign(value)
        assemble(action(self.a, self.exact), tensor=self.load)
        self.load.dat.data[:] += imbalance
        self.solver.solve()
        return gathered(self.u) - gathered(self.exact)

    def is_accurate(self, *values):
        """A backward error of 1e-13 allows twice that, times Skeel's condition number."""
        error, A = self.solve(*values), dense(self.a)
        return abs(error).max() < 2e-13 * (abs(np.linalg.inv(A)) @ abs(A)).sum(axis=1).max() < 1e-3


@everywhere
def test_any_wind_any_sign_and_any_units():
    problem = Transport()
    for values in (1, 0, 1), (1, 30, 1), (1e-7, 1, 1), (1, 0, -700), (-1, 0, -1), (1, 5, -1600):
        for unit in 1, 1e-200, 1e200:
            assert problem.is_accurate(*unit * np.array(values))
            assert uses_own_factor(problem.solver) == (COMM_WORLD.size == 1)


@everywhere
def test_a_matrix_that_needs_pivoting_gets_it_and_the_next_does_not():
    """The two unknowns exchange their equations, which leaves only rounding on the diagonal."""
    V = space("scalar")
    (u, p), (v, q), found, own = TrialFunctions(V * V), TestFunctions(V * V), Function(V * V), Constant(1)
    solver = RepeatedSolver((own * (u * v + p * q) + u * q + 2 * p * v) * dx == (v + 3 * q) * dx, found)
    results = []
    for value in 3, 0, 1e-30, 1e-13, 1e-7, 3:
        own.assign(value)
        solver.solve()
        for part, right in zip(found.subfunctions, np.linalg.solve([[value, 2], [1, value]], [1, 3])):
            assert abs(gathered(part) - right).max() < 1e-11
        if value in (0, 3):
            assert uses_own_factor(solver) == (value == 3 and COMM_WORLD.size == 1)
        results.append(gathered(found))
    assert COMM_WORLD.size > 1 or np.array_equal(results[0], results[-1])


def test_a_factor_of_the_users_choice_is_refined_or_refused():
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    assert Transport(solver_parameters=options).is_accurate(1e-9, 1, 1)
    with pytest.raises(ConvergenceError, match="residual.*symmetric"):
        Transport(solver_parameters=options | {"pc_type": "cholesky"}).solve(1, 300, 1)
    inexact = Transport(solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"})
    inexact.solve(1, 0, 1)
    assert gathered(inexact.u) == pytest.approx(gathered(inexact.load) / dense(inexact.a).diagonal())


@everywhere
@pytest.mark.parametrize("direct", [True, False])
def test_an_indefinite_matrix_with_spd_is_solved_and_leaves_no_trace(direct, monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: direct)
    problem = Transport(spd=True)
    before = problem.solve(1, 0, 1)
    assert problem.is_accurate(1, 0, -700)
    assert abs(problem.solve(1, 0, 1) - before).max() < (1e-12 if direct else 1e-7)
    assert problem.solver._system._checked.is_definite


@everywhere
@pytest.mark.parametrize("spd, wind", [(False, 0), (False, 3), (True, 0), ("iterates", 0)])
@pytest.mark.parametrize("unit", [1, 1e-100])
def test_a_singular_system_without_a_solution_raises(spd, wind, unit, monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: spd != "iterates")
    problem = Transport(spd=bool(spd))
    for imbalance in 1, 1e-2:
        assert abs(problem.solve(unit, unit * wind, unit)).max() < 1e-6
        with pytest.raises(ConvergenceError, match="singular.*nullspace"):
            problem.solve(unit, unit * wind, 0, imbalance=unit * imbalance)
    with warnings.catch_warnings(action="error"):  # The condition number is 1e11, which is not singular.
        assert abs(problem.solve(unit, unit * wind, 1e-8 * unit)).max() < 1e-3


@everywhere
def test_a_singular_system_with_solutions_gives_one_and_warns_once():
    problem = Transport()
    with pytest.warns(UserWarning, match="singular.*nullspace"):
        assert np.ptp(problem.solve(1, 3, 0)) < 1e-10
    assert np.ptp(problem.solve(2, 3, 0)) < 1e-10
    with pytest.raises(ConvergenceError, match="singular"):
        problem.solve(2, 3, 0, imbalance=1)


@everywhere
def test_darcy_flow_through_layers_of_any_contrast_in_any_units():
    """The flux is the harmonic mean of the conductivities, and the elements give it exactly."""
    Z = space("Darcy")
    (u, p), (v, q), mesh, found = TrialFunctions(Z), TestFunctions(Z), Z[0].mesh(), Function(Z)
    k, unit, n = Function(Z[1].collapse()), Constant(1), FacetNormal(mesh)
    equation = (inner(u, v) / k - div(v) * p - unit * div(u) * q) * dx == -dot(v, n) * ds(1)
    solver = RepeatedSolver(equation, found, bcs=DirichletBC(Z.sub(0), 0, (3, 4)))
    layer = (12 * Function(k.function_space()).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro).astype(
        int
    )
    cases = [
        (1, 1, 1),
        (1e6, 1, 1),
        (1e11, 1, 1),
        (1e-11, 1, -1),
        (1, 1e20, 1),
        (1e3, 1e-20, 1e30),
        (1, 1e20, 1e-30),
    ]
    for contrast, scale, of_equation in cases:
        layers = scale * np.array([1, contrast, contrast] * 4)[np.r_[:11, 0]]
        k.dat.data[:] = layers[layer]
        unit.assign(of_equation)
        solver.solve()
        outflow = assemble(dot(found.sub(0), n) * ds(2))
        assert outflow * np.mean(1 / layers) == pytest.approx(1, rel=1e-11)
        assert assemble(dot(found.sub(0), n) * ds(1)) / outflow == pytest.approx(-1, rel=1e-11)
        assert uses_own_factor(solver) == (COMM_WORLD.size == 1)


@everywhere
@pytest.mark.parametrize("viscosity", [1, 1e21, 1e-12])
def test_a_fluid_at_rest_is_no_false_alarm(viscosity):
    """The velocity is nothing but rounding, and so is each term of its divergence."""
    Z = space("Stokes")
    (u, p), (v, q), found, mu = TrialFunctions(Z), TestFunctions(Z), Function(Z), Constant(viscosity)
    a = (mu * inner(grad(u), grad(v)) - div(v) * p - div(u) * q) * dx
    solver = RepeatedSolver(a == -v[1] * dx, found, bcs=DirichletBC(Z.sub(0), 0, (1, 2, 3)))
    solver.solve()
    depth = Function(Z[1].collapse()).interpolate(1 - SpatialCoordinate(Z[1].mesh())[1])
    assert abs(gathered(found.sub(1)) - gathered(depth)).max() < 1e-12
    assert abs(gathered(found.sub(0))).max() * viscosity < 1e-13
    assert uses_own_factor(solver) == (COMM_WORLD.size == 1)


@everywhere
def test_a_dead_end_is_no_false_alarm():
    """Walls close two sides of a corner's cell, so its equation says that a single flux is zero."""
    Z = space("Darcy")
    (u, p), (v, q), mesh, found = TrialFunctions(Z), TestFunctions(Z), Z[0].mesh(), Function(Z)
    k, unit, n = Function(Z[1].collapse()), Constant(1), FacetNormal(mesh)
    source = Function(k.function_space()).interpolate(conditional(SpatialCoordinate(mesh)[0] > 0.5, 1, 0))
    equation = (inner(u, v) / k - div(v) * p - unit * div(u) * q) * dx == -source * q * dx
    solver = RepeatedSolver(equation, found, bcs=DirichletBC(Z.sub(0), 0, (1, 3, 4)))
    for seed in range(10):
        k.dat.data[:] = np.random.default_rng(seed).lognormal(size=len(k.dat.data))
        solver.solve()
        assert assemble(dot(found.sub(0), n) * ds(2)) == pytest.approx(0.5, rel=1e-12)
        assert uses_own_factor(solver) == (COMM_WORLD.size == 1)
