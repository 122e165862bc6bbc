"""CG with an incomplete Cholesky factor, for a limited number of iterations.

In 3D it is quicker than multigrid up to some 100,000 rows, and far quicker on thin cells.
"""

from __future__ import annotations

import math
from typing import Any

import petsctools
from firedrake import ConvergenceError

from .ksp import PetscSolver
from .options import ANY_UNITS

#: The residual says less about the error than it does with multigrid, by about the condition number. That is
#: near (iterations / 12)² for a solve that converges, and so near 100 at the usual budget.
STRICTER = 100


class IncompleteSolver:
    """A solver for a symmetric positive definite ``matrix``, as accurate as multigrid is with ``rtol``."""

    def __init__(self, matrix: Any, rtol: float) -> None:
        self._matrix, self._rtol = matrix, rtol
        self._solver: PetscSolver | None = None
        self._too_few = 0

    def may_converge(self, budget: int) -> bool:
        """Whether so many iterations are well beyond those that have failed."""
        return budget > 2 * self._too_few

    def solve(self, b: Any, x: Any, budget: int, rough: float) -> float:
        """Return the iterations taken, or infinity if it failed. ``rough`` may loosen the tolerance."""
        solver = self._solver = self._solver or self._new_solver()
        solver.ksp.setTolerances(rtol=max(self._rtol, rough) / STRICTER, max_it=budget)
        try:
            solver.solve(b, x)
        except ConvergenceError:
            solver.ksp.destroy()
            self._solver, self._too_few = None, budget
            return math.inf
        return int(solver.ksp.getIterationNumber())

    def _new_solver(self) -> PetscSolver:
        factor = {"pc_type": "icc", **ANY_UNITS}
        parameters = factor if self._matrix.comm.size == 1 else {"pc_type": "bjacobi", "sub": factor}
        options = petsctools.OptionsManager(
            {"ksp_type": "cg", **parameters}, None, default_prefix="whitenoise_"
        )
        return PetscSolver(self._matrix, True, options)
