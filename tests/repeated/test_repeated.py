"""The repeated solve and functional, against Firedrake's own."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation

from firedrake_whitenoise import RepeatedFunctional, RepeatedSolver, WhiteNoise

everywhere = pytest.mark.parallel([1, 3])


class Pair:
    """A repeated solver and Firedrake's, for one problem."""

    def __init__(self, a, L, V, bcs=None, **options):
        self.ours, self.theirs = Function(V), Function(V)
        self.repeated = RepeatedSolver(a == L, self.ours, bcs=bcs, **options)
        self.solver = LinearVariationalSolver(LinearVariationalProblem(a, L, self.theirs, bcs=bcs))
        self.check()

    def check(self):
        """Assert that they agree, on a solution that is not the last one."""
        before = self.ours.copy(deepcopy=True)
        self.repeated.solve()
        self.solver.solve()
        assert (
            errornorm(self.theirs, self.ours) < 1e-9 * norm(self.theirs) < 1e-3 * errornorm(before, self.ours)
        )


@pytest.fixture
def V():
    return FunctionSpace(UnitSquareMesh(5, 4), "CG", 2)


@everywhere
@pytest.mark.parametrize("spd", [True, False])
def test_a_solve_sees_every_change(V, spd):
    mesh, u, v = V.mesh(), TrialFunction(V), TestFunction(V)
    x, y = SpatialCoordinate(mesh)
    k, f, g = Function(V).assign(1), Function(V).interpolate(x), Function(V)
    c, wall, real = Constant(1), Constant(0), Function(FunctionSpace(mesh, "R", 0)).assign(1)
    bcs = [DirichletBC(V, g, 1), DirichletBC(V, wall * (1 + x), 3), DirichletBC(V, 0, 2)]
    pair = Pair(
        k * inner(grad(u), grad(v)) * dx + c * u * v * ds(4), real * f * v * dx + c * v * ds, V, bcs, spd=spd
    )

    def move():
        mesh.coordinates.dat.data[:, 0] *= 1.5

    def write_on_one_rank():
        k.dat.data[:] += V.comm.rank == V.comm.size - 1

    for change in (
        lambda: k.interpolate(1 + x * y),
        lambda: c.assign(3),
        lambda: f.interpolate(sin(3 * y)),
        lambda: real.assign(5),
        lambda: g.interpolate(y),
        lambda: wall.assign(2),
        lambda: k.interpolate(2 - x),
        lambda: bcs[2].set_value(4),
        lambda: bcs[2].set_value(c * y),
        lambda: c.assign(7),
        bcs[1].homogenize,
        bcs[1].restore,
        move,
        write_on_one_rank,
        lambda: [bc.homogenize() for bc in bcs],
    ):
        change()
        pair.check()


def test_a_boundary_value_that_is_an_expression_of_a_function(V):
    g, u, v = Function(V).assign(1), TrialFunction(V), TestFunction(V)
    pair = Pair(inner(grad(u), grad(v)) * dx, v * dx, V, DirichletBC(V, g**2 + g.dx(0), 1))
    g.interpolate(SpatialCoordinate(V.mesh())[0] + 3)
    pair.check()


@everywhere
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("place", ["matrix", "load", "interpolated load", "boundary", "coordinates"])
def test_a_write_through_a_kept_array_is_seen(V, place, mixed):
    mesh, f = V.mesh(), Function(V).assign(1)
    values = mesh.coordinates.dat.data if place == "coordinates" else f.dat.data
    Z = V * V if mixed else V
    u, v, q = TrialFunction(Z), TestFunction(Z), Function(Z)
    k = f if place == "matrix" else 1
    g = {"load": f, "interpolated load": interpolate(f, FunctionSpace(mesh, "DG", 2))}.get(place, 1)
    bcs = DirichletBC(Z.sub(0), 1.0 * f, 1) if place == "boundary" else None
    equation = k * inner(u, v) * dx == g * TestFunctions(Z)[0] * dx
    solver, functional = RepeatedSolver(equation, q, bcs=bcs), RepeatedFunctional(k * g * dx(mesh))
    solver.solve(), functional()
    values *= 2
    found, number = (solver.solve(), q.copy(deepcopy=True))[1], functional()
    assert number == pytest.approx({"coordinates": 4, "boundary": 1}.get(place, 2))
    for function in f, mesh.coordinates:
        function.dat.data[:] *= 1  # This write Firedrake does see.
    solve(equation, q, bcs=bcs)
    assert errornorm(q, found) < 1e-10


@everywhere
@pytest.mark.parametrize("in_mixed", [False, True])
def test_a_component_of_a_function_follows_the_whole(V, in_mixed):
    W = VectorFunctionSpace(V.mesh(), "CG", 1)
    w = Function(V * W).sub(1) if in_mixed else Function(W)
    k, q, u, v = w.sub(1), Function(V), TrialFunction(V), TestFunction(V)
    functional = RepeatedFunctional(k * dx)
    solver = RepeatedSolver((1 + k) * u * v * dx == k * v * dx, q, bcs=DirichletBC(V, k / (1 + k), 1))
    for value in 1, 2, 3:
        w.dat.data_wo[:] = value
        solver.solve()
        assert errornorm(Constant(value / (1 + value)), q) < 1e-12
        w.dat.data_wo[:] = -value
        assert functional() == pytest.approx(-value)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("bad", [0, np.nan])
@pytest.mark.parametrize(
    "options",
    [
        {"spd": True},
        {},
        {"spd": True, "solver_parameters": {"pc_type": "cholesky"}},
        {"spd": True, "solver_parameters": {"pc_type": "gamg"}},
        *[{"spd": True, "solver_parameters": {"pc_type": "hypre"}}] * PETSc.Sys.hasExternalPackage("hypre"),
        {"spd": True, "solver_parameters": {"pc_type": "bjacobi", "ksp_initial_guess_nonzero": True}},
    ],
)
def test_a_solver_recovers_from_a_bad_matrix(V, options, bad):
    k, q, v = Function(V), Function(V), TestFunction(V)
    solver = RepeatedSolver(k * TrialFunction(V) * v * dx == v * dx, q, **options)
    for value in bad, 2, bad, bad, 4:
        k.assign(value)
        if value > 0:
            solver.solve()
            assert errornorm(Constant(1 / value), q) < 1e-8
        else:
            with pytest.raises(ConvergenceError):
                solver.solve()


def test_an_interrupted_assembly_is_done_again(V, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    k, q, v = Function(V).assign(1), Function(V), TestFunction(V)
    solver = RepeatedSolver(k * TrialFunction(V) * v * dx + TrialFunction(V) * v * ds == v * dx, q)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(solver._system.matrix, "_calls", [solver._system.matrix._calls[0], interrupt])
        solver.solve()
    solver.solve()
    assert assemble(q * dx + q * ds) == pytest.approx(1)


@everywhere
def test_noise_on_the_right_hand_side(V):
    u, v, W, dt = TrialFunction(V), TestFunction(V), WhiteNoise(V, seed=1), Constant(0.1)
    a, bc = (u * v + inner(grad(u), grad(v))) * dx, DirichletBC(V, 1, 1)
    plain = assemble(v * ds)
    for L in W, 2 * W + v * dx, sqrt(dt) * W - dt * v * dx, W / 2 + plain, dt * W.field * v * dx:
        pair = Pair(a, L, V, bc, spd=True)
        W.sample()
        dt.assign(2 * float(dt))
        pair.check()
    Pair(a, 0, V, bc)


@everywhere
def test_a_component_of_a_vector_is_constrained():
    V = VectorFunctionSpace(UnitSquareMesh(3, 3, quadrilateral=True), "Q", 1)
    u, v, mu, pull = TrialFunction(V), TestFunction(V), Constant(1), Constant(0.1)
    bcs = [DirichletBC(V, (0, 0), 1), DirichletBC(V.sub(0), pull, (2, 3))]
    pair = Pair((mu * inner(sym(grad(u)), grad(v)) + div(u) * div(v)) * dx, v[1] * dx, V, bcs, spd=True)
    mu.assign(2), pull.assign(0.3)
    pair.check()


@everywhere
def test_a_mixed_problem():
    mesh = UnitSquareMesh(3, 3)
    Z = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (sigma, u), (tau, v), k, flux = TrialFunctions(Z), TestFunctions(Z), Constant(1), Constant((1, 0))
    a = (k * inner(sigma, tau) + div(tau) * u + div(sigma) * v) * dx
    W = WhiteNoise(Z, seed=1)
    pair = Pair(a, W + v * dx + dot(tau, FacetNormal(mesh)) * ds(2), Z, DirichletBC(Z.sub(0), flux, 1))
    for change in lambda: k.assign(3), lambda: flux.assign((2, 1)), W.sample:
        change()
        pair.check()


@everywhere
def test_interior_facets_and_extruded_cells():
    mesh = ExtrudedMesh(UnitIntervalMesh(5), 3)
    V = FunctionSpace(mesh, "CG", 1)
    u, v, k = TrialFunction(V), TestFunction(V), Function(V).assign(1)
    a = (u.dx(0) * v + k * u * v) * dx + avg(k) * inner(jump(grad(u)), jump(grad(v))) * (dS_h + dS_v)
    pair = Pair(a, avg(k * v) * dS_v + v * ds_t, V, DirichletBC(V, 2, "bottom"))
    k.interpolate(1 + SpatialCoordinate(mesh)[0])
    pair.check()


@everywhere
def test_the_solution_may_appear_in_the_forms(V):
    results = []
    for make in RepeatedSolver, None:
        q, u, v = Function(V), TrialFunction(V), TestFunction(V)
        equation, bc = (u * v + inner(grad(u), grad(v))) * dx == (q + 1) * v * dx, DirichletBC(V, 1, 1)
        solver = make(equation, q, bcs=bc) if make else None
        for _ in range(3):
            solver.solve() if make else solve(equation, q, bcs=bc)
        results.append(q)
    assert errornorm(*results) < 1e-10


def test_an_unchanged_matrix_is_not_factorised_again(V):
    PETSc.Log.begin()
    event, c, k = PETSc.Log.Event("MatCholFctrNum"), Constant(1), Constant(1)
    u, v = TrialFunction(V), TestFunction(V)
    solver = RepeatedSolver(k * u * v * dx == c * v * dx, Function(V), spd=True)
    counts = []
    for changed in c, c, k:
        changed.assign(float(changed) + 1)
        solver.solve()
        counts.append(event.getPerfInfo()["count"])
    assert list(np.diff(counts)) == [0, 1]


@everywhere
def test_solver_parameters_and_failures(V):
    u, v, wind = TrialFunction(V), TestFunction(V), Constant(0)
    a, bc = (inner(grad(u), grad(v)) + wind * u.dx(0) * v) * dx, DirichletBC(V, 1, 1)
    Pair(a, v * dx, V, bc, spd=True, solver_parameters={"pc_type": "gamg", "ksp_rtol": 1e-13})
    stingy = {"pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(ConvergenceError):
        RepeatedSolver(a == v * dx, Function(V), bcs=bc, solver_parameters=stingy).solve()
    pair = Pair(a, v * dx, V, bc, spd=True)
    wind.assign(np.nan)
    with pytest.raises(ConvergenceError):
        pair.repeated.solve()
    wind.assign(0), bc.set_value(2), pair.ours.assign(0)
    pair.check()
    wind.assign(0.01)
    for _ in range(2):
        with pytest.raises(ValueError, match="not symmetric"):
            pair.repeated.solve()


@everywhere
def test_a_functional_sees_every_change(V):
    mesh = V.mesh()
    x, y = SpatialCoordinate(mesh)
    f, c = Function(V).interpolate(x), Constant(2)
    coarse = FunctionSpace(mesh, "CG", 1)
    forms = (
        c * f**2 * dx + f * ds(2) + jump(grad(f), FacetNormal(mesh)) ** 2 * dS,
        action(assemble(TestFunction(V) * dx), f),
        interpolate(f, coarse) ** 2 * dx,
    )
    functionals = [RepeatedFunctional(form) for form in forms]
    for change in lambda: None, lambda: f.interpolate(sin(4 * x * y)), lambda: c.assign(-1):
        change()
        for form, functional in zip(forms, functionals):
            assert functional() == pytest.approx(assemble(form), rel=1e-13)


@pytest.mark.parallel(3)
def test_a_rank_without_cells():
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 2)
    u, v = TrialFunction(V), TestFunction(V)
    pair = Pair(u.dx(0) * v.dx(0) * dx, v * dx, V, DirichletBC(V, 1, 1))
    assert RepeatedFunctional(pair.ours * dx)() == pytest.approx(4 / 3)


def test_what_is_not_supported_is_refused(V):
    u, v, q = TrialFunction(V), TestFunction(V), Function(V)
    other = FunctionSpace(V.mesh(), "CG", 1)
    Z = V * FunctionSpace(V.mesh(), "R", 0)
    mass = u * v * dx
    for message, call in {
        "not a functional": lambda: RepeatedFunctional(v * dx),
        "without arguments": lambda: RepeatedFunctional(q**2),
        "F == 0": lambda: RepeatedSolver(q**2 * dx == 0, q),
        "a == L": lambda: RepeatedSolver(mass, q),
        "right-hand side": lambda: RepeatedSolver(mass == q * dx, q),
        "receives the solution": lambda: RepeatedSolver(mass == v * dx, u),
        "space of u": lambda: RepeatedSolver(mass == WhiteNoise(other), q),
        "DirichletBCs": lambda: RepeatedSolver(mass == v * dx, q, bcs=EquationBC(u * v * ds == v * ds, q, 1)),
        "bcs.*space": lambda: RepeatedSolver(mass == v * dx, q, bcs=DirichletBC(other, 0, 1)),
        "mat_type": lambda: RepeatedSolver(mass == v * dx, q, solver_parameters={"mat_type": "matfree"}),
        "Real": lambda: RepeatedSolver(inner(TrialFunction(Z), TestFunction(Z)) * dx == 0, Function(Z)),
    }.items():
        with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
            call()
    functional = RepeatedFunctional(q * dx)
    continue_annotation()
    try:
        with pytest.raises(NotImplementedError, match="adjoint"):
            functional()
    finally:
        pause_annotation()
