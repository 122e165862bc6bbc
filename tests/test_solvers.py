import numpy as np
import pytest
from firedrake import *

from firedrake_whitenoise import solvers
from firedrake_whitenoise.solvers import Solver


def helmholtz(mesh, coefficient=1):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    return (coefficient * u * v + inner(grad(u), grad(v))) * dx


def error_of(solver, matrix):
    """The relative error in a known solution."""
    exact, b = matrix.createVecs()
    exact.array[:] = np.cos(np.arange(*exact.owner_range))
    matrix.mult(exact, b)
    x = exact.duplicate()
    solver.solve(b, x)
    return (x - exact).norm() / exact.norm()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "parameters, ksp_type",
    [
        (None, "preonly"),
        ({"pc_type": "lu"}, "preonly"),
        ({"pc_type": "cholesky"}, "preonly"),
        ({"pc_factor_mat_solver_type": "mumps"}, "preonly"),
        ({"pc_type": "gamg"}, "cg"),
        ({"pc": {"type": "jacobi"}}, "cg"),
        ({"ksp_type": "gmres"}, "gmres"),
    ],
)
def test_any_choice_is_completed_to_an_accurate_solver_that_follows_the_matrix(parameters, ksp_type):
    coefficient = Constant(100)
    form = helmholtz(UnitSquareMesh(12, 12), coefficient)
    A = assemble(form)
    solver = Solver(A.petscmat, spd=True, solver_parameters=parameters)
    assert solver.ksp.getType() == ksp_type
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


def test_large_problems_get_multigrid_unless_the_factor_is_reused():
    A = assemble(helmholtz(UnitCubeMesh(17, 17, 17), 100)).petscmat
    changing, kept = (Solver(A, spd=True, dimension=3, kept=kept) for kept in (0, 1))
    too_many = Solver(A, spd=True, dimension=3, kept=10**7)
    assert kept.ksp.getPC().getType() == "cholesky"
    for solver in changing, too_many:
        assert solver.ksp.getPC().getType() in ("hypre", "gamg")
    assert error_of(changing, A) < 1e-8
    assert error_of(Solver(A, spd=True, dimension=3, solver_parameters={"ksp_type": "preonly"}), A) < 1e-12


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
    assert (solver.ksp.getType(), solver.ksp.getPC().getType()) == ("cg", "sor")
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
