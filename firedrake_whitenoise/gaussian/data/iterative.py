"""Solves with S = H C Hᵀ + R for many noisy data, with no dense matrix.

Conjugate gradients apply the field's own C, so the result is exact for any field. The preconditioner is
the S⁻¹ of a nearby field whose precision Q is sparse: R⁻¹ − R⁻¹ H (Q + Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹.
"""

from __future__ import annotations

import math

import numpy as np
from firedrake import ConvergenceError
from scipy.sparse import csr_array, diags_array

from ..._backend.numbering import csr_matrix
from ...linear.krylov import conjugate_gradients
from ...linear.solver import Solver
from ...linear.vectors import work_vector
from ..prior import Prior
from ..scaling import Factor
from .probe import ObservationOperator

RTOL, MOST_ITERATIONS = 1e-10, 5000


class DataSolver:
    """The solver for a copy with this ``factor``. Every call is collective."""

    def __init__(self, prior: Prior, H: ObservationOperator, factor: Factor, errors: np.ndarray) -> None:
        self._prior, self._H, self._factor, self._variances = prior, H, factor, errors**2
        prior.response.expect(H.count)
        weights, comm = 1 / errors / math.sqrt(len(errors)), prior.comm
        Q = prior.response.sparse_inverse(comm.bcast(float(weights @ self._covary(weights))))
        assert Q is not None
        (self._rhs, self._rhs_values), (self._x, self._x_values) = work_vector(Q), work_vector(Q)
        rows = diags_array(np.broadcast_to(factor, prior.size)) @ H.transposed @ diags_array(1 / errors)
        rows = csr_array(rows).sorted_indices()
        T = csr_matrix(rows, ((prior.size, None), (None, H.count)), comm)
        if prior.restriction is not None:
            T = prior.restriction.transposeMatMult(T)
        self._rhs_values[:] = prior.without_fixed(1.0)
        T.diagonalScale(L=self._rhs)
        Q.axpy(1, T.matMult(T.copy().transpose()))
        # Q has a wide stencil, so its factor fills in as that of a matrix in 3D does.
        self._solver = Solver(Q, spd=True, dimension=3, kept=1, solver_parameters={"pc_type": "cholesky"})

    def _covary(self, weights: np.ndarray) -> np.ndarray:
        return self._H.read(self._prior.covary_scaled(self._H.spread(weights), self._factor))

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        prior, weighted = self._prior, residual / self._variances
        self._rhs_values[:] = prior.without_fixed(prior.extend(self._factor * self._H.spread(weighted)))
        self._solver.solve(self._rhs, self._x)
        return weighted - self._H.read(self._factor * prior.restrict(self._x_values)) / self._variances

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
