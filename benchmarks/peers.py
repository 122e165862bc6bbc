"""Firedrake's own solvers for symmetric positive definite problems, as far as this PETSc has them."""

import petsctools
from firedrake import LinearVariationalSolver
from harness import best_time

from firedrake_whitenoise.linear.options import BOOMERAMG


def _cholesky(package):
    return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}


def _multigrid(kind):
    return {"ksp_type": "cg", "pc_type": kind, "ksp_rtol": 1e-10}


def _available(solvers):
    """Keep those solvers whose external package, if they need one, is in PETSc."""
    packages = {None, *petsctools.get_external_packages()}
    packages |= {"cholmod"} if "suitesparse" in packages else set()  # It depends on how PETSc was configured.
    return {name: options for name, (package, options) in solvers.items() if package in packages}


FACTORISATIONS = _available(
    {
        "Cholesky": (None, _cholesky("petsc") | {"pc_factor_mat_ordering_type": "nd"}),
        "MUMPS": ("mumps", _cholesky("mumps")),
        "CHOLMOD": ("cholmod", _cholesky("cholmod")),
    }
)
MULTIGRIDS = _available(
    {
        "GAMG": (None, _multigrid("gamg")),
        "hypre": ("hypre", _multigrid("hypre")),
        "tuned hypre": ("hypre", _multigrid("hypre") | BOOMERAMG),  # The peer gets our options too.
    }
)
SOLVERS = FACTORISATIONS | MULTIGRIDS


def fastest(problem, solution):
    """Return a call that solves this problem by the quickest of `SOLVERS`, and that solver's name."""

    def solve_by(options):
        solver = LinearVariationalSolver(problem, solver_parameters=options)

        def solve():
            solution.dat.zero()  # Otherwise the last solution is the first guess.
            solver.solve()

        return solve

    solves = {name: solve_by(options) for name, options in SOLVERS.items()}
    name = min(solves, key=lambda name: best_time(solves[name], repeats=2))
    return solves[name], name
