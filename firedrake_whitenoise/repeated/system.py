"""The matrix of a bilinear form, and the solver that suits it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from firedrake import DirichletBC, MixedVectorSpaceBasis, VectorSpaceBasis
from firedrake.petsc import PETSc

from .._backend.assembly import CompilerParameters
from .._backend.matrices.matrix import Matrix
from .._backend.numbering import component_rows
from ..linear.options import SolverParameters
from ..linear.scales import match_diagonal
from ..linear.solver import Solver
from ..linear.symmetry import Symmetry, SymmetryCheck


class System:
    """Solves with the matrix of ``a``, whose ``fixed`` rows the conditions hold. Every call is collective."""

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[DirichletBC],
        fixed: np.ndarray,
        *,
        spd: bool,
        solver_parameters: SolverParameters | None,
        options_prefix: str | None,
        form_compiler_parameters: CompilerParameters,
        nullspace: VectorSpaceBasis | MixedVectorSpaceBasis | None = None,
    ) -> None:
        if nullspace is not None:
            raise NotImplementedError("A null space is not supported yet.")
        space = a.arguments()[0].function_space()
        self.matrix, self._fixed = Matrix(a, bcs, form_compiler_parameters), fixed
        components = component_rows(space)
        self._solver = Solver(
            self.matrix.handle,
            spd=spd,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            dimension=next(iter(space)).mesh().topological_dimension,
            kept=0 if a.coefficients() else 1,
            components=components,
        )
        self._symmetry = SymmetryCheck(self.matrix.handle, fixed, components) if spd else None
        self._verdict = Symmetry.HOLDS

    def assemble(self) -> None:
        """Bring the matrix up to date."""
        if self.matrix.assemble():
            if self._solver.iterates:
                match_diagonal(self.matrix.handle, self._fixed)
            if self._symmetry is not None:
                self._verdict = self._symmetry.verdict()
        if self._verdict is Symmetry.FAILS:
            raise ValueError("spd=True was given, but the matrix is not symmetric. Leave spd out.")

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for a right-hand side that is zero in the fixed rows, or raise ``ConvergenceError``."""
        self._safe_solver().solve(b, x)

    def _safe_solver(self) -> Solver:
        """Return LU if a slight asymmetry spoils the Cholesky factor. CG reads the whole matrix."""
        if self._verdict is Symmetry.UNCERTAIN and self._symmetry and not self._solver.iterates:
            harmless = self._symmetry.is_solved_by(self._solver.solve)
            self._verdict = Symmetry.HOLDS if harmless else Symmetry.NEEDS_LU
        return self._lu if self._verdict is Symmetry.NEEDS_LU else self._solver

    @cached_property
    def _lu(self) -> Solver:
        return Solver(self.matrix.handle, spd=False)
