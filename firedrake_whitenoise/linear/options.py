"""PETSc's options for a matrix: defaults that complete the user's own to an accurate solver."""

import re
from collections.abc import Mapping
from typing import Any

import petsctools
from firedrake.petsc import PETSc

#: PETSc's options, as Firedrake's solvers take them.
SolverParameters = Mapping[str, Any]

FACTORISATIONS = ("cholesky", "lu", "redundant")

#: Krylov methods that apply the preconditioner once, and check nothing.
ONE_STEP = ("preonly", "none")

#: Options that leave a factorisation exact. Any other might not, so a Krylov method checks the solution.
KEEPS_EXACT = re.compile(
    r"mat_type|pc_type|pc_factor_(mat_solver_type|mat_ordering_type|zeropivot|fill|reuse_\w+)"
    r"|ksp_(type|rtol|atol|divtol|max_it|error_if_not_converged|(monitor|view|converged_reason)\w*)"
    r"|mat_mumps_icntl_(?!35$)\d+|snes_\w+"
)

#: Options that say nothing about the method.
NEUTRAL = re.compile(r"mat_type|ksp_(rtol|atol|divtol|max_it|error_if_not_converged)|snes_\w+")

#: Those of them that are meant for one method's iterations, and would be misread by another's.
LIMITS = re.compile(r"ksp_(atol|divtol|max_it|error_if_not_converged)")

#: PETSc's test for a zero pivot is absolute, and would reject a problem posed in small units.
ANY_UNITS = {"pc_factor_zeropivot": 1e-300}

#: The same for preconditioners that hold a factor.
INNER_ANY_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(["ilu", "icc"], ANY_UNITS),
    **dict.fromkeys(["bjacobi", "asm"], {"sub_pc_factor_zeropivot": 1e-300}),
    "gamg": {"mg_coarse_sub_pc_factor_zeropivot": 1e-300},
}

#: BoomerAMG's own defaults suit 2D. On tetrahedra they make dense coarse levels, and a solve with new
#: values takes 2 to 4 times as long as with these. With these it takes about as many iterations as
#: GAMG does, which `Costs` assumes.
BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
}

#: The mesh's dimension, and whether a factor serves many solves.
Kind = tuple[int, bool]

# For each `Kind`, the numbers of rows, measured for P1, up to which PETSc's own Cholesky is quicker than
# MUMPS: on one rank, and with every rank factorising the whole matrix.
NATIVE = {(2, True): 3_000_000, (3, True): 15_000, (2, False): 100_000, (3, False): 1_000}
REDUNDANT = {(2, True): 100_000, (3, True): 15_000, (2, False): 15_000, (3, False): 1_000}


def default_options(
    A: PETSc.Mat, given: SolverParameters, spd: bool, direct: bool, kind: Kind, preconditioner: str | None
) -> dict[str, object]:
    """Return the defaults. They factorise if ``direct``, or if the ``given`` options need it."""
    rows = A.getSize()[0]
    packages = petsctools.get_external_packages()
    external = [name for name in ("mumps", "superlu_dist") if name in packages]
    parallel = A.comm.size > 1

    pc, one_step = given.get("pc_type"), given.get("ksp_type") in ONE_STEP
    maybe_inexact = [key for key in given if not KEEPS_EXACT.fullmatch(key)]
    if pc is None:
        if not spd or any(key.startswith(("pc_factor_", "mat_mumps_")) for key in given):
            pc = "cholesky" if spd else "lu"
        elif preconditioner and given.get("ksp_type", "cg") == "cg":
            pc = preconditioner
        elif not one_step and not direct:
            pc = "hypre" if "hypre" in packages else "gamg"
        else:
            pc = "redundant" if parallel and (rows <= REDUNDANT[kind] or not external) else "cholesky"

    iterate = pc not in FACTORISATIONS or ("pc_type" in given and pc == "redundant")
    krylov = "cg" if spd else "gmres"
    ksp = krylov if iterate or maybe_inexact else "preonly"
    options: dict[str, object] = {"pc_type": pc, "ksp_type": ksp}
    native = {"pc_factor_mat_ordering_type": "nd", **ANY_UNITS}
    if iterate:
        options |= INNER_ANY_UNITS.get(pc, {})
        return options | (BOOMERAMG if pc == "hypre" and "pc_type" not in given else {})
    if pc == "redundant":
        options |= {f"redundant_{key}": value for key, value in (native | {"pc_type": "cholesky"}).items()}
    else:
        # PETSc's own LU does not pivot, so it fails on saddle-point problems.
        own = not external or (spd and not parallel and rows <= NATIVE[kind])
        package = given.get("pc_factor_mat_solver_type", "petsc" if own else external[0])
        options["pc_factor_mat_solver_type"] = package
        if package == "petsc":
            options |= native
        elif package == "mumps" and pc == "lu":
            options["mat_mumps_icntl_14"] = 200  # Room for the fill that pivoting adds.
    return options
