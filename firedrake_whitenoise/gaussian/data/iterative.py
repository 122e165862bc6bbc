"""Solves with S = H C Hᵀ + R for many noisy data, with no dense matrix.

Conjugate gradients apply the field's own C, so the result is exact for any ν. The preconditioner is
the S⁻¹ of a nearby field whose precision Q is sparse: R⁻¹ − R⁻¹ H (Q + Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from scipy.sparse import csr_array, diags_array

from ..._backend.numbering import csr_matrix
from ...linear.krylov import conjugate_gradients
from ...linear.solver import Solver
from ...spde.matern.response import work_vector
from ..prior import Prior
from .probe import Probe

#: Q is a power of the SPDE's operator, but no higher than this, and with at most this condition number.
HIGHEST_POWER, WORST_CONDITION = 4, 1e13
RTOL, MOST_ITERATIONS = 1e-10, 5000


class Iterative:
    """The solver for a component with this ``factor``. Every call is collective."""

    def __init__(self, prior: Prior, probe: Probe, factor: Any, errors: np.ndarray) -> None:
        self._prior, self._probe, self._factor, self._variances = prior, probe, factor, errors**2
        spde, comm = prior.spde, prior.comm
        (self._rhs, self._rhs_values), (self._x, self._x_values) = (work_vector(spde.space) for _ in range(2))
        spde.expect_many(probe.count)
        order, lumped = spde.nu + spde.dim / 2, spde.mass.getDiagonal()
        top = max(2 * (spde.operator.getDiagonal() / lumped).max()[1], 2)
        lumped.scale(max((spde.mass.getRowSum().sum() / lumped.sum()), 1))
        power = max(min(round(order), HIGHEST_POWER, int(math.log(WORST_CONDITION, top))), 1)

        # Q is scaled so that its spectrum meets the field's where that falls below the data's errors.
        weights = 1 / errors / math.sqrt(len(errors))
        signal = comm.bcast(float(weights @ self._covary(weights)))
        crossing = min(max(signal, 1) ** (1 / order), top)
        Q, step = spde.operator.copy(), spde.operator.copy()
        lumped.reciprocal()
        step.diagonalScale(L=lumped)
        for _ in range(power - 1):
            Q = Q.matMult(step).copy()
        Q.scale(crossing ** (order - power) / spde.eta**2)

        rows = diags_array(np.broadcast_to(factor, prior.nodes)) @ probe.transposed @ diags_array(1 / errors)
        rows = csr_array(rows).sorted_indices()
        T = csr_matrix(rows, ((prior.nodes, None), (None, probe.count)), comm)
        if prior.restriction is not None:
            T = prior.restriction.transposeMatMult(T)
        self._rhs_values[:], self._rhs_values[spde.fixed] = 1, 0
        T.diagonalScale(L=self._rhs)
        Q.axpy(1, T.matMult(T.copy().transpose()))
        # Q has a wide stencil, so its factor fills in as that of a matrix in 3D does.
        self._solver = Solver(Q, spd=True, dimension=3, kept=1, solver_parameters={"pc_type": "cholesky"})

    def _covary(self, weights: np.ndarray) -> np.ndarray:
        return self._probe.read(self._prior.covary(self._probe.spread(weights), self._factor))

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        prior, weighted = self._prior, residual / self._variances
        self._rhs_values[:] = prior.spread(self._factor * self._probe.spread(weighted))
        self._rhs_values[prior.spde.fixed] = 0
        self._solver.solve(self._rhs, self._x)
        return (
            weighted - self._probe.read(self._factor * prior.read(self._x, self._x_values)) / self._variances
        )

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return S⁻¹ times a vector."""
        solution = conjugate_gradients(
            lambda x: self._covary(x) + self._variances * x,
            self._precondition,
            residual,
            lambda x, y: self._prior.comm.bcast(float(x @ y)),
            RTOL,
            MOST_ITERATIONS,
        )
        if solution is None:
            raise ConvergenceError(
                f"Conditioning on {len(residual):,} observations did not converge: their errors are too "
                "small beside the field's std. Give larger errors, or average neighbouring observations."
            )
        return solution
