"""A PETSc linear solver with good defaults and no Python overhead to speak of."""

from __future__ import annotations

import math
import os
import re
import resource
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import petsctools
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from mpi4py import MPI

from .collective import free_garbage

FACTORISATIONS = ("cholesky", "lu", "redundant")

#: Krylov methods that apply the preconditioner once, and check nothing.
ONE_STEP = ("preonly", "none")

#: PETSc's codes for a zero pivot in LU or Cholesky, NaN, and what multigrid says of a zero matrix.
NUMERICAL_ERRORS = (71, 81, 72, 77)

#: Options that leave a factorisation exact. Any other might not, so a Krylov method checks the solution.
KEEPS_EXACT = re.compile(
    r"mat_type|pc_type|pc_factor_(mat_solver_type|mat_ordering_type|zeropivot|fill|reuse_\w+)"
    r"|ksp_(type|rtol|atol|divtol|max_it|error_if_not_converged|(monitor|view|converged_reason)\w*)"
    r"|mat_mumps_icntl_(?!35$)\d+|snes_\w+"
)


class Limits(NamedTuple):
    """The numbers of rows, measured for P1, up to which each direct method is the one to use."""

    redundant: int  # Every rank factorises the whole matrix, which saves the latency of MUMPS.
    native: int  # PETSc's own factor is the quickest to apply, but is computed without dense kernels.
    direct: int  # Beyond this, multigrid.


# By the mesh's dimension, and whether a factor serves many solves.
LIMITS = {
    (2, True): Limits(100_000, 3_000_000, 3_000_000),
    (3, True): Limits(15_000, 15_000, 300_000),
    (2, False): Limits(15_000, 100_000, 30_000),
    (3, False): Limits(1_000, 1_000, 4_000),
}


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
    preconditioner : str, optional
        A cheap one that suits ``A`` with CG, to use by default in place of a factorisation or multigrid.
    rtol : float
        The default tolerance of an iterative solve.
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
        preconditioner: str | None = None,
        rtol: float = 1e-10,
    ) -> None:
        self._options = petsctools.OptionsManager(
            dict(solver_parameters or {}), options_prefix, default_prefix="whitenoise_"
        )
        given = self._options.parameters  # With those of the command line.
        defaults = _defaults(matrix, given, spd, dimension, kept, preconditioner) | {"ksp_rtol": rtol}
        for key, value in defaults.items():
            self._options.set_default_parameter(key, value)
        self._matrix, self._spd = matrix, spd
        self._start_afresh()

    def _start_afresh(self) -> None:
        self.ksp = PETSc.KSP().create(comm=self._matrix.comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.setOptionsPrefix(self._options.options_prefix)
        with self._options.inserted_options():
            self.ksp.setFromOptions()
        self._reads_options, self._failed = True, False

    def solve(self, b: Any, x: Any) -> None:
        """Overwrite the Vec ``x`` with the solution for the Vec ``b``, or raise ConvergenceError."""
        # PETSc remembers norms, and skips zeroing a Vec whose norm was zero. It does not see a write
        # through a NumPy array that shares the Vec's memory, as a Function's does.
        b.stateIncrease()
        x.stateIncrease()
        if self._failed:  # Some preconditioners stay failed, or keep what they built from the bad matrix.
            if self.ksp.getInitialGuessNonzero():
                x.zeroEntries()
            self._start_afresh()
            free_garbage(self._matrix.comm.tompi4py())
        self._failed = True
        try:
            self._solve(b, x)
        except PETSc.Error as error:
            if error.ierr not in NUMERICAL_ERRORS:
                raise
            raise ConvergenceError(
                f"The preconditioner (pc_type {self.ksp.getPC().getType()}) failed on this matrix. "
                "Check that the problem has a solution, or change solver_parameters."
            ) from error
        self._failed = False

    def _solve(self, b: Any, x: Any) -> None:
        ksp = self.ksp
        if self._reads_options:
            if self._spd:  # Assembly clears the flag, which selects cheaper algorithms at set-up.
                self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            with self._options.inserted_options():
                ksp.solve(b, x)
            # A factorisation reads its options once; other preconditioners may at any set-up.
            self._reads_options = ksp.getPC().getType() not in FACTORISATIONS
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


def _defaults(
    matrix: Any, given: Mapping[str, Any], spd: bool, dimension: int, kept: int, preconditioner: str | None
) -> dict[str, Any]:
    """Return defaults that, together with the user's options, make an accurate solver."""
    rows = matrix.getSize()[0]
    if dimension < 2:  # There is no fill, so a factor pays even if it serves one solve.
        dimension, kept = 2, max(kept, 1)
    limits = LIMITS[dimension, kept > 0]
    packages = petsctools.get_external_packages()
    external = [name for name in ("mumps", "superlu_dist") if name in packages]
    parallel = matrix.comm.size > 1

    pc, one_step = given.get("pc_type"), given.get("ksp_type") in ONE_STEP
    doubtful = [key for key in given if not KEEPS_EXACT.fullmatch(key)]
    if pc is None:
        if not spd or any(key.startswith(("pc_factor_", "mat_mumps_")) for key in given):
            pc = "cholesky" if spd else "lu"
        elif preconditioner and given.get("ksp_type", "cg") == "cg":
            pc = preconditioner
        elif not one_step and not _direct_pays(matrix, dimension, kept):
            pc = "hypre" if "hypre" in packages else "gamg"
        else:
            pc = "redundant" if parallel and (rows <= limits.redundant or not external) else "cholesky"

    iterate = pc not in FACTORISATIONS or ("pc_type" in given and pc == "redundant")
    krylov = "cg" if spd else "gmres"
    options: dict[str, Any] = {"pc_type": pc, "ksp_type": krylov if iterate or doubtful else "preonly"}
    # PETSc's test for a zero pivot is absolute, and would reject a problem posed in small units.
    native = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
    if iterate:
        return options
    if pc == "redundant":
        options |= {f"redundant_{key}": value for key, value in (native | {"pc_type": "cholesky"}).items()}
    else:
        # PETSc's own LU does not pivot, so it fails on saddle-point problems.
        own = not external or (spd and not parallel and rows <= limits.native)
        package = given.get("pc_factor_mat_solver_type", "petsc" if own else external[0])
        options["pc_factor_mat_solver_type"] = package
        if package == "petsc":
            options |= native
        elif package == "mumps" and pc == "lu":
            options["mat_mumps_icntl_14"] = 200  # Room for the fill that pivoting adds.
    return options


def _direct_pays(matrix: Any, dimension: int, kept: int) -> bool:
    """Whether Cholesky is faster than multigrid, with factors that take at most a quarter of the memory."""
    rows = max(matrix.getSize()[0], 1)
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    # Multigrid loses more than Cholesky does on rows longer than P1's: high degrees, and systems.
    handicap = 1 if kept else max(1, entries / rows / (7 if dimension == 2 else 15)) ** 2
    if rows > LIMITS[dimension, kept > 0].direct * handicap:
        return False
    # Nested dissection leaves O(n log n) entries in 2D and O(n^(4/3)) in 3D. The constants are measured.
    fill = 3 * rows * math.log2(rows) if dimension == 2 else 12 * rows ** (4 / 3)
    comm = matrix.comm.tompi4py()
    memory = comm.size * comm.allreduce(_memory_of_rank(), op=MPI.MIN)
    return bool(12 * max(kept, 1) * (fill + entries) <= memory / 4)


def _memory_of_rank() -> float:
    """Return this rank's share of the machine or container, in bytes, if the job's ranks fill the cores."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = Path("/sys/fs/cgroup/memory.max")
    if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
        memory = min(memory, int(text))
    return memory / min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def free_memory() -> float:
    """Return the bytes that this rank may still take: what it has not used of its share, and of its limit."""
    statm = Path("/proc/self/statm")
    pages = statm.read_text().split()[:2] if statm.exists() else "00"
    mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages)
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    unmapped = math.inf if limit == resource.RLIM_INFINITY else limit - mapped
    return max(min(0.9 * _memory_of_rank() - resident, unmapped), 0)
