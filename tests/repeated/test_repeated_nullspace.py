"""Solves with a null space, against the pseudoinverse and against Firedrake."""

import warnings

import numpy as np
import pytest
from firedrake import *
from form_fields import ragged
from helpers import dense, distorted, gathered

from firedrake_whitenoise import RepeatedSolver, WhiteNoise
from firedrake_whitenoise.linear import solver as solvers

everywhere = pytest.mark.parallel([1, 2])
pytestmark = pytest.mark.filterwarnings("error:The matrix is singular", "error:The problem has no solution")


def constants():
    return VectorSpaceBasis(constant=True, comm=COMM_WORLD)


def difference(found, right):
    return abs(gathered(found) - right).max() / abs(right).max()


def least_squares(a, load, nullity):
    U, values, Vt = np.linalg.svd(dense(a))
    return Vt[:-nullity].T @ (U[:, :-nullity].T @ gathered(load) / values[:-nullity])


def neumann(V, k=1.0, wind=0.0, reaction=0.0):
    u, v = TrialFunction(V), TestFunction(V)
    k, wind, reaction = (Constant(each) if isinstance(each, float) else each for each in (k, wind, reaction))
    return (k * inner(grad(u), grad(v)) + wind * u.dx(0) * v + reaction * u * v) * dx


METHODS = {
    "LU": {},
    "Cholesky": {"spd": True},
    "CG": {"spd": True},
    "the user's CG": {"spd": True, "solver_parameters": {"pc_type": "jacobi", "ksp_rtol": 1e-12}},
    "the user's LU": {"solver_parameters": {"pc_type": "lu"}},
}


@everywhere
@pytest.mark.parametrize("method", METHODS)
def test_pure_neumann_in_any_units_with_any_load(method, monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: "CG" not in method)
    V, k = FunctionSpace(ragged(12), "CG", 1), Constant(1)
    a, W, u = neumann(V, k), WhiteNoise(V, seed=1), Function(V).assign(7)
    solver = RepeatedSolver(a == W, u, nullspace=constants(), **METHODS[method])
    with pytest.warns(UserWarning, match="no solution.*least-squares") as caught:
        for value in 1, 1e-40, 1e40:
            k.assign(value)
            for _ in range(2):
                W.sample()
                solver.solve()
                assert difference(u, least_squares(a, W, 1)) < (1e-7 if "CG" in method else 1e-11)
    assert len(caught) == 1


@everywhere
def test_a_wind_makes_the_range_differ_from_the_complement_of_the_null_space():
    """The left null vector falls by exp(−wind) across the mesh."""
    V, wind = FunctionSpace(UnitSquareMesh(40, 4), "CG", 1), Constant(0)
    a, W, u = neumann(V, wind=wind), WhiteNoise(V, seed=2), Function(V)
    solver = RepeatedSolver(a == W, u, nullspace=constants())
    for value in 2, 70, -70, 0, -25, 25, 10:
        wind.assign(value)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The problem has no solution")
            solver.solve()
        assert difference(u, least_squares(a, W, 1)) < 1e-10


@everywhere
@pytest.mark.parametrize("spd", [False, True])
def test_a_contrast_costs_no_accuracy(spd):
    """A pin in the poor conductor would lose twelve digits."""
    V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    x, k = SpatialCoordinate(V.mesh())[0], Function(FunctionSpace(V.mesh(), "DG", 0))
    a, exact, u = neumann(V, k), Function(V).interpolate(x - 0.5), Function(V)
    solver = RepeatedSolver(a == action(a, exact), u, spd=spd, nullspace=constants())
    for side in x < 0.5, x > 0.5:
        k.interpolate(conditional(side, 1e12, 1))
        solver.solve()
        assert difference(u, gathered(exact)) < 1e-11


@everywhere
@pytest.mark.parametrize("spd", [False, True])
def test_rigid_body_modes_need_not_be_orthonormal(spd):
    V = VectorFunctionSpace(distorted(UnitCubeMesh(3, 2, 2)), "CG", 1)
    x, u, axes = SpatialCoordinate(V.mesh()), Function(V), [Constant(each) for each in np.eye(3)]
    modes = [Function(V).interpolate(mode) for axis in axes for mode in (axis, cross(axis, x))]
    a = inner(sym(grad(TrialFunction(V))), grad(TestFunction(V))) * dx
    load = assemble(action(a, Function(V).interpolate(x * x[0])))
    RepeatedSolver(a == load, u, spd=spd, nullspace=VectorSpaceBasis(modes)).solve()
    assert difference(u, least_squares(a, load, 6)) < 1e-11
    load.dat.data[:] += V.mesh().coordinates.dat.data_ro[:, ::-1] ** 2
    with pytest.raises(ConvergenceError, match="all of the matrix's null vectors"):
        RepeatedSolver(a == load, u, spd=spd, nullspace=VectorSpaceBasis(modes[::2])).solve()


@everywhere
def test_a_cavity_agrees_with_firedrake():
    mesh = distorted(UnitSquareMesh(6, 5))
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), mu, ours = TrialFunctions(Z), TestFunctions(Z), Constant(1), Function(Z)
    equation = (mu * inner(grad(u), grad(v)) + inner(u.dx(0), v) - div(v) * p + div(u) * q) * dx == v[0] * dx
    bcs = [DirichletBC(Z.sub(0), (1, 0), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    pressure = Function(Z)
    pressure.sub(1).assign(1)
    mixed = MixedVectorSpaceBasis(Z, [Z.sub(0), constants()])
    gmres = {"ksp_type": "gmres", "ksp_gmres_restart": 400, "ksp_rtol": 1e-14, "pc_type": "none"}
    for nullspace in mixed, VectorSpaceBasis([pressure]):
        solver = RepeatedSolver(equation, ours, bcs=bcs, nullspace=nullspace)
        for value in 1, 0.01:
            mu.assign(value)
            solver.solve()
            solve(equation, theirs := Function(Z), bcs=bcs, nullspace=mixed, solver_parameters=gmres)
            assert difference(ours, gathered(theirs)) < 1e-9


@pytest.mark.parallel(3)
@pytest.mark.parametrize("spd", [False, True])
def test_a_rank_without_cells(spd):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    x, u = SpatialCoordinate(V.mesh())[0], Function(V)
    a, exact = neumann(V, wind=0.0 if spd else 1.0), Function(V).interpolate(x - 0.5)
    RepeatedSolver(a == action(a, exact), u, spd=spd, nullspace=constants()).solve()
    assert difference(u, gathered(exact)) < 1e-13


@everywhere
def test_a_wrong_null_space_is_named():
    V, reaction = FunctionSpace(ragged(12), "CG", 1), Constant(0.1)
    a, u, one = neumann(V, reaction=reaction), Function(V), Function(V).assign(1)
    solver = RepeatedSolver(a == 0, u, nullspace=constants())
    for _ in range(2):
        with pytest.raises(ValueError, match="not in the null space"):
            solver.solve()
    reaction.assign(np.nan)
    with pytest.raises(ConvergenceError), warnings.catch_warnings(action="error"):
        solver.solve()
    reaction.assign(0)
    solver.solve()
    assert not gathered(u).any()
    other = Function(FunctionSpace(V.mesh(), "DG", 0))
    for message, options in {
        "not in the null space": {"nullspace": constants(), "bcs": DirichletBC(V, 0, "on_boundary")},
        "VectorSpaceBasis or": {"nullspace": [one]},
        "independent": {"nullspace": VectorSpaceBasis([one], constant=True)},
        "another space than u": {"nullspace": VectorSpaceBasis([other])},
        "a basis for each part": {"nullspace": MixedVectorSpaceBasis(V * V, [constants(), constants()])},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            RepeatedSolver(a == 0, u, **options).solve()
