"""Nonlinear solves and values at points, against Firedrake's reused solver and PointEvaluator.

Name `solves` or `points` on the command line to run that part alone.
"""

import sys
import time
from contextlib import suppress
from functools import partial

import numpy as np
from firedrake import *
from harness import Table, verdict

from firedrake_whitenoise import MaternField, RepeatedEvaluator, RepeatedSolver

#: Both solvers must be this near the solution, relative to its largest value.
ACCURACY = 1e-8


def direct(kind, package):
    ordering = {"pc_factor_mat_ordering_type": "nd"} if package == "petsc" else {}
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package, **ordering}


def linear_solvers(symmetric):
    """The peer's choices. A Krylov method stops at 1e-5, as Firedrake's does within Newton's method."""
    krylov = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-5, "ksp_max_it": 200}
    choices = {f"{name} LU": direct("lu", name.lower()) for name in ("PETSc", "MUMPS", "UMFPACK")}
    if symmetric:
        choices |= {f"{x} Cholesky": direct("cholesky", x.lower()) for x in ("PETSc", "MUMPS", "CHOLMOD")}
    return choices | {name: krylov | {"pc_type": name.lower()} for name in ("hypre", "GAMG")}


def diffusion(cells):
    """-div(exp(k) (1 + u²) grad u) = 20, whose Jacobian is not symmetric."""
    n = round((cells / 2) ** 0.5)
    V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
    k, u, v = MaternField(V, nu=1, length=0.5, std=0.5, seed=1), Function(V), TestFunction(V)
    F = (exp(k) * (1 + u**2) * inner(grad(u), grad(v)) - 20 * v) * dx(degree=2)
    return F, u, DirichletBC(V, 0, "on_boundary"), False


def beam(cells):
    """A neo-Hookean cantilever, which its weight bends by about a quarter of its length."""
    n = round((cells / 12) ** 0.5)
    mesh = RectangleMesh(6 * n, n, 6, 1)
    V = VectorFunctionSpace(mesh, "CG", 1)
    k, u = MaternField(FunctionSpace(mesh, "CG", 1), nu=1, length=2, std=0.3, seed=1), Function(V)
    strain = Identity(2) + grad(u)
    volume = ln(det(strain))
    energy = exp(k) * ((inner(strain, strain) - 2) / 2 - volume + 0.75 * volume**2) + 0.0025 * u[1]
    return derivative(energy * dx(degree=2), u), u, DirichletBC(V, 0, 1), True


def cpu_seconds(*jobs, turns=7):
    """The least processor time of a call of each job. They take turns, since the machine's speed drifts."""
    best = np.full(len(jobs), np.inf)
    for _ in range(turns):
        for i, job in enumerate(jobs):
            start, calls = time.process_time(), 0
            while (seconds := time.process_time() - start) < 0.05:
                job()
                calls += 1
            best[i] = min(best[i], seconds / calls)
    return best


def from_rest(solver, u):
    return lambda: (u.dat.zero(), solver.solve())


def error(job, u, exact):
    job()
    return abs(u.dat.data_ro - exact).max() / abs(exact).max()


def loosest(new_solver, u, exact):
    """The job of the solver with the loosest snes_rtol that reaches the accuracy, or None."""
    for rtol in 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9:
        if error(job := from_rest(new_solver({"snes_rtol": rtol}), u), u, exact) < ACCURACY:
            return job


def best_peer(problem, symmetric, exact):
    """The name and the job of Firedrake's quickest solver."""
    jobs = {}
    for name, linear in linear_solvers(symmetric).items():

        def new_solver(options, linear=linear):
            return NonlinearVariationalSolver(problem, solver_parameters=linear | options)

        with suppress(ConvergenceError, PETSc.Error):  # It does not suit the problem, or PETSc lacks it.
            if job := loosest(new_solver, problem.u, exact):
                jobs[name] = job
    return list(jobs.items())[cpu_seconds(*jobs.values(), turns=2).argmin()]


def compare(model, cells):
    """The mesh's cells, the peer's solver, and the seconds of the peer, of ours, and of our defaults."""
    F, u, bc, symmetric = model(cells)
    problem = NonlinearVariationalProblem(F, u, bcs=bc)
    NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-14}).solve()
    exact = u.dat.data_ro.copy()

    def new_solver(options):
        return RepeatedSolver(F == 0, u, bcs=bc, spd=symmetric, solver_parameters=options)

    choice, peer = best_peer(problem, symmetric, exact)
    default = from_rest(new_solver({}), u)
    assert error(default, u, exact) < ACCURACY, "The two do not find the same solution."
    seconds = cpu_seconds(peer, loosest(new_solver, u, exact), default)
    return u.function_space().mesh().num_cells(), choice, seconds


def solves():
    times = "Peer, ms", "Ours, ms", "Ours by default, ms"
    title = "Newton's method from rest, each with the loosest snes_rtol that gives an error below 1e-8"
    table = Table(title, "Problem", "Cells", "Peer's solver", *times, "Ratio", "Target")
    for name, model in ("Nonlinear diffusion", diffusion), ("Neo-Hookean beam", beam):
        for cells, target in (300, 5), (20_000, 3):
            count, choice, seconds = compare(model, cells)
            ratio = seconds[0] / seconds[1]
            measured = *(f"{1e3 * each:.3g}" for each in seconds), f"{ratio:.1f}×"
            table.row(name, f"{count:,}", choice, *measured, verdict(ratio, at_least=target))


def points():
    columns = "Task", "Cells", "Peer", "Peer, µs", "Ours, µs", "Ratio", "Target"
    table = Table("Values of a P1 Function", *columns)
    for n in 12, 100:
        mesh = UnitSquareMesh(n, n)
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        h, k = Function(V).interpolate(sin(3 * x) * y), Function(V)
        tasks = []
        for count in 5, 500:
            wells = np.random.default_rng(1).random((count, 2))
            peer = partial(PointEvaluator(mesh, wells).evaluate, h)
            tasks.append((f"At {count} points", "`PointEvaluator`", peer, RepeatedEvaluator(h, wells), 50))
            assert np.allclose(peer(), tasks[-1][3](), rtol=0, atol=1e-13)
        tasks.append(
            (
                "exp(h) into a Function",
                "`interpolate`",
                partial(k.interpolate, exp(h)),
                RepeatedEvaluator(exp(h), k),
                0,
            )
        )
        for task, name, peer, ours, target in tasks:
            theirs, seconds = cpu_seconds(peer, ours)
            ratio = f"{theirs / seconds:.1f}×", verdict(theirs / seconds, at_least=target) if target else ""
            table.row(task, f"{2 * n * n:,}", name, f"{1e6 * theirs:.0f}", f"{1e6 * seconds:.1f}", *ratio)


if __name__ == "__main__":
    for part in [globals()[name] for name in sys.argv[1:]] or [solves, points]:
        part()
