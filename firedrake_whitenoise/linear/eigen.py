"""The largest eigenvalues of an operator on arrays that are spread over the ranks.

This is the block Lanczos method with thick restarts. A block as wide as the number of eigenvalues wanted
finds every repeated one, which the single vector of ARPACK does not guarantee. SciPy's solvers also take no
inner product over ranks.
"""

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from scipy import linalg

from .krylov import Map

#: A residual may be RTOL of its own eigenvalue, plus ROUNDING of the largest and what C lacks in symmetry.
RTOL, ROUNDING, MOST_ITERATIONS = 1e-9, 1e-13, 5000
#: Eigenvalues that differ by less than this fraction count as one that is repeated.
REPEATED = 1e-7


def block_size(count: int, dimension: int) -> int:
    """Return how many starting vectors to give for ``count`` eigenvalues, in a space of this dimension."""
    return min(count + max(count // 4, 4), dimension)


def largest_eigenpairs(
    apply: Map, mass: Map, start: np.ndarray, count: int, comm: MPI.Comm
) -> tuple[np.ndarray, np.ndarray, float]:
    """Solve C M x = λ x for a symmetric semidefinite C, which ``apply`` applies. Collective.

    Returns the ``count`` largest λ, falling, the M-orthonormal x as rows, and the error that rounding and
    inexact solves may leave in any λ. The rows of ``start`` also settle the signs of the x, and their basis
    for a repeated λ, so that neither depends on rounding.
    """
    block, space = len(start), _InnerProduct(mass, comm)
    most = max(4 * block, 60)
    (V, images), projection, size = np.empty((2, most, start.shape[1])), np.zeros((most, most)), 0
    new, scale, asymmetry = start, 0.0, 0.0
    for _ in range(MOST_ITERATIONS):
        new = space.orthonormal(new, V[:size])
        added, size = slice(size, size + len(new)), size + len(new)
        V[added] = new
        for row in range(added.start, size):
            images[row] = apply(mass(V[row]))
        # The residuals are squared, so C is scaled to a norm near 1.
        scale = scale or comm.allreduce(abs(space.inner(new, images[added])).max(), op=MPI.MAX) or 1.0
        images[added] /= scale
        projection[:size, added] = space.inner(V[:size], images[added])
        asymmetry = max(asymmetry, abs(projection[added, added] - projection[added, added].T).max())
        values, vectors = linalg.eigh(projection[:size, :size], lower=False)
        values, vectors = comm.bcast((values[::-1], np.ascontiguousarray(vectors.T[::-1])))
        # The part of a residual within the basis comes from inexact solves, and no iteration would remove it.
        new = vectors[:block] @ images[:size]
        for _ in range(2):
            new = space.outside(new, V[:size])
        sizes = space.norms(new)
        floor = ROUNDING * abs(values).max() + asymmetry
        is_open = sizes > RTOL * abs(values[:block]) + floor
        groups = np.cumsum(np.r_[0, -np.diff(values) > REPEATED * abs(values[1:]) + ROUNDING * values[0]])
        wanted = min(int(np.sum(groups <= groups[count - 1])), block)
        if not is_open[:wanted].any():
            modes = vectors[:wanted] @ V[:size]
            for group in range(groups[count - 1] + 1):
                rows = np.flatnonzero(groups[:wanted] == group)
                Q, R = np.linalg.qr(space.inner(modes[rows], start[: len(rows)]))
                modes[rows] = comm.bcast((Q * np.where(R.diagonal() < 0, -1, 1)).T) @ modes[rows]
            return values[:count].clip(min=0) * scale, modes[:count], floor * scale
        new = new[is_open] / sizes[is_open, None]
        if size + len(new) > most:
            kept = most // 2
            V[:kept], images[:kept] = vectors[:kept] @ V[:size], vectors[:kept] @ images[:size]
            projection[:kept, :kept], size = np.diag(values[:kept]), kept
    raise ConvergenceError(
        f"The {count} largest eigenvalues did not converge in {MOST_ITERATIONS} iterations, as they lie too "
        "close to the next ones. Ask for more of them."
    )


class _InnerProduct:
    """The inner product xᵀ M y on the rows of arrays. Every rank gets the same bits."""

    def __init__(self, mass: Map, comm: MPI.Comm) -> None:
        self._mass, self._comm = mass, comm

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._mass(row).copy() for row in rows]).reshape(rows.shape)

    def _sum(self, parts: np.ndarray) -> np.ndarray:
        return self._comm.bcast(self._comm.reduce(parts))

    def inner(self, these: np.ndarray, those: np.ndarray) -> np.ndarray:
        return self._sum(these @ self._weighted(those).T)

    def norms(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(abs(self._sum((rows * self._weighted(rows)).sum(axis=1))))

    def outside(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the rows without their parts along an orthonormal basis."""
        return rows - self.inner(basis, rows).T @ basis

    def orthonormal(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of what the rows add to ``basis``. The second pass mends rounding."""
        for _ in range(2):
            rows = self.outside(rows, basis)
            values, vectors = self._comm.bcast(linalg.eigh(self.inner(rows, rows)))
            kept = values > 1e-14 * values[-1]
            rows = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
        return rows
