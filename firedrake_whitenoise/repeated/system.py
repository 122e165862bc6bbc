"""The matrix of a bilinear form, and the solver that suits it."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import ConvergenceError, DirichletBC
from firedrake.petsc import PETSc

from .._backend.assembly import CompilerParameters
from .._backend.matrices.bases import Basis, basis_vectors
from .._backend.matrices.matrix import Matrix
from .._backend.numbering import component_rows, csr_rows
from ..linear.checked import CheckedSolver
from ..linear.nullspace import NullSpaceSolver
from ..linear.options import SolverParameters
from ..linear.symmetry import Symmetry


class System:
    """Solves with the matrix of ``a``, whose ``fixed`` rows the conditions hold. Every call is collective.

    With a ``nullspace``, one diagonal entry of ``matrix`` is changed for each of its vectors.
    """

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
        nullspace: Basis | None = None,
        is_symmetric: bool = False,
    ) -> None:
        space = a.arguments()[0].function_space()
        vectors = np.empty((0, 0)) if nullspace is None else basis_vectors(nullspace, space)
        self.matrix, self._spd = Matrix(a, bcs, form_compiler_parameters), bool(spd)
        self._checked = CheckedSolver(
            self.matrix.handle,
            fixed,
            spd=self._spd,
            is_symmetric=is_symmetric,
            strict=False,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            dimension=next(iter(space)).mesh().topological_dimension,
            kept=0 if a.coefficients() else 1,
            components=component_rows(space),
        )
        self._solver = NullSpaceSolver(self._checked, vectors) if len(vectors) else self._checked

    def assemble(self) -> None:
        """Bring the matrix up to date."""
        if self.matrix.assemble():
            self._solver.take_new_values()
        if self._spd and self._checked.symmetry is Symmetry.FAILS:
            raise ValueError("spd=True was given, but the matrix is not symmetric. Leave spd out.")

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for a right-hand side that is zero in the fixed rows, or raise ``ConvergenceError``."""
        try:
            self._solver.solve(b, x)
        except ConvergenceError as error:
            if 0 < (size := self._free_size()) < math.inf:
                raise
            raise ConvergenceError(
                f"The matrix {'is zero' if size == 0 else 'holds NaN or infinity'}. Check the coefficients. "
                "For a Jacobian, check u too: a power law at rest needs another start, or a regularisation."
            ) from error

    def _free_size(self) -> float:
        """Return the sum of the absolute entries in the rows that are not fixed."""
        sums = abs(csr_rows(self.matrix.handle)).sum(axis=1)
        sums[self._checked.fixed] = 0
        return self.matrix.handle.comm.tompi4py().allreduce(float(sums.sum()))
