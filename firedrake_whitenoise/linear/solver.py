"""A linear solver for repeated solves, which chooses Cholesky or CG by their estimated costs."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import petsctools
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .._backend.numbering import csr_pointers, csr_view
from .cholesky import Cholesky, Structure, shared_structure
from .costs import Costs
from .distributed import DistributedCholesky, DistributedStructure, shared_distributed_structure
from .ksp import IncompleteSolver, PetscSolver
from .options import FACTORISATIONS, LIMITS, NEUTRAL, ONE_STEP, SolverParameters, default_options
from .scales import Scales

#: A matrix that is kept is expected to serve this many solves, before any has been seen.
FIRST_SOLVES = 20

Factor = Cholesky | DistributedCholesky


class Solver:
    """Solve ``A x = b`` repeatedly, following the values of ``A``. Its pattern must not change.

    By default a symmetric positive definite matrix is solved by CG until the solves with its present values
    have cost as much as a Cholesky factor. In 2D the factor is mostly cheaper from the first solve. In 3D,
    CG is preconditioned by an incomplete factor as long as that is quicker than multigrid.

    Parameters
    ----------
    matrix : PETSc.Mat
        The assembled matrix ``A``.
    spd : bool
        Whether ``A`` is symmetric positive definite. If not, the default is LU at every size.
    solver_parameters, options_prefix
        PETSc options, as for Firedrake's solvers. Any but a tolerance turns off the choice of method.
    dimension : int
        The dimension of the mesh.
    kept : int
        How many matrices of this size the caller keeps, unchanged, for many solves each.
        Zero says that the values change from one solve to the next.
    preconditioner : str, optional
        A cheap one that suits ``A`` with CG, to use by default in place of a factorisation or multigrid.
    rtol : float
        The default tolerance of an iterative solve.
    components : sequence of slice
        This rank's rows of each unknown of a system. They may be in different units.
    falls_back : bool
        Whether PETSc's solvers take a matrix that the supernodal factor refuses. If not, that is an error.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        *,
        spd: bool,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        dimension: int = 2,
        kept: int = 0,
        preconditioner: str | None = None,
        rtol: float = 1e-10,
        components: Sequence[slice] = (),
        falls_back: bool = True,
    ) -> None:
        self._components, self._scales, self._falls_back = components, Scales(matrix), falls_back
        self.matrix, self.spd, self._rtol, self._preconditioner = matrix, spd, rtol, preconditioner
        self._kept, self._kind = kept, (max(dimension, 2), kept > 0 or dimension < 2)
        given = dict(solver_parameters or {})
        manager = petsctools.OptionsManager(given, options_prefix, default_prefix="whitenoise_")
        self._given, self._prefix = dict(manager.parameters), options_prefix  # With the command line's.
        #: Whether the options leave the method open, and whether they ask for no Krylov method at all.
        self.has_default_method = all(map(NEUTRAL.fullmatch, self._given))
        self.takes_one_step = self._given.get("ksp_type") in ONE_STEP
        self._chooses_method = spd and not preconditioner and self.has_default_method

        structure = _structure_of(matrix) if self._chooses_method else None
        self._costs = Costs(matrix, max(dimension, 1), kept, structure)
        self._factor: Factor | None = None
        if isinstance(structure, Structure) and self._costs.fits:
            self._factor = Cholesky(structure)
        elif isinstance(structure, DistributedStructure) and self._costs.fits:
            self._factor = DistributedCholesky(structure, matrix)
        self._event = PETSc.Log.Event("MatCholFctrNum")
        self._petsc: dict[bool, PetscSolver] = {}
        self._loose_rtol = 0.0
        self._incomplete = None
        if self._chooses_method and dimension == 3 and not any(map(LIMITS.fullmatch, self._given)):
            self._incomplete = IncompleteSolver(matrix, float(self._given.get("ksp_rtol", rtol)), self._costs)
        else:
            self._costs.incomplete = math.inf
        # For the matrix's present values: PETSc's state counter, the solves done or expected, and the method.
        self._state = matrix.stateGet()
        self._solves = 1 if not kept else FIRST_SOLVES if self._chooses_method else 10**4
        self._is_first_solve, self._factorised, self._definite = True, False, False
        self._direct = _direct_pays(self._costs, self._solves, kept > 0)
        if not self._chooses_method:
            self._petsc_solver(self._direct)

    @property
    def method(self) -> str:
        """The method of the next solve: "supernodal", or the type of PETSc's preconditioner."""
        self._update_method()
        if self._direct and self._factor is not None:
            return "supernodal"
        if self._incomplete_to_try():
            return "icc"
        return str(self._petsc_solver(self._direct).ksp.getPC().getType())

    @property
    def iterates(self) -> bool:
        """Whether the next solve is iterative."""
        return self.method not in ("supernodal", *FACTORISATIONS)

    @property
    def may_be_replaced(self) -> bool:
        """Whether LU may follow a failure: the user has set no method and no limit, and a factor fits."""
        is_limited = self.iterates and (not self._costs.fits or any(map(LIMITS.fullmatch, self._given)))
        return self.has_default_method and not is_limited

    def expect(self, solves: int) -> None:
        """Say that this many solves with the present values will follow."""
        self._update_method()
        self._solves += solves

    @contextmanager
    def roughly(self, rtol: float) -> Iterator[None]:
        """Within this context, iterative solves stop at the looser tolerance ``rtol``."""
        before, self._loose_rtol = self._loose_rtol, rtol
        try:
            yield
        finally:
            self._loose_rtol = before

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Overwrite the Vec ``x`` with the solution for the Vec ``b``, or raise ConvergenceError."""
        # PETSc remembers norms, and skips zeroing a Vec whose norm was zero. It does not see a write
        # through a NumPy array that shares the Vec's memory, as a Function's does.
        b.stateIncrease()
        x.stateIncrease()
        if len(self._components) > 1 and self.iterates:
            if len(groups := self._scales.groups(b, self._components)) > 1:
                return self._solve_in_groups(b, x, groups)
        self._solve(b, x)

    def _solve_in_groups(self, b: PETSc.Vec, x: PETSc.Vec, groups: list[list[slice]]) -> None:
        """Add up the solutions for parts of the load, so that a small part has its own tolerance."""
        load, part = b.duplicate(), x.duplicate()
        x.zeroEntries()
        for group in groups:
            with load as values:
                values[:] = 0
                for rows in group:
                    values[rows] = b.array_r[rows]
            part.zeroEntries()
            self._solve(load, part)
            x.axpy(1, part)
        load.destroy()
        part.destroy()

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._update_method()
        if not self._direct or self._factor is None:
            incomplete = self._incomplete_to_try()
            if incomplete is None or not incomplete.solve(b, x, self._loose_rtol):
                self._solve_by(self._petsc_solver(self._direct), b, x)
        elif not self._solve_by_factor(self._factor, b, x):
            if not self._falls_back:
                raise ConvergenceError("The matrix is not positive definite.")
            # PETSc's solvers also take matrices that are indefinite, or singular with a solution.
            small = self.matrix.getSize()[0] <= (30_000 if self._kind[0] == 2 else 4_000)
            self._solve_by(self._petsc_solver(small or self._kind[1]), b, x)
        self._solves, self._is_first_solve = self._solves + 1, False

    def _update_method(self) -> None:
        """Notice new values, and decide whether the next solve is direct."""
        if not self._chooses_method:
            return
        if (state := self.matrix.stateGet()) != self._state:
            self._state, self._factorised = state, False
            if not self._is_first_solve:
                self._solves, self._direct = 1, False
        if not self._direct:
            self._direct = _direct_pays(self._costs, self._solves, False)

    def _incomplete_to_try(self) -> IncompleteSolver | None:
        solver = self._incomplete
        return solver if not self._direct and solver and solver.may_converge() else None

    def _solve_by_factor(self, factor: Factor, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        if not self._factorised:
            self._event.begin()
            if isinstance(factor, Cholesky):
                self._definite = factor.factorise(csr_pointers(self.matrix)[2])
            else:
                self._definite = factor.factorise()
            self._event.end()
            self._factorised = True
            if self._kept and self._is_first_solve:
                factor.release_work()
        return self._definite and factor.solve(b.array_r, x.array_w)

    def _solve_by(self, solver: PetscSolver, b: PETSc.Vec, x: PETSc.Vec) -> None:
        rtol = solver.ksp.rtol if self._loose_rtol else 0
        if self._loose_rtol:
            solver.ksp.rtol = max(rtol, self._loose_rtol)
        try:
            solver.solve(b, x)
        finally:
            if self._loose_rtol:
                solver.ksp.rtol = rtol
        if not self._direct and not self._loose_rtol and (iterations := solver.ksp.getIterationNumber()):
            self._costs.iterations = iterations

    def _petsc_solver(self, direct: bool) -> PetscSolver:
        if direct not in self._petsc:
            A, given = self.matrix, self._given
            options = petsctools.OptionsManager(given, self._prefix, default_prefix="whitenoise_")
            defaults = default_options(A, given, self.spd, direct, self._kind, self._preconditioner)
            for key, value in (defaults | {"ksp_rtol": self._rtol}).items():
                options.set_default_parameter(key, value)
            self._petsc[direct] = PetscSolver(A, self.spd, options)
        return self._petsc[direct]


def _structure_of(matrix: PETSc.Mat) -> Structure | DistributedStructure | None:
    """Return the structure of a matrix's supernodal factor, if it can have one. Collective."""
    if matrix.getType() not in ("seqaij", "mpiaij"):
        return None
    with suppress(ValueError):
        if matrix.getType() == "seqaij":
            starts, columns, _ = csr_view(matrix)
            return shared_structure(starts, columns) if 0 < starts[-1] < 2**31 else None
        if 0 < matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"] < 2**30:
            return shared_distributed_structure(matrix)
    return None


def _direct_pays(costs: Costs, solves: float, first: bool) -> bool:
    """Whether a factorisation is cheaper than CG, for this many solves with the same values."""
    return costs.fits and costs.saving(solves, first) >= 0
