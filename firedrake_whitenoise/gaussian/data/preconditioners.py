"""Approximate inverses of the data's covariance S = H C Hᵀ + R, for very many data."""

import math

import numpy as np
from firedrake.petsc import PETSc
from scipy import linalg
from scipy.sparse import csr_array, diags_array

from ..._backend.numbering import csr_matrix
from ...linear.krylov import Map
from ...linear.solver import Solver
from ...linear.vectors import work_vector
from ..combination import AnyPrior
from ..prior import Prior
from .probe import ObservationOperator

#: Nyström's approximation has at most this rank, and this many entries.
RANK, MOST_ENTRIES = 400, 2e7


def preconditioner(prior: AnyPrior, copy: int, H: ObservationOperator, errors: np.ndarray) -> Map:
    """Return an approximation of S⁻¹ for a copy. Making it and applying it are collective."""

    def signal(weights: np.ndarray) -> np.ndarray:
        return H.read(prior.covary(copy, H.spread(weights)))

    if isinstance(prior, Prior):
        weights = 1 / errors / math.sqrt(len(errors))
        Q = prior.response.sparse_inverse(prior.comm.bcast(float(weights @ signal(weights))))
        if Q is not None:
            return _by_sparse_precision(prior, copy, H, errors, Q)
    return _by_low_rank(signal, errors)


def _by_sparse_precision(
    prior: Prior, copy: int, H: ObservationOperator, errors: np.ndarray, Q: PETSc.Mat
) -> Map:
    """Return S⁻¹ for a nearby field whose precision is Q: R⁻¹ − R⁻¹ H (Q + Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹."""
    (rhs, rhs_values), (x, x_values), factor = work_vector(Q), work_vector(Q), prior.scaling.factors[copy]
    rows = diags_array(np.broadcast_to(factor, prior.size)) @ H.transposed @ diags_array(1 / errors)
    T = csr_matrix(csr_array(rows).sorted_indices(), ((prior.size, None), (None, H.count)), prior.comm)
    if prior.restriction is not None:
        T = prior.restriction.transposeMatMult(T)
    rhs_values[:] = prior.without_fixed(1.0)
    T.diagonalScale(L=rhs)
    Q.axpy(1, T.matMult(T.copy().transpose()))
    # Q has a wide stencil, so its factor fills in as that of a matrix in 3D does.
    solver = Solver(Q, spd=True, dimension=3, kept=1, solver_parameters={"pc_type": "cholesky"})

    def apply(residual: np.ndarray) -> np.ndarray:
        weighted = residual / errors**2
        rhs_values[:] = prior.without_fixed(prior.extend(factor * H.spread(weighted)))
        solver.solve(rhs, x)
        return weighted - H.read(factor * prior.restrict(x_values)) / errors**2

    return apply


def _by_low_rank(signal: Map, errors: np.ndarray) -> Map:
    """Return Nyström's preconditioner (Frangella, Tropp and Udell, 2023), which suits any covariance.

    It finds the largest eigenvalues of R^(−1/2) S R^(−1/2) from its products with random vectors, and brings
    them down to the least of those found.
    """
    count = len(errors)
    rank = max(min(RANK, count, int(MOST_ENTRIES / count)), 1)
    trials = np.linalg.qr(np.random.default_rng(0).normal(size=(count, rank)))[0]
    images = trials + np.transpose([signal(trial / errors) / errors for trial in trials.T])
    values, vectors = linalg.eigh(trials.T @ images)
    values = np.maximum(values, 1e-14 * values[-1])
    basis, roots, _ = linalg.svd(images @ (vectors / np.sqrt(values)), full_matrices=False)
    changes = np.minimum(max(roots[-1], 1) / roots, 1) ** 2 - 1

    def apply(residual: np.ndarray) -> np.ndarray:
        scaled = residual / errors
        return (scaled + basis @ (changes * (scaled @ basis))) / errors

    return apply
