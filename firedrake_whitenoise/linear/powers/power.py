"""The matrix F = factor · power(M⁻¹L) M⁻¹, applied through one solver for each simple fraction."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from scipy.optimize import brentq

from ..options import SolverParameters
from ..solver import Solver
from ..vectors import work_vector
from .rational import Power

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class MatrixPower:
    """F for the symmetric positive definite ``operator`` L and ``mass`` M. Every call is collective.

    Parameters
    ----------
    mass
        Returns M. It is not called for a single solve with L.
    fixed
        This rank's rows that a Dirichlet condition holds at zero.
    """

    def __init__(
        self,
        operator: PETSc.Mat,
        mass: Callable[[], PETSc.Mat],
        fixed: np.ndarray,
        *,
        dimension: int,
        factor: float = 1.0,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self.operator, self._mass, self.fixed = operator, mass, fixed
        self.dimension, self.factor, self.power = dimension, factor, Power(0)
        self.new_solver = partial(
            Solver,
            spd=True,
            dimension=dimension,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        #: That of L under the key None, and that of L + shifts[j] M under j.
        self.solvers: dict[int | None, Solver] = {}
        (self._rhs, self._rhs_values), (self._x, self._x_values) = (
            work_vector(operator),
            work_vector(operator),
        )
        self._term = self._x.duplicate()

    @property
    def mass(self) -> PETSc.Mat:
        return self._mass()

    def set_power(self, power: Power) -> None:
        """Take these fractions, and the present values of L and M."""
        self.power, kept = power, len(power.shifts) + (power.whole > 0)
        if power.whole and None not in self.solvers:
            self.solvers[None] = self.new_solver(self.operator, kept=kept)
        for j, shift in enumerate(power.shifts):
            if j not in self.solvers:
                self.solvers[j] = self.new_solver(self.operator.duplicate(copy=True), kept=kept)
            self.operator.copy(self.solvers[j].matrix, structure=_SAME)
            self.solvers[j].matrix.axpy(shift, self.mass, structure=_SAME)

    def apply(self, load: np.ndarray, factor: float) -> np.ndarray:
        """Return F times an array, with this factor in place of F's own. The result is reused."""
        rhs, x, solvers, power = self._rhs, self._x, self.solvers, self.power
        np.multiply(load, factor, out=self._rhs_values)
        if len(self.fixed):
            self._rhs_values[self.fixed] = 0
        for step in range(power.whole):
            solvers[None].solve(rhs, x)
            if step + 1 < power.whole or power.shifts:
                self.mass.mult(x, rhs)
        if power.shifts:
            x.scale(power.constant)
            for j, residue in enumerate(power.residues):
                solvers[j].solve(rhs, self._term)
                x.axpy(residue, self._term)
        return self._x_values

    def times(self, load: PETSc.Vec) -> PETSc.Vec:
        """Return F times a Vec, as a new one."""
        return self.vec(self.apply(load.array_r, self.factor))

    def vec(self, values: np.ndarray | float) -> PETSc.Vec:
        """Return a new Vec with these values."""
        vec = self.operator.createVecRight()
        vec.array_w[:] = values
        return vec

    def solve(self, rhs: PETSc.Vec, which: int | None = None) -> PETSc.Vec:
        """Return the solution with one of the `solvers`, as a new Vec."""
        rhs, solution = rhs.copy(), rhs.duplicate()
        rhs.array_w[self.fixed] = 0
        self.solvers[which].solve(rhs, solution)
        return solution

    def stages(self, rhs: PETSc.Vec) -> tuple[list[PETSc.Vec], list[PETSc.Vec]]:
        """Return the solution of each solve that `apply` makes: for the whole powers, and the fractions."""
        wholes = []
        for _ in range(self.power.whole):
            wholes.append(self.solve(rhs))
            rhs = self.mass * wholes[-1]
        return wholes, [self.solve(rhs, j) for j in range(len(self.power.shifts))]

    def expect(self, count: int) -> None:
        """Say that F will be applied this many times with the present values."""
        for key, solver in self.solvers.items():
            solver.expect(count * (self.power.whole if key is None else 1))

    @property
    def iterates(self) -> bool:
        """Whether the solves are iterative."""
        return any(solver.iterates for solver in self.solvers.values())

    @contextmanager
    def roughly(self, rtol: float) -> Iterator[None]:
        """Within this context, iterative solves stop early."""
        with ExitStack() as stack:
            for solver in self.solvers.values():
                stack.enter_context(solver.roughly(rtol))
            yield


class InversePower:
    """F⁻¹ for the present values, given a solver for M.

    The fractions are a product of factors (x + zero)/(x + shift), which are undone one by one. So this is
    the inverse of the approximation, and not of the exact power.
    """

    def __init__(self, F: MatrixPower, mass_solver: Solver) -> None:
        self._F, self._mass_solver, self._zeros, self._solvers = F, mass_solver, _zeros(F.power), []
        for zero in self._zeros:
            matrix = F.operator.copy()
            matrix.axpy(zero, F.mass, structure=_SAME)
            self._solvers.append(F.new_solver(matrix, kept=len(self._zeros)))

    def apply(self, x: PETSc.Vec, load: PETSc.Vec) -> None:
        """Put F⁻¹ x into ``load``. It overwrites x."""
        F, power, term = self._F, self._F.power, x.duplicate()
        for solver, shift, zero in zip(self._solvers, sorted(power.shifts), self._zeros):
            F.mass.mult(x, load)
            solver.solve(load, term)
            x.axpy(shift - zero, term)
        for step in range(power.whole or 1):
            if step:
                self._mass_solver.solve(load, x)
            F.operator.mult(x, load)
        if not power.whole:  # There is one zero less than there are shifts.
            F.mass.mult(x, term)
            load.axpy(max(power.shifts), term)
        load.scale(1 / (F.factor * (power.constant or sum(power.residues))))
        term.destroy()


def _zeros(power: Power) -> list[float]:
    """Return minus the zeros of the partial fractions. With positive residues, one follows each pole."""
    shifts, residues = np.array(power.shifts), np.array(power.residues)
    ends = np.sort(shifts)
    if power.constant and len(ends):
        ends = np.r_[ends, 2 * (ends[-1] + residues.sum() / power.constant)]

    def fractions(t: float) -> float:
        return power.constant + residues @ (1 / (shifts - t))

    return [
        brentq(fractions, low * (1 + 1e-14), high * (1 - 1e-14), xtol=1e-300, rtol=1e-15)
        for low, high in zip(ends, ends[1:])
    ]
