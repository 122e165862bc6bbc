"""Penalties, contrasts and units neither hide an unsymmetric matrix nor spoil a solution."""

import numpy as np
import pytest
from firedrake import *
from helpers import distorted, gathered

from firedrake_whitenoise import MaternField, RepeatedSolver, SupermeshProjector
from firedrake_whitenoise.linear import solver as solvers
from firedrake_whitenoise.supermesh import projection

everywhere = pytest.mark.parallel([1, 2])


def difference(found, right):
    found, right = gathered(found), gathered(right)
    return abs(found - right).max() / abs(right).max()


class Inclusion:
    """Diffusion around a block that conducts differently, with a penalty on one wall. It starts symmetric."""

    def __init__(self, penalty, contrast, scale=1):
        V = FunctionSpace(UnitSquareMesh(10, 10), "CG", 1)
        u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
        inside = Function(FunctionSpace(V.mesh(), "DG", 0))
        inside.interpolate(conditional(And(abs(x - 0.5) < 0.2, abs(y - 0.5) < 0.2), 1, 0))
        self.terms = {name: Constant(0) for name in ("wind outside", "wind inside", "flux on the wall")}
        outer, inner_, flux = self.terms.values()
        k, wind = 1 - inside + Constant(contrast) * inside, outer * (1 - inside) + inner_ * inside
        penalty, scale = Constant(penalty), Constant(scale)
        a = (k * inner(grad(u), grad(v)) + wind * u.dx(0) * v) * dx
        a += (penalty * u + flux * u.dx(0)) * v * ds(1)
        self.equation, self.u = scale * a == scale * (v * dx + penalty * v * ds(1)), Function(V)
        self.solver = RepeatedSolver(self.equation, self.u, spd=True)

    def error(self):
        self.solver.solve()
        solve(self.equation, right := Function(self.u.function_space()))
        return difference(self.u, right)


@everywhere
@pytest.mark.parametrize(
    "penalty, contrast, scale", [(1e12, 1, 1), (1e30, 1, 1e-30), (1, 1e12, 1), (1e12, 1e-12, 1e20)]
)
@pytest.mark.parametrize("term", ["wind outside", "wind inside", "flux on the wall"])
def test_an_asymmetry_that_appears_is_refused_or_solved(penalty, contrast, scale, term):
    problem = Inclusion(penalty, contrast, scale)
    for value in 0, 5, 0:
        problem.terms[term].assign(value)
        try:
            # Rounding times the condition number, which is the contrast times the number of nodes.
            assert problem.error() < 1e-8 + 1e-16 * contrast * 121
        except ValueError as error:
            assert value and "not symmetric" in str(error)


@everywhere
@pytest.mark.parametrize("penalty, contrast", [(1e12, 1), (1e30, 1e-12), (1e3, 1e5)])
def test_a_symmetric_matrix_keeps_its_cholesky_factor(penalty, contrast):
    problem = Inclusion(penalty, contrast)
    assert problem.error() < 1e-8 and problem.solver._system._checked.is_definite
    problem.terms["wind outside"].assign(1e-4)
    with pytest.raises(ValueError, match="not symmetric"):
        problem.solver.solve()


@everywhere
def test_a_penalty_in_every_row_hides_no_asymmetry():
    V = FunctionSpace(distorted(UnitSquareMesh(6, 6)), "DG", 1)
    u, v, found, right = TrialFunction(V), TestFunction(V), Function(V), Function(V)
    a = (inner(grad(u), grad(v)) + u * v + 5 * u.dx(0) * v) * dx + Constant(1e12) * jump(u) * jump(v) * dS
    equation = a == SpatialCoordinate(V.mesh())[0] * v * dx
    RepeatedSolver(equation, found, spd=True).solve()
    solve(equation, right)
    assert difference(found, right) < 1e-2


@everywhere
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("source", [0, 1])
def test_units_hide_no_coupling_that_goes_one_way(mixed, source):
    """A density of 1e20 drives a second unknown through a cross-section of 1e-20."""
    mesh = UnitSquareMesh(4, 4)
    V = FunctionSpace(mesh, "CG", 1)
    Z = V * V if mixed else VectorFunctionSpace(mesh, "CG", 1)
    u, v, found, weights = TrialFunction(Z), TestFunction(Z), Function(Z), np.eye(2)
    weights[1 - source, source] = -1e-20
    load = Constant(1e20 * np.eye(2)[source])
    RepeatedSolver(inner(Constant(weights) * u, v) * dx == inner(load, v) * dx, found, spd=True).solve()
    assert assemble(found[1 - source] * dx) == pytest.approx(1, rel=1e-10)


METHODS = {
    "LU": (False, True, None),
    "Cholesky": (True, True, None),
    "PETSc's Cholesky": (True, True, {"pc_type": "cholesky"}),
    "incomplete": (True, False, None),
    "multigrid": (True, False, {"ksp_max_it": 100}),
    "gamg": (True, False, {"pc_type": "gamg"}),
    "GMRES": (False, False, {"pc_type": "bjacobi"}),
    "initial guess": (True, False, {"pc_type": "jacobi", "ksp_initial_guess_nonzero": True}),
}


@pytest.fixture
def cube():
    return FunctionSpace(UnitCubeMesh(5, 5, 5), "CG", 1)


def poisson(V, k, f, u, **options):
    w, v = TrialFunction(V), TestFunction(V)
    return RepeatedSolver(
        k * inner(grad(w), grad(v)) * dx == f * v * dx, u, bcs=DirichletBC(V, 0, 1), **options
    )


@everywhere
@pytest.mark.parametrize("method", METHODS)
def test_any_units_on_every_path(cube, method, monkeypatch):
    spd, direct, parameters = METHODS[method]
    k, f, u, right = Constant(1), Constant(1), Function(cube), Function(cube)
    poisson(cube, k, f, right).solve()
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: direct)
    solver = poisson(cube, k, f, u, spd=spd, solver_parameters=parameters)
    exponents = [(0, -60), (0, -290), (0, 290), (20, 0), (30, 0), (-30, 0), (60, 0), (61, 0)]
    exponents += [(0, 0), (-170, 0), (170, 0), (-250, -250), (250, 250), (140, -140)]
    for of_matrix, of_load in exponents:
        k.assign(10.0**of_matrix), f.assign(10.0**of_load), u.assign(0)
        solver.solve()
        assert gathered(u) / 10.0 ** (of_load - of_matrix) == pytest.approx(gathered(right), abs=1e-8)
    f.assign(0), u.assign(0)
    solver.solve()
    assert not gathered(u).any()
    k.assign(1e-200), f.assign(1e200)
    with pytest.raises(ConvergenceError):
        solver.solve()


def test_an_absolute_tolerance_is_in_the_users_units(cube):
    results = []
    for scale in 1, 2.0**-600:
        parameters = {"pc_type": "jacobi", "ksp_atol": 1e-3 * scale}
        poisson(cube, Constant(1), Constant(scale), u := Function(cube), solver_parameters=parameters).solve()
        results.append(gathered(u) / scale)
    poisson(cube, Constant(1), Constant(1), u).solve()
    assert np.array_equal(*results) and 1e-6 < abs(results[0] - gathered(u)).max() < 0.1


@everywhere
@pytest.mark.parametrize("small", [1e-12, 1e-200])
def test_a_component_in_small_units_has_its_own_tolerance(cube, small, monkeypatch):
    """The first equation converges long before the second."""
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    (p, u), (q, v) = TrialFunctions(Z := cube * cube), TestFunctions(Z)
    found, right = Function(Z), Function(cube)
    equation = (p * q + inner(grad(u), grad(v))) * dx == (q + Constant(small) * v) * dx
    RepeatedSolver(equation, found, bcs=DirichletBC(Z.sub(1), 0, 1), spd=True).solve()
    poisson(cube, Constant(1), Constant(small), right).solve()
    assert difference(found.sub(1), right) < 1e-8 and gathered(found.sub(0)) == pytest.approx(1)


@everywhere
@pytest.mark.parametrize("iterates", [False, True])
def test_a_projection_in_any_units(iterates, monkeypatch):
    monkeypatch.setattr(projection, "LARGEST_FACTORISED", 0 if iterates else 10**4)
    V, U = (VectorFunctionSpace(UnitSquareMesh(n, n), "CG", 1) for n in (5, 7))
    projector, f = SupermeshProjector(V, U), Function(V)
    for scales in (1e-60, 1e-60), (1e-290, 1e-290), (1e290, 1e290), (1e5, 1e-12), (1e200, 1e-200):
        f.dat.data[:] = (V.mesh().coordinates.dat.data_ro * [0, 1] + [1, 0]) * scales
        error = projector.project(f).dat.data_ro / scales - (
            U.mesh().coordinates.dat.data_ro * [0, 1] + [1, 0]
        )
        assert V.comm.allreduce(abs(error).sum()) < 1e-9


@everywhere
@pytest.mark.parametrize("method", ["Cholesky", "incomplete", "multigrid"])
def test_a_field_in_any_units(cube, method, monkeypatch):
    _, direct, parameters = METHODS[method]
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: direct)
    u = MaternField(cube, nu=1, length=0.8, seed=1, solver_parameters=parameters, check_variance=False)
    right, normals = gathered(u), u.noise.copy()
    for scale in 1e-60, 1e-250, 1e250:
        u.noise.dat.data[:] = scale * normals.dat.data_ro
        assert gathered(u.update()) / scale == pytest.approx(right, abs=1e-7)
