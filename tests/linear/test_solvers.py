import numpy as np
import petsctools
import pytest
from firedrake import *
from helpers import distorted

from firedrake_whitenoise.linear import costs
from firedrake_whitenoise.linear import solver as solvers
from firedrake_whitenoise.linear.options import default_options
from firedrake_whitenoise.linear.solver import Solver


def helmholtz(mesh, coefficient=1):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    return (coefficient * u * v + inner(grad(u), grad(v))) * dx


def error_of(solver, matrix, frequency=1):
    """The relative error in a known solution."""
    exact, b = matrix.createVecs()
    exact.array[:] = np.cos(frequency * np.arange(*exact.owner_range))
    matrix.mult(exact, b)
    x = exact.duplicate()
    solver.solve(b, x)
    return (x - exact).norm() / exact.norm()


@pytest.fixture(params=["gamg", "hypre"])
def multigrid(request, monkeypatch):
    """Each multigrid in turn is the default, as it is in a PETSc with and without hypre."""
    packages = petsctools.get_external_packages()
    if request.param == "gamg":
        monkeypatch.setattr(petsctools, "get_external_packages", lambda: set(packages) - {"hypre"})
    elif "hypre" not in packages:
        pytest.skip("This PETSc has no hypre.")
    return request.param


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters, iterates",
    [
        (None, False),
        ({"pc_type": "lu"}, False),
        ({"pc_type": "cholesky"}, False),
        ({"pc_factor_mat_solver_type": "mumps"}, False),
        ({"pc_type": "gamg"}, True),
        ({"pc": {"type": "jacobi"}}, True),
        ({"ksp_type": "gmres"}, False),
    ],
)
def test_any_choice_is_completed_to_an_accurate_solver_that_follows_the_matrix(parameters, iterates):
    coefficient = Constant(100)
    form = helmholtz(UnitSquareMesh(12, 12), coefficient)
    A = assemble(form)
    solver = Solver(A.petscmat, spd=True, solver_parameters=parameters)
    assert solver.iterates == iterates
    assert error_of(solver, A.petscmat) < 1e-8
    coefficient.assign(500)
    assemble(form, tensor=A)
    assert error_of(solver, A.petscmat) < 1e-8


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
@pytest.mark.parametrize(
    "key, value",
    [
        ("ksp_type", "preonly"),
        ("ksp_type", "none"),
        ("ksp_type", "richardson"),
        ("ksp_reuse_preconditioner", True),
        ("redundant_pc_type", "jacobi"),
        ("pc_factor_mat_ordering_type", "rcm"),
        ("pc_type", "none"),
    ],
)
def test_no_single_option_on_the_command_line_makes_a_solve_inexact(
    key, value, preconditioner, large, monkeypatch
):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: not large)
    coefficient = Constant(300)
    A = assemble(form := helmholtz(UnitSquareMesh(12, 12), coefficient))
    options = PETSc.Options()
    options[f"one_{key}"] = value
    try:
        solver = Solver(A.petscmat, spd=True, options_prefix="one_", preconditioner=preconditioner)
        assert error_of(solver, A.petscmat) < 1e-8
        coefficient.assign(500)
        assemble(form, tensor=A)
        assert error_of(solver, A.petscmat) < 1e-8
    finally:
        del options[f"one_{key}"]


@pytest.mark.parallel([1, 2])
def test_vectors_that_were_zero_and_were_written_behind_petscs_back():
    A = assemble(helmholtz(UnitSquareMesh(8, 8), 100)).petscmat
    solver, arrays = (
        Solver(A, spd=True, solver_parameters={"pc_type": "jacobi"}),
        np.zeros((2, A.local_size[0])),
    )
    b, x = (PETSc.Vec().createWithArray(array, size=A.sizes[0]) for array in arrays)
    solver.solve(b, x)
    assert b.norm() == x.norm() == 0
    arrays[:] = 1
    solver.solve(b, x)
    assert (A * x).array_r == pytest.approx(1, abs=1e-8)


def test_large_problems_iterate_unless_the_factor_is_reused_or_the_mesh_is_thin():
    A = assemble(helmholtz(UnitCubeMesh(20, 20, 20), 100)).petscmat
    changing, kept = (Solver(A, spd=True, dimension=3, kept=kept) for kept in (0, 1))
    too_many = Solver(A, spd=True, dimension=3, kept=10**7)
    assert kept.method == "supernodal"
    for solver in changing, too_many:
        assert solver.method == "icc"
    assert error_of(changing, A) < 1e-8
    assert error_of(Solver(A, spd=True, dimension=3, solver_parameters={"ksp_type": "preonly"}), A) < 1e-12
    thin = assemble(helmholtz(BoxMesh(120, 20, 3, 1000, 200, 1))).petscmat
    assert Solver(thin, spd=True, dimension=3).method == "supernodal"


@pytest.mark.parallel([1, 2])
def test_a_matrix_is_factorised_once_its_solves_would_have_paid(monkeypatch):
    monkeypatch.setattr(costs, "OPERATION", 4)  # As on a far larger mesh.
    coefficient = Constant(100)
    A = assemble(form := helmholtz(UnitCubeMesh(8, 8, 8), coefficient))
    solver = Solver(A.petscmat, spd=True, dimension=3, kept=1)
    for _ in range(2):
        iterated = []
        for _ in range(200):
            iterated.append(solver.iterates)
            assert error_of(solver, A.petscmat) < (1e-8 if iterated[-1] else 1e-13)
        assert iterated[0] and not iterated[-1] and iterated == sorted(iterated, reverse=True)
        coefficient.assign(2 * float(coefficient))
        assemble(form, tensor=A)
    assert solver.iterates
    solver.expect(200)
    assert not solver.iterates and error_of(solver, A.petscmat) < 1e-13


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("scale", [1e-25, 1e12])
@pytest.mark.parametrize("contrast", [1, 1e4])
def test_an_incomplete_factor_is_as_accurate_as_multigrid(scale, contrast, monkeypatch):
    """Blocks that conduct well and float in a poor conductor give errors with tiny residuals."""
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    monkeypatch.setattr(costs.Costs, "iteration_budget", lambda *_: 10_000)  # Or multigrid would take over.
    V = FunctionSpace(BoxMesh(10, 10, 10, 1, 1, 0.3), "CG", 1)
    u, v, (x, y, _) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    k = Constant(scale) * conditional(sin(10 * x) * sin(7 * y) > 0.5, Constant(contrast), 1)
    A = assemble(k * inner(grad(u), grad(v)) * dx(degree=1) + Constant(10 * scale) * u * v * ds(1)).petscmat
    ours, multigrid = (
        Solver(A, spd=True, dimension=3, solver_parameters=given) for given in (None, {"pc_type": "gamg"})
    )
    # One error varies tenfold with the partition, and with where the last iteration happens to end.
    errors = [[error_of(solver, A, frequency) for frequency in range(1, 9)] for solver in (ours, multigrid)]
    assert np.mean(errors[0]) < np.mean(errors[1])
    assert ours.method == "icc"


@pytest.mark.parallel([1, 2])
def test_multigrid_takes_over_in_the_solve_that_an_incomplete_factor_does_not_finish(multigrid, monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    monkeypatch.setattr(costs, "INCOMPLETE", 30)  # As on a far larger mesh.
    A = assemble(helmholtz(UnitCubeMesh(8, 8, 8))).petscmat
    solver = Solver(A, spd=True, dimension=3)
    assert solver.method == "icc"
    assert error_of(solver, A) < 1e-8
    assert solver.method == multigrid


def test_a_matrix_that_multigrid_finds_hard_is_factorised(multigrid, monkeypatch):
    """Diffusion in one direction is hard for GAMG. For BoomerAMG it must also cross the mesh's edges."""
    monkeypatch.setattr(costs, "OPERATION", 2)
    V = FunctionSpace(UnitSquareMesh(60, 60), "CG", 1)
    u, v, across = TrialFunction(V), TestFunction(V), Constant(1)
    c, s = (1, 0) if multigrid == "gamg" else (0.8, 0.6)
    p, q = (dot(as_matrix([[c, s], [-s, c]]), grad(each)) for each in (u, v))
    A = assemble(form := (p[0] * q[0] + across * p[1] * q[1]) * dx + u * v * ds)
    solver = Solver(A.petscmat, spd=True)
    for value, iterates in (2, True), (1e-5, True), (2e-5, False):
        across.assign(value)
        assemble(form, tensor=A)
        assert solver.iterates == iterates
        error_of(solver, A.petscmat)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("space", [FunctionSpace, VectorFunctionSpace])
def test_the_default_multigrid_in_any_units_and_after_a_bad_matrix(multigrid, space, monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    V, scale = space(distorted(UnitSquareMesh(14, 13)), "CG", 1), Constant(1)
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    k = scale * conditional(sin(10 * x) * sin(7 * y) > 0.5, 100, 1)
    A = assemble(form := k * (inner(grad(u), grad(v)) + 100 * inner(u, v)) * dx(degree=2), mat_type="aij")
    solver = Solver(A.petscmat, spd=True)
    for value in 1, 1e-25, np.nan, 1e12, np.inf, 3:
        scale.assign(value)
        assemble(form, tensor=A)
        if np.isfinite(value):
            assert error_of(solver, A.petscmat) < 1e-8 and solver.method == multigrid
        else:
            with pytest.raises(ConvergenceError):
                error_of(solver, A.petscmat)


@pytest.mark.parallel([1, 2])
def test_multigrid_raises_if_a_source_lies_where_nothing_conducts(multigrid, monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    V = FunctionSpace(UnitSquareMesh(20, 20), "CG", 1)
    u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    k = conditional(And(x > 0.8, y > 0.8), 0, 1)
    A = assemble(k * (u * v + inner(grad(u), grad(v))) * dx(degree=2)).petscmat
    b, solution = A.createVecs()
    b.set(1)
    with pytest.raises(ConvergenceError):
        Solver(A, spd=True).solve(b, solution)


def test_a_user_who_asks_for_hypre_gets_its_own_defaults(monkeypatch):
    monkeypatch.setattr(petsctools, "get_external_packages", lambda: ["hypre"])
    A, key = assemble(helmholtz(UnitSquareMesh(2, 2))).petscmat, "pc_hypre_boomeramg_agg_nl"
    settings = {"spd": True, "direct": False, "kind": (3, False), "preconditioner": None}
    assert key in default_options(A, {}, **settings)
    assert key not in default_options(A, {"pc_type": "hypre"}, **settings)


def test_a_symmetric_matrix_that_is_not_definite_is_still_solved():
    A = assemble(helmholtz(UnitSquareMesh(8, 8), -30)).petscmat
    assert error_of(Solver(A, spd=True), A) < 1e-10


@pytest.mark.parallel([1, 2])
def test_saddle_point_problem():
    mesh = UnitSquareMesh(4, 4)
    Z = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (s, u), (t, v) = TrialFunctions(Z), TestFunctions(Z)
    A = assemble((inner(s, t) + div(s) * v + div(t) * u) * dx, mat_type="aij").petscmat
    assert error_of(Solver(A, spd=False), A) < 1e-10


@pytest.mark.parallel([1, 2])
def test_small_units():
    A = assemble(helmholtz(UnitSquareMesh(4, 4))).petscmat
    A.scale(1e-25)
    assert error_of(Solver(A, spd=True), A) < 1e-10


def test_options_prefix_reads_the_options_database():
    A = assemble(helmholtz(UnitSquareMesh(4, 4))).petscmat
    options = PETSc.Options()
    options["mine_pc_type"] = "sor"
    try:
        solver = Solver(A, spd=True, options_prefix="mine")
        assert error_of(solver, A) < 1e-8
    finally:
        del options["mine_pc_type"]
    assert solver.method == "sor"
    assert not any(key.startswith("mine_") for key in options.getAll())


@pytest.mark.parallel([1, 2])
def test_failures_raise_and_the_solver_recovers():
    coefficient = Constant(1)
    form = helmholtz(UnitSquareMesh(8, 8), coefficient)
    A = assemble(form)
    slow = Solver(A.petscmat, spd=True, solver_parameters={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(ConvergenceError, match="DIVERGED_.*IT.* after 2 iterations"):
        error_of(slow, A.petscmat)

    solver = Solver(A.petscmat, spd=True)
    assert error_of(solver, A.petscmat) < 1e-10
    coefficient.assign(np.nan)
    assemble(form, tensor=A)
    with pytest.raises(ConvergenceError):
        error_of(solver, A.petscmat)
    coefficient.assign(2)
    assemble(form, tensor=A)
    assert error_of(solver, A.petscmat) < 1e-10
