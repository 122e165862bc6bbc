"""Selected inversion of a matrix whose rows are spread over the ranks, in the order of `Borders`."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csr_array

from ...collective import LargeMessages, require
from ..borders import Borders
from ..memory import free_memory
from .fronts import Fronts


class NoRoom(MemoryError):
    """A factor does not fit. All ranks raise it."""


class SelectedInverse:
    """Inverts symmetric positive definite matrices within one pattern. Every call is collective.

    Parameters
    ----------
    pattern
        This rank's rows, with global columns.
    spare
        The bytes that the caller needs besides. `NoRoom` is raised unless there is room for both.
    """

    def __init__(self, pattern: csr_array, comm: MPI.Intracomm, spare: int = 0) -> None:
        self._comm = LargeMessages(comm)  # A border's matrix may be larger than a plain message.
        rows = np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
        borders = Borders(pattern.shape[0], rows, pattern.indices, self._comm)
        #: Marks the entries in the lower triangle. They alone are read and returned.
        self.lower = borders.lower
        self._fronts, self._leader = Fronts(borders, comm), borders.leader
        self._mergers = [
            (partner, np.ix_(own, own), np.ix_(other, other), pivots, size)
            for partner, own, other, pivots, size in borders.mergers
        ]
        sides = [borders.structure.size - borders.structure.pivots, *(each.size for each in borders.mergers)]
        self._allocate(spare + 32 * sum(side**2 for side in sides))

    def _allocate(self, spare: int) -> None:
        comm, needed, free = self._comm, self._fronts.nbytes + spare, free_memory()
        fits = needed <= free
        if fits:
            try:
                self._fronts.allocate()
            except MemoryError:
                fits = False
        _, needed, free = comm.allreduce((not fits, needed, free), op=MPI.MAX)
        message = f"its sparse factor needs {needed / 1e9:.3g} GB on a rank that has {free / 1e9:.3g} GB free"
        require(comm, fits, NoRoom(message))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the inverse's `lower` entries, given the matrix's. Some are NaN if it is not definite."""
        comm, schur, factors = self._comm, self._fronts.eliminate(values), []
        for partner, own, other, pivots, size in self._mergers:
            front = np.zeros((size, size))
            front[own] = schur
            front[other] += comm.recv(source=partner)
            P, Y = _eliminate(front, pivots)
            schur = front[pivots:, pivots:] - Y @ front[:pivots, pivots:]
            factors.append((P, Y))
        inverse = schur  # On the first rank it has no rows left.
        if self._leader is not None:
            comm.send(schur, self._leader)
            inverse = comm.recv(source=self._leader)
        for (partner, own, other, *_), (P, Y) in zip(self._mergers[::-1], factors[::-1]):
            across = -inverse @ Y
            whole = np.block([[P - Y.T @ across, across.T], [across, inverse]])
            comm.send(whole[other], partner)
            inverse = whole[own]
        return self._fronts.invert(inverse)


def _eliminate(front: np.ndarray, pivots: int) -> tuple[np.ndarray, np.ndarray]:
    """Return F11⁻¹ and F21 F11⁻¹. A failure gives NaN, as other ranks wait for the result."""
    block, right = front[:pivots, :pivots], np.hstack([np.eye(pivots), front[:pivots, pivots:]])
    try:
        solved = cho_solve(cho_factor(block, check_finite=False), right, check_finite=False)
    except LinAlgError:
        solved = np.full_like(right, np.nan)
    return solved[:, :pivots], solved[:, pivots:].T
