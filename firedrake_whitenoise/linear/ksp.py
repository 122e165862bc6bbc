"""PETSc's solvers, wrapped so that they raise if they fail, recover afterwards, and add little overhead."""

import math

import petsctools
from firedrake import ConvergenceError, PETSc

from ..collective import free_garbage, require
from .costs import Costs
from .options import ANY_UNITS, FACTORISATIONS, ONE_STEP
from .scales import Scales, rescale

#: PETSc's codes for a zero pivot in LU or Cholesky, NaN, and what multigrid says of a zero matrix.
NUMERICAL_ERRORS = (71, 81, 72, 77)

#: With an incomplete factor, the error can exceed the residual by about the condition number, so we
#: divide the tolerance by this. That number is near (iterations / 12)², and so near 100 at the usual budget.
TOLERANCE_FACTOR = 100


class PetscSolver:
    """A KSP for ``matrix``, with the options in a ``petsctools.OptionsManager``."""

    def __init__(self, matrix: PETSc.Mat, spd: bool, options: petsctools.OptionsManager) -> None:
        self._matrix, self._spd, self._options = matrix, spd, options
        self._scales = Scales(matrix)
        self._create_ksp()

    def _create_ksp(self) -> None:
        self.ksp = PETSc.KSP().create(comm=self._matrix.comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.setOptionsPrefix(self._options.options_prefix)
        self.ksp.atol = 0  # With PETSc's 1e-50, zero is accepted if the solution is smaller than that.
        with self._options.inserted_options():
            self.ksp.setFromOptions()
        self._reads_options, self._failed = True, False
        self._scaled_state: tuple[int, int] | None = None

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite the Vec ``x`` with the solution for the Vec ``b``, or raise ConvergenceError."""
        if self._failed:  # Some preconditioners stay failed, or keep what they built from the bad matrix.
            if self.ksp.getInitialGuessNonzero():
                x.zeroEntries()
            self._create_ksp()
            free_garbage(self._matrix.comm.tompi4py())
        self._failed = True
        try:
            if self.ksp.getType() in ONE_STEP:
                self._solve(b, x)
            else:
                self._iterate(b, x)
        except PETSc.Error as error:
            if error.ierr not in NUMERICAL_ERRORS:
                raise
            raise ConvergenceError(
                f"The preconditioner (pc_type {self.ksp.getPC().getType()}) failed on this matrix. "
                "Check that the problem has a solution, or change solver_parameters."
            ) from error
        if not math.isfinite(x.norm(PETSc.NormType.N1)):  # A direct solver passes NaN on without complaint.
            raise ConvergenceError(
                "The linear solve gave NaN or infinity. Check the coefficients and the right-hand side."
            )
        self._failed = False

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve in units in which no norm underflows or overflows."""
        of_matrix, of_load = self._scales.exponents(b)
        self._scale_operator(of_matrix)
        if not (of_matrix or of_load):
            return self._solve(b, x)
        load, atol, of_solution = b.copy(), self.ksp.atol, of_load - of_matrix
        rescale(load, of_load)
        rescale(x, of_solution)  # It may be the initial guess.
        unpreconditioned = self.ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        of_residual = of_load if unpreconditioned else of_solution
        self.ksp.atol = atol * 2.0 ** min(of_residual, 1023)
        try:
            self._solve(load, x)
        finally:
            self.ksp.atol = atol
            rescale(x, -of_solution)
            load.destroy()

    def _scale_operator(self, shift: int) -> None:
        """Give the KSP 2^shift times the matrix: a copy, unless that is the matrix itself."""
        wanted = (shift, self._matrix.stateGet()) if shift else None
        if wanted != self._scaled_state:
            operator = self._matrix.copy() if shift else self._matrix
            if shift:
                operator.scale(2.0**shift)
            self.ksp.setOperators(operator)
            self._scaled_state = wanted

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp = self.ksp
        if self._reads_options:
            if self._spd and ksp.getPC().getType() == "hypre":
                self._check_diagonal(b)
            if self._spd:  # Assembly clears the flag, which selects cheaper algorithms at set-up.
                ksp.getOperators()[0].setOption(PETSc.Mat.Option.SPD, True)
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

    def _check_diagonal(self, b: PETSc.Vec) -> None:
        """BoomerAMG skips a row with a zero diagonal, whose residual the test of convergence then misses."""
        skips_nothing = not b.array_r[self._scales.diagonal() == 0].any()
        error = ConvergenceError(
            "The matrix has a zero on its diagonal where the right-hand side has none, which hypre cannot "
            "solve. Check that the coefficients are not zero on part of the mesh, or change "
            "solver_parameters."
        )
        require(self._matrix.comm.tompi4py(), skips_nothing, error)


class IncompleteSolver:
    """CG with an incomplete Cholesky factor, for a limited number of iterations.

    It is as accurate as multigrid is with ``rtol``. In 3D it is quicker than multigrid up to some
    100,000 rows, and far quicker on thin cells.
    """

    def __init__(self, matrix: PETSc.Mat, rtol: float, costs: Costs) -> None:
        self._matrix, self._rtol, self._costs = matrix, rtol, costs
        self._solver: PetscSolver | None = None
        self._failed_budget = 0

    def may_converge(self) -> bool:
        """Whether the present limit on iterations is well above the last one that was not enough."""
        return self._costs.iteration_budget() > 2 * self._failed_budget

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, loose_rtol: float) -> bool:
        """Return whether it converged, and update the costs. ``loose_rtol`` applies if it is larger."""
        solver = self._solver = self._solver or self._new_solver()
        budget = self._costs.iteration_budget()
        solver.ksp.setTolerances(rtol=max(self._rtol, loose_rtol) / TOLERANCE_FACTOR, max_it=budget)
        try:
            solver.solve(b, x)
        except ConvergenceError:
            if solver.ksp.getIterationNumber() >= budget:  # A breakdown says nothing of the next matrix.
                self._failed_budget, self._costs.incomplete = budget, math.inf
            solver.ksp.destroy()
            self._solver = None
            return False
        if not loose_rtol and (iterations := solver.ksp.getIterationNumber()):
            self._costs.incomplete = iterations
        return True

    def _new_solver(self) -> PetscSolver:
        factor = {"pc_type": "icc", **ANY_UNITS}
        pc = factor if self._matrix.comm.size == 1 else {"pc_type": "bjacobi", "sub": factor}
        options = petsctools.OptionsManager({"ksp_type": "cg", **pc}, None, default_prefix="whitenoise_")
        return PetscSolver(self._matrix, True, options)
