"""One independent component of a field, given its data: y = H u + errors with the covariance R.

The prior's covariance is C, and that of the data is S = H C Hᵀ + R.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
from firedrake import ConvergenceError
from scipy import linalg
from scipy.sparse import csr_array, diags_array, vstack
from scipy.sparse.linalg import aslinearoperator

from ..._backend.numbering import csr_matrix, csr_rows
from ...linear.krylov import conjugate_gradients
from ...linear.solver import Solver
from ...linear.vectors import work_vector
from ..prior import Prior
from ..scaling import Factor
from .dense import CrossCovariance, DataCovariance
from .probe import ObservationOperator

#: A field is corrected again while it misses exact data by more than this many standard deviations.
CLOSE = 1e-9
#: For many data, the variance and the likelihood need their cells to have at most this many nodes.
MOST_NODES = 8192
#: Where the data leave less than this share of the variance, the prior's is computed exactly.
DEEP = 0.02
RTOL, MOST_ITERATIONS = 1e-10, 5000


class DenseConditioning:
    """Conditioning through a dense S, for one version of the prior. Every call is collective.

    The covariance is ``scale`` times that of ``columns``. If a sample ``draws_errors``, it is the one that
    `IterativeConditioning` gives.
    """

    def __init__(
        self,
        prior: Prior,
        H: ObservationOperator,
        errors: np.ndarray,
        columns: CrossCovariance,
        scale: float,
        subgrid: np.ndarray | None = None,
        draws_errors: bool = False,
    ) -> None:
        self._prior, self._columns, self._scale = prior, columns, scale
        self.H, self.errors, self._subgrid, self._draws_errors = H, errors, subgrid, draws_errors
        #: The rows that the field must meet.
        self.exact = np.flatnonzero((errors == 0) & (subgrid is None))
        self.dense = DataCovariance(self.signal, errors, prior.comm, subgrid)
        self.solve, self.misfit = self.dense.solve, self.dense.misfit
        self.log_determinant = self.dense.log_determinant

    @property
    def signal(self) -> np.ndarray:
        """H C Hᵀ."""
        return self._scale * self._columns.matrix

    def weigh(self, readings: np.ndarray) -> np.ndarray:
        """Return R⁻¹ times a vector."""
        return readings / self.errors**2 if self._subgrid is None else linalg.lu_solve(self._noise, readings)

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        return linalg.lu_factor(np.diag(self.errors**2) + self._subgrid)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return C Hᵀ times a vector."""
        return self._columns.times(self._scale * weights)

    def gain(self, readings: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return G times a vector, where (1 − C Hᵀ G H) takes a prior sample to one of the posterior."""
        if self._draws_errors:
            return self.solve(readings)
        return readings @ self.dense.gain if transposed else self.dense.gain @ readings

    def enforce_exact(self, field: np.ndarray, target: np.ndarray | float) -> np.ndarray:
        """Refine ``field`` in place until it meets the exact data, and return the residual at each datum."""
        misses, before = np.zeros(len(self.errors)), np.inf
        while len(self.exact):
            misses[self.exact] = (target - self.H.read(field))[self.exact]
            worst = self._prior.comm.bcast(abs((misses - self.dense.unmet(misses)) / self.dense.scales).max())
            if not CLOSE < worst < before / 2:
                break
            field += self.times(self.solve(misses))
            before = worst
        return misses

    def reduction(self) -> np.ndarray:
        """Return the diagonal of C Hᵀ S⁻¹ H C."""
        total = np.zeros(self._prior.size)
        for column in self.dense.root.T:
            total += self.times(column) ** 2
        return total


class IterativeConditioning:
    """Conditioning on many noisy data, with no dense matrix. A sample kriges the data plus random errors.

    Conjugate gradients apply the field's own C, so the result is exact for any field. The preconditioner is
    the S⁻¹ of a nearby field whose precision Q is sparse: R⁻¹ − R⁻¹ H (Q + Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹. If the
    response has no such Q, it is R⁻¹.
    """

    def __init__(self, prior: Prior, H: ObservationOperator, errors: np.ndarray, factor: Factor) -> None:
        self._prior, self.H, self.errors, self._factor = prior, H, errors, factor
        prior.response.expect(H.count)
        weights, comm = 1 / errors / math.sqrt(len(errors)), prior.comm
        Q = prior.response.sparse_inverse(comm.bcast(float(weights @ H.read(self.times(weights)))))
        self._solver = None
        if Q is None:
            return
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

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        prior, weighted = self._prior, residual / self.errors**2
        if self._solver is None:
            return weighted
        self._rhs_values[:] = prior.without_fixed(prior.extend(self._factor * self.H.spread(weighted)))
        self._solver.solve(self._rhs, self._x)
        return weighted - self.H.read(self._factor * prior.restrict(self._x_values)) / self.errors**2

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return S⁻¹ times a vector."""
        solution = conjugate_gradients(
            lambda x: self.H.read(self.times(x)) + self.errors**2 * x,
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

    def with_errors(self, errors: np.ndarray) -> Self:
        """Return the conditioning on the same points with other errors."""
        return type(self)(self._prior, self.H, errors, self._factor)

    def misfit(self, residual: np.ndarray) -> float:
        return float(residual @ self.solve(residual))

    def weigh(self, readings: np.ndarray) -> np.ndarray:
        return readings / self.errors**2

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self._prior.covary_scaled(self.H.spread(weights), self._factor)

    def gain(self, readings: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.solve(readings)

    def enforce_exact(self, field: np.ndarray, target: np.ndarray | float) -> np.ndarray:
        return np.zeros(len(self.errors))

    def log_determinant(self) -> float:
        few, of_errors = self._compressed, float(np.log(2 * np.pi * self.errors**2).sum())
        return few.log_determinant() + of_errors - few.H.count * np.log(2 * np.pi)

    def reduction(self) -> np.ndarray:
        return self._compressed.reduction()

    @cached_property
    def _compressed(self) -> DenseConditioning:
        """Data of unit error with the same Hᵀ R⁻¹ H, and no more of them than the nodes that H reads."""
        comm, rows = self._prior.comm, self.H.transposed
        own = np.flatnonzero(np.diff(rows.indptr))
        count, start = comm.allreduce(len(own)), comm.scan(len(own)) - len(own)
        if min(count, self.H.count) > MOST_NODES:
            raise NotImplementedError(
                f"variance() and log_likelihood() need at most {MOST_NODES:,} observations, or as many "
                f"nodes in their cells, and these are {self.H.count:,} with {count:,}. Use a coarser "
                "mesh or some of the data for them, or estimate the variance from samples."
            )
        transposed = rows.multiply(1 / self.errors).tocsr()
        if count < self.H.count:
            sizes = (len(own), None), (None, rows.shape[1])
            weighted = csr_matrix(transposed[own].sorted_indices(), sizes, comm)
            product = csr_rows(weighted.matMult(weighted.copy().transpose()))
            values, vectors = linalg.eigh(vstack(comm.allgather(product)).toarray(), driver="evd")
            root = comm.bcast(vectors * np.sqrt(values.clip(min=0)))
            placing = csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (rows.shape[0], len(own)))
            transposed = aslinearoperator(placing) @ aslinearoperator(root[start : start + len(own)])
        H = ObservationOperator(transposed, comm)
        columns = CrossCovariance(self._prior, H, self._factor)
        return DenseConditioning(self._prior, H, np.ones(H.count), columns, 1.0)


Conditioning = DenseConditioning | IterativeConditioning


def variance_given(given: Conditioning, prior: Prior, factor: Factor) -> np.ndarray:
    """Return the posterior variance at the nodes."""
    whole, reduction = factor**2 * prior.unit_variance(), given.reduction()
    # The prior's variance has a small error, which matters where the data remove nearly all of it.
    # So at the worst of those nodes it is computed exactly, by one solve each.
    share = np.divide(whole - reduction, whole, out=np.ones_like(whole), where=whole > 0)
    most = 2 * min(given.H.count, MOST_NODES) + 1000
    own = np.argsort(share)[:most]
    own = own[share[own] < DEEP]
    shares, numbers = map(np.concatenate, zip(*prior.comm.allgather((share[own], prior.start + own))))
    own, exact = prior.solve_for_variances(numbers[np.argsort(shares)[:most]])
    whole[own] = np.broadcast_to(factor, whole.shape)[own] ** 2 * exact
    return np.maximum(whole - reduction, 0)
