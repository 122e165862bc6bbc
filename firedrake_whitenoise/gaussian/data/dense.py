"""Conditioning through the dense covariance of the data, S = H C Hᵀ + R."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import linalg

from ...collective import require
from ...linear.krylov import Map
from ...linear.memory import free_memory
from ..combination import AnyPrior
from .probe import ObservationOperator

#: C Hᵀ is stored if it has at most COLUMNS_PER_SOLVE columns for each solve that a sample takes, and needs
#: at most MOST_BYTES on a rank.
COLUMNS_PER_SOLVE, MOST_BYTES = 150, 2.5e8
#: The square of an error below this many standard deviations keeps under six digits in S. If there is one,
#: it is reconciled with all errors up to ten times that.
TINY = 1e-5


def require_room(count: int, comm: MPI.Comm) -> None:
    """Raise on every rank unless the dense matrices for this many data fit."""
    needed = 6 * 8 * count**2
    message = (
        f"Conditioning on {count:,} observations at once needs {needed / 1e9:.3g} GB on each rank. "
        "Give every one an error above 0, and above 1e-7 of the field's std. Then no dense matrix "
        "is needed."
    )
    require(comm, needed < free_memory(), MemoryError(message))


class CrossCovariance:
    """H C Hᵀ for the C that ``covary`` applies, and C Hᵀ if that is cheaper to keep. Collective."""

    def __init__(self, prior: AnyPrior, H: ObservationOperator, covary: Map) -> None:
        self._covary, self._H, count = covary, H, H.count
        require_room(count, prior.comm)
        prior.expect(count)
        size = 8 * count * prior.space.dim() / prior.comm.size
        keep = count <= COLUMNS_PER_SOLVE * prior.solves and size <= MOST_BYTES
        self._kept = np.empty((count, prior.size)) if keep else None
        matrix, unit = np.empty((count, count)), np.zeros(count)
        for row in range(count):
            unit[row - 1], unit[row] = 0, 1
            column = covary(H.spread(unit))
            matrix[row] = H.read(column)
            if self._kept is not None:
                self._kept[row] = column
        self.matrix = (matrix + matrix.T) / 2

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return C Hᵀ times ``weights``."""
        if self._kept is None:
            return self._covary(self._H.spread(weights))
        return weights @ self._kept


class _Repeats:
    """The data with tiny errors that follow from one another, such as two at one point.

    The orthonormal columns of Z are the combinations of them in which the field cancels. So Zᵀy measures
    errors alone, and P = 1 − R Z (Zᵀ R Z)⁻¹ Zᵀ removes from the data what is then known of those. For a
    repeated point it gives the weighted mean. That needs no sum of R with the field's far larger covariance.
    The ``signal`` and the ``errors`` are scaled as in `DataCovariance`.
    """

    def __init__(self, signal: np.ndarray, errors: np.ndarray, comm: MPI.Comm) -> None:
        rows, exact = comm.bcast((np.flatnonzero(errors < 10 * TINY), np.flatnonzero(errors == 0)))
        self._rows, self._errors, self.count, self.log_determinant = rows, errors, 0, 0.0
        if not comm.bcast(((0 < errors) & (errors < TINY)).any()):
            return
        values, vectors = linalg.eigh(signal[np.ix_(rows, rows)], driver="evd")
        nullity = comm.bcast(_nullity(values))
        # Combinations of exact data alone are left for DataCovariance to find.
        among_exact = _nullity(np.linalg.eigvalsh(signal[np.ix_(exact, exact)])) if nullity else 0
        self.count = count = comm.bcast(max(nullity - among_exact, 0))
        if count:
            Z = vectors[:, :nullity]
            left, sizes, right = linalg.svd(
                errors[rows, None] * Z, full_matrices=False, lapack_driver="gesvd"
            )
            self._Z, self._left, self._sizes = Z @ right[:count].T, left[:, :count], sizes[:count]
            self.log_determinant = 2 * float(np.log(self._sizes).sum())

    def whitened(self, data: np.ndarray) -> np.ndarray:
        """Return (Zᵀ R Z)^(−1/2) Zᵀ times a vector."""
        return data[self._rows] @ self._Z / self._sizes if self.count else np.empty(0)

    def reconciled(self, data: np.ndarray) -> np.ndarray:
        """Return P times a vector."""
        result = data.copy()
        result[self._rows] -= self._errors[self._rows] * (self._left @ self.whitened(data))
        return result

    def error_covariance(self) -> np.ndarray:
        """Return P R Pᵀ, the covariance of the errors that remain."""
        R = np.diag(self._errors**2)
        if self.count:
            known = self._errors[self._rows, None] * self._left
            R[np.ix_(self._rows, self._rows)] -= known @ known.T
        return R

    def projector(self) -> np.ndarray | float:
        """Return Z Zᵀ. Adding it to S makes that regular, and changes nothing for reconciled data."""
        if not self.count:
            return 0.0
        result = np.zeros((len(self._errors),) * 2)
        result[np.ix_(self._rows, self._rows)] = self._Z @ self._Z.T
        return result


def _nullity(eigenvalues: np.ndarray) -> int:
    """Count the eigenvalues of a scaled covariance that are mere rounding."""
    return int((eigenvalues <= 16 * np.finfo(float).eps * eigenvalues.max(initial=1)).sum())


def _square_root(R: np.ndarray) -> np.ndarray:
    """Return the symmetric root. Rows that are coupled to no other keep their digits, however small."""
    root, coupled = np.diag(np.sqrt(abs(R.diagonal()))), np.flatnonzero(np.count_nonzero(R, axis=1) > 1)
    values, vectors = np.linalg.eigh(R[np.ix_(coupled, coupled)])
    root[np.ix_(coupled, coupled)] = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    return root


class DataCovariance:
    """S by its eigenvectors, after scaling its diagonal to 1. Every rank computes the same.

    R has the squares of ``errors`` on its diagonal, plus the ``subgrid`` covariance if there is one.
    Exact data that the mesh cannot tell apart make S singular. It is then inverted on its range.
    Tiny errors would be lost in the sum, so such data are first reconciled, as `_Repeats` explains.
    Data of different ``components`` may have different units.

    Attributes
    ----------
    scales : numpy.ndarray
        The standard deviation of each datum.
    root : numpy.ndarray
        A matrix with ``root @ root.T`` = S⁻¹, for readings of a field.
    """

    def __init__(
        self,
        prior_covariance: np.ndarray,
        errors: np.ndarray,
        components: np.ndarray,
        comm: MPI.Comm,
        subgrid: np.ndarray | None = None,
    ) -> None:
        S = prior_covariance.copy() if subgrid is None else prior_covariance + subgrid
        largest = np.zeros(components.max() + 1)
        np.maximum.at(largest, components, S.diagonal())
        typical = np.sqrt(largest[components])
        # A point on a Dirichlet wall has a variance of mere rounding, which scaling must not magnify.
        self.scales = np.maximum(np.sqrt(abs(S.diagonal() + errors**2)), 1e-3 * typical)
        self.scales[self.scales == 0] = 1
        S /= np.outer(self.scales, self.scales)
        self._errors, self._repeats = errors / self.scales, _Repeats(S, errors / self.scales, comm)
        #: R after scaling, unless it is diagonal.
        self._R: np.ndarray | None = None
        if subgrid is None and not self._repeats.count:
            S[np.diag_indices_from(S)] += self._errors**2
        else:
            R = self._repeats.error_covariance()
            S += R + self._repeats.projector()
            self._R = R if subgrid is None else R + subgrid / np.outer(self.scales, self.scales)
        values, vectors = linalg.eigh(S, driver="evd", overwrite_a=True)
        nullity = comm.bcast(_nullity(values))
        self._null, self._range, self._values = vectors[:, :nullity], vectors[:, nullity:], values[nullity:]
        self.root = self._range / np.sqrt(self._values) / self.scales[:, None]

    @property
    def is_regular(self) -> bool:
        """Whether no datum follows from the others."""
        return not self._null.size and not self._repeats.count

    def _reconciled(self, residual: np.ndarray) -> np.ndarray:
        if not self._repeats.count:
            return residual
        return self.scales * self._repeats.reconciled(residual / self.scales)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return S⁻¹ times a vector, less any part that Hᵀ takes to zero."""
        return self.root @ (self._reconciled(residual) @ self.root)

    def misfit(self, residual: np.ndarray) -> float:
        """Return rᵀ S⁻¹ r."""
        whitened = np.r_[
            self._reconciled(residual) @ self.root, self._repeats.whitened(residual / self.scales)
        ]
        return float(whitened @ whitened)

    def unmet(self, residual: np.ndarray) -> np.ndarray:
        """Return the part of a residual that no field on the mesh can remove."""
        return self.scales * (self._null @ (self._reconciled(residual) / self.scales @ self._null))

    def log_determinant(self) -> float:
        """Return log det(2π S), with S restricted to its range."""
        product = np.linalg.slogdet((self._null.T / self.scales**2) @ self._null)[1]
        product += self._repeats.log_determinant
        return float(np.log(2 * np.pi * self._values).sum() + 2 * np.log(self.scales).sum() + product)

    @cached_property
    def gain(self) -> np.ndarray:
        """G = S^(−1/2) (S^(1/2) + R^(1/2))⁻¹, with which (1 − C Hᵀ G H) u has the posterior's covariance.

        Symmetric roots change little from one mesh to the next, which keeps the levels of MLMC coupled.
        """
        if self._R is None and not self._errors.any():
            return self.root @ self.root.T
        total = (self._range * np.sqrt(self._values)) @ self._range.T + self._null @ self._null.T
        if self._R is None:
            total[np.diag_indices_from(total)] += self._errors
        else:
            total += _square_root(self._R)
        return self.root @ linalg.cho_solve(linalg.cho_factor(total), self._range).T / self.scales

    def gain_change(self, change: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return the derivative of G along a change of S, times a vector.

        After scaling, G is the inverse of S + R^(1/2) S^(1/2).
        """
        U, roots, S = self._eigenvectors()
        scales = self.scales
        growth = change.diagonal() / (2 * scales**2)  # The relative change of the scales.
        scaled = change / scales / scales[:, None] - np.add.outer(growth, growth) * S
        of_root = U @ (U.T @ scaled @ U / np.add.outer(roots, roots)) @ U.T
        of_inverse = scaled + self._errors[:, None] * (of_root - growth[:, None] * (U * roots) @ U.T)
        weights = self.gain @ readings
        return -growth * weights - self.gain @ (
            growth * readings + scales * (of_inverse @ (scales * weights))
        )

    def gain_gradient(self, dual: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return the matrix Z for which ``dual @ gain_change(change, readings)`` is the sum of Z * change."""
        (U, roots, S), scales = self._eigenvectors(), self.scales
        weights, pulled = self.gain @ readings, dual @ self.gain
        x, y = scales * pulled, scales * weights
        P = np.outer(x, y) + U @ (np.outer(self._errors * x @ U, y @ U) / np.add.outer(roots, roots)) @ U.T
        of_growth = ((P + P.T) * S).sum(axis=1) + self._errors * x * ((U * roots) @ (y @ U))
        return np.diag((of_growth - dual * weights - pulled * readings) / (2 * scales**2)) - P / np.outer(
            scales, scales
        )

    def _eigenvectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return those of the scaled S, the roots of its eigenvalues, and S. Raise if G has no derivative."""
        S = (self._range * self._values) @ self._range.T
        if self._null.size or self._R is not None or not np.allclose(S.diagonal(), 1):
            raise NotImplementedError(
                "The adjoint cannot differentiate a sample with respect to length or std if some exact "
                "or nearly exact observations follow from the others. Leave those out, or give them errors."
            )
        return self._range, np.sqrt(self._values), S
