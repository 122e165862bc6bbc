"""The solution of several bilinear forms in turn, as a linear map of the noise.

With the matrices A₁ to Aₙ of the forms, and the mass matrix M between the spaces of each two, it is
F = Aₙ⁻¹ M ⋯ M A₁⁻¹.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc

from ...gaussian.parameters import Dependencies
from ...gaussian.response import Derivatives, Load, Response, fixed_loads, mass_matrix
from ...linear.krylov import Map
from ...linear.powers.diagonal import Nodes, node_variances
from ...linear.powers.power import MatrixPower
from ...linear.powers.rational import Power
from ...linear.solver import Solver
from ...linear.spectrum import lower_bound, upper_bound
from ...linear.vectors import Product
from .derivative import FormDerivatives
from .step import Step

#: Up to this many dofs, a solve for each is quicker than setting up a selected inversion.
FEW_DOFS = 200
#: The sparse inverse is of no use beyond this condition number.
WORST_CONDITION = 1e13


class FormResponse(Response):
    """Solves the ``steps`` in turn. The first has the load as its right-hand side."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps, self.space, self.solves = steps, steps[-1].space, len(steps)
        self.load, self.fixed = Load.of(steps[0].space), steps[-1].fixed
        terminals = (each for step in steps for each in step.terminals)
        self.dependencies = Dependencies("a Function in the form", terminals, self.space.comm)
        #: The matrix M between each step and the next.
        self.masses = [Product(mass_matrix(b.space, a.space)) for a, b in pairwise(steps)]

    def apply(self, load: np.ndarray) -> np.ndarray:
        x = self.steps[0].solve(load)
        for mass, step in zip(self.masses, self.steps[1:]):
            x = step.solve(mass(x))
        return x

    def transpose(self, dual: np.ndarray) -> np.ndarray:
        x = self.steps[-1].solve(dual, transposed=True)
        for mass, step in zip(self.masses[::-1], self.steps[-2::-1]):
            x = step.solve(mass.transposed(x), transposed=True)
        return x

    def refresh(self, approximation: float | None = None) -> bool:
        for step in self.steps:
            step.check_boundary_values()
        return self.dependencies.refresh(self._assemble)

    def _assemble(self) -> None:
        for step in dict.fromkeys(self.steps):
            step.assemble()

    def expect(self, count: int) -> None:
        for step in self.steps:
            step.solver.solver().expect(2 * count)

    def diagonal(self, restriction: PETSc.Mat | None, *, precise: bool) -> np.ndarray | None:
        """Use selected inversion if all steps have one matrix, which is symmetric and positive definite."""
        step, count = self.steps[0], len(self.steps)
        if set(self.steps) != {step} or self.space.dim() <= FEW_DOFS:
            return None
        (load,) = fixed_loads(self.space, 1)
        load = step.solve(load)  # This also shows whether the matrix is definite.
        if not step.solver.is_definite:
            return None
        dimension = self.space.mesh().topological_dimension
        F = MatrixPower(step.solver.matrix, self.load.covariance, step.fixed, dimension=dimension)
        F.solvers[None] = step.solver.solver()
        F.set_power(Power(count))
        start = F.vec(load)
        for _ in range(20):  # A random start has little weight on the lowest mode.
            start.scale(1 / start.norm(PETSc.NormType.INFINITY))
            start = F.solve(F.mass * start)
        start.scale(1 / start.norm(PETSc.NormType.INFINITY))
        if not (bottom := lower_bound(F.mass, F.solve, start, count, floor=0)):
            return None

        def top() -> float:
            return upper_bound(F.operator, F.mass, F.vec(fixed_loads(self.space, 1)[0]))

        return node_variances(Nodes(F, restriction), bottom, top, None, precise=precise)

    def inverse(self) -> Map | None:
        if not self._is_square:
            return None
        mass = self.load.covariance().copy()
        mass.zeroRowsColumns((mass.getOwnershipRange()[0] + self.fixed).astype(PETSc.IntType))
        dimension = self.space.mesh().topological_dimension
        solver, (x, load) = Solver(mass, spd=True, dimension=dimension, kept=2, rtol=1e-14), mass.createVecs()
        matrices = [step.solver.matrix for step in self.steps]
        products = [A.mult for A in matrices[::-1]] + [A.multTranspose for A in matrices]

        def apply(values: np.ndarray) -> np.ndarray:
            x.array_w[:] = values
            for k, multiply in enumerate(products):
                if k:
                    solver.solve(load, x)
                multiply(x, load)
            return load.array_r.copy()

        return apply

    @cached_property
    def _is_square(self) -> bool:
        """Whether all steps have the same unknowns, so that F has an inverse."""
        same = all(step.space == self.space and np.array_equal(step.fixed, self.fixed) for step in self.steps)
        return all(self.space.comm.allgather(same))

    def sparse_inverse(self, signal: float) -> PETSc.Mat | None:
        """Return the exact inverse with M lumped, unless rounding would spoil it."""
        if not self._is_square:
            return None
        mass = self.load.covariance()
        weights = mass.getDiagonal()
        weights.scale(max(mass.getRowSum().sum() / weights.sum(), 1))
        weights.reciprocal()
        root = self.steps[-1].solver.matrix.copy()
        for step in self.steps[-2::-1]:
            root.diagonalScale(L=weights)
            root = step.solver.matrix.matMult(root).copy()
        scaled = root.copy()
        scaled.diagonalScale(L=weights)
        Q = root.transposeMatMult(scaled).copy()
        top = Q.getDiagonal() * weights
        top.array_w[self.fixed] = 0
        return Q if top.max()[1] * self._largest_variance() < WORST_CONDITION else None

    def _largest_variance(self) -> float:
        """Estimate the largest eigenvalue of C M, by the power method."""
        comm, (load,), value = self.space.comm, fixed_loads(self.space, 1), 1.0
        for _ in range(4):
            x = self.apply(self.load.covary(self.transpose(load)))
            energy, load = comm.allreduce(x @ load), self.load.covary(x)
            value = (square := comm.allreduce(x @ load)) / energy
            load /= math.sqrt(square)
        return value

    def derivatives(self, *, conditioned: bool) -> Derivatives:
        return FormDerivatives(self.steps, self.masses, self.load)
