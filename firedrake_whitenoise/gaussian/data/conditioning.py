"""One independent component of a field, given its data: y = H u + errors with the covariance R.

The prior's covariance is C, and that of the data is S = H C Hᵀ + R.
"""

from functools import cached_property, partial
from typing import Self

import numpy as np
from firedrake import ConvergenceError
from scipy import linalg
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import aslinearoperator

from ..._backend.numbering import csr_matrix, csr_rows
from ...collective import LargeMessages
from ...linear.krylov import conjugate_gradients
from ..combination import AnyPrior
from .dense import CrossCovariance, DataCovariance
from .preconditioners import preconditioner
from .probe import ObservationOperator
from .signal import Columns

#: A field is corrected again while it misses exact data by more than this many standard deviations.
CLOSE = 1e-9
#: For many data, the variance and the likelihood need their cells to have at most this many nodes.
MOST_NODES = 8192
#: Where the data leave less than this share of the variance, the prior's is computed exactly.
DEEP = 0.02
RTOL, MOST_ITERATIONS = 1e-10, 5000


class DenseConditioning:
    """Conditioning through a dense S, for one version of the prior. Every call is collective.

    If a sample ``draws_errors``, it is the one that `IterativeConditioning` gives.
    """

    def __init__(
        self,
        prior: AnyPrior,
        H: ObservationOperator,
        errors: np.ndarray,
        columns: Columns,
        subgrid: np.ndarray | None = None,
        draws_errors: bool = False,
    ) -> None:
        self._prior, self._columns = prior, columns
        self.H, self.errors, self._subgrid, self._draws_errors = H, errors, subgrid, draws_errors
        #: The rows that the field must meet.
        self.exact = np.flatnonzero((errors == 0) & (subgrid is None))
        self.dense = DataCovariance(self.signal, errors, H.components, prior.comm, subgrid)
        self.solve, self.misfit = self.dense.solve, self.dense.misfit
        self.log_determinant = self.dense.log_determinant

    @property
    def signal(self) -> np.ndarray:
        """H C Hᵀ."""
        return self._columns.matrix

    def weigh(self, readings: np.ndarray) -> np.ndarray:
        """Return R⁻¹ times a vector."""
        return readings / self.errors**2 if self._subgrid is None else linalg.lu_solve(self._noise, readings)

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        return linalg.lu_factor(np.diag(self.errors**2) + self._subgrid)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return C Hᵀ times a vector."""
        return self._columns.times(weights)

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

    Conjugate gradients apply the field's own C, so the result is exact for any field.
    """

    def __init__(self, prior: AnyPrior, copy: int, H: ObservationOperator, errors: np.ndarray) -> None:
        self._prior, self._copy, self.H, self.errors = prior, copy, H, errors
        self._covary = partial(prior.covary, copy)
        prior.expect(H.count)
        self._precondition = preconditioner(prior, copy, H, errors)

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
        return type(self)(self._prior, self._copy, self.H, errors)

    def misfit(self, residual: np.ndarray) -> float:
        return float(residual @ self.solve(residual))

    def weigh(self, readings: np.ndarray) -> np.ndarray:
        return readings / self.errors**2

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self._covary(self.H.spread(weights))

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
            whole = vstack(LargeMessages(comm).allgather(product)).toarray()
            scales = np.sqrt(whole.diagonal())[:, None]  # The components may have different units.
            values, vectors = linalg.eigh(whole / scales / scales.T, driver="evd")
            root = comm.bcast(scales * vectors * np.sqrt(values.clip(min=0)))
            placing = csr_array((np.ones(len(own)), (own, np.arange(len(own)))), (rows.shape[0], len(own)))
            transposed = aslinearoperator(placing) @ aslinearoperator(root[start : start + len(own)])
        H = ObservationOperator(transposed, comm)
        columns = CrossCovariance(self._prior, H, self._covary)
        return DenseConditioning(self._prior, H, np.ones(H.count), columns)


Conditioning = DenseConditioning | IterativeConditioning


def variance_given(given: Conditioning, prior: AnyPrior, copy: int) -> np.ndarray:
    """Return the posterior variance at the nodes."""
    whole, reduction = prior.variance(copy), given.reduction()
    # The prior's variance has a small error, which matters where the data remove nearly all of it.
    # So at the worst of those nodes it is computed exactly, by one solve each.
    share = np.divide(whole - reduction, whole, out=np.ones_like(whole), where=whole > 0)
    most = 2 * min(given.H.count, MOST_NODES) + 1000
    own = np.argsort(share)[:most]
    own = own[share[own] < DEEP]
    shares, numbers = map(np.concatenate, zip(*prior.comm.allgather((share[own], prior.start + own))))
    own, exact = prior.exact_variances(copy, numbers[np.argsort(shares)[:most]])
    whole[own] = exact
    return np.maximum(whole - reduction, 0)
