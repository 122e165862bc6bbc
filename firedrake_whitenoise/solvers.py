"""A PETSc linear solver with good defaults and no Python overhead to speak of."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import petsctools
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

FACTORISATIONS = ("cholesky", "lu")

# PETSc's own factorisation has no overhead a call, but no dense kernels either. Rows up to which
# it beats MUMPS, by the mesh's dimension, for a factor that is reused and for one that is not.
NATIVE_ROWS = {True: {2: 300_000, 3: 10_000}, False: {2: 20_000, 3: 2_000}}

# Rows above which multigrid, set-up included, beats a factorisation that serves one solve.
MULTIGRID_ROWS = {2: 300_000, 3: 15_000}


class Solver:
    """Solve ``A x = b`` repeatedly, factorising again whenever the values of ``A`` have changed.

    Parameters
    ----------
    matrix : PETSc.Mat
        The assembled matrix ``A``.
    spd : bool
        Whether ``A`` is symmetric positive definite. If not, the default is LU at every size.
    solver_parameters, options_prefix
        PETSc options, as for Firedrake's solvers. They override the defaults.
    dimension : int
        The dimension of the mesh, which decides how large a factor is.
    kept : int
        How many matrices of this size the caller keeps, unchanged, for many solves each.
        Zero says that the values change from one solve to the next.
    """

    def __init__(
        self,
        matrix: Any,
        *,
        spd: bool,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        dimension: int = 2,
        kept: int = 0,
    ) -> None:
        self._options = petsctools.OptionsManager(
            dict(solver_parameters or {}), options_prefix, default_prefix="whitenoise_"
        )
        for key, value in _defaults(matrix, self._options.parameters, spd, dimension, kept).items():
            self._options.set_default_parameter(key, value)
        if spd:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            matrix.setOption(PETSc.Mat.Option.SPD_ETERNAL, True)
        self.ksp = PETSc.KSP().create(comm=matrix.comm)
        self.ksp.setOperators(matrix)
        self._options.set_from_options(self.ksp)
        self._reads_options = True

    def solve(self, b: Any, x: Any) -> None:
        """Overwrite the Vec ``x`` with the solution for the Vec ``b``, or raise ConvergenceError."""
        ksp = self.ksp
        if self._reads_options:
            with self._options.inserted_options():
                ksp.solve(b, x)
            # A factorisation reads its options once; other preconditioners may at any set-up.
            self._reads_options = ksp.getPC().getType() not in FACTORISATIONS or ksp.getConvergedReason() < 0
        else:
            ksp.solve(b, x)
        reason = ksp.getConvergedReason()
        if reason < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise ConvergenceError(
                f"The linear solve (ksp_type {ksp.getType()}, pc_type {ksp.getPC().getType()}) failed with "
                f"{names.get(reason, reason)} after {ksp.getIterationNumber()} iterations. "
                "Check that the problem has a solution, or change solver_parameters."
            )
        if not math.isfinite(x.norm()):  # A direct solver passes NaN on without complaint.
            raise ConvergenceError(
                "The linear solve gave NaN or infinity. Check the coefficients and the right-hand side."
            )


def _defaults(matrix: Any, given: Mapping[str, Any], spd: bool, dimension: int, kept: int) -> dict[str, Any]:
    """Return the options that complete the user's, so that no choice of theirs is left inexact."""
    rows = matrix.getSize()[0]
    dimension = max(dimension, 2)
    packages = petsctools.get_external_packages()
    parallel = matrix.comm.size > 1
    external = [name for name in ("mumps", "superlu_dist") if name in packages]

    pc = given.get("pc_type")
    if pc is None:
        direct = not spd or given.get("ksp_type") == "preonly" or "pc_factor_mat_solver_type" in given
        if not direct and (external or not parallel):
            direct = _factors_fit(matrix, dimension, kept) if kept else rows <= MULTIGRID_ROWS[dimension]
        if direct:
            pc = "cholesky" if spd else "lu"
        else:
            pc = "hypre" if "hypre" in packages else "gamg"

    options: dict[str, Any] = {"pc_type": pc, "ksp_rtol": 1e-10}
    if pc not in FACTORISATIONS:
        options["ksp_type"] = "cg" if spd else "gmres"
        return options
    options["ksp_type"] = "preonly"
    # PETSc's own LU does not pivot, so it fails on saddle-point problems.
    native = not external or (spd and not parallel and rows <= NATIVE_ROWS[kept > 0][dimension])
    package = given.get("pc_factor_mat_solver_type", "petsc" if native else external[0])
    options["pc_factor_mat_solver_type"] = package
    if package == "petsc":
        # The test for a zero pivot is absolute, and would reject a problem posed in small units.
        options |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
    elif package == "mumps" and not spd:
        options["mat_mumps_icntl_14"] = 200  # Room for the fill that pivoting adds.
    return options


def _factors_fit(matrix: Any, dimension: int, count: int) -> bool:
    """Whether ``count`` Cholesky factors take at most a quarter of the memory of the matrix's ranks."""
    rows = max(matrix.getSize()[0], 2)
    # Nested dissection leaves O(n log n) entries in 2D and O(n^(4/3)) in 3D. The constants are measured.
    fill = 3.5 * rows * math.log2(rows) if dimension == 2 else 12 * rows ** (4 / 3)
    size = 12 * count * (fill + matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
    comm = matrix.comm.tompi4py()
    return bool(size <= comm.size * comm.allreduce(_memory_of_rank(), op=MPI.MIN) / 4)


def _memory_of_rank() -> float:
    """Return this rank's share of the machine or container, in bytes, if the job's ranks fill the cores."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = Path("/sys/fs/cgroup/memory.max")
    if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
        memory = min(memory, int(text))
    return memory / min(MPI.COMM_WORLD.size, os.cpu_count() or 1)
