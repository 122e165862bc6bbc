"""Selected inversion of a matrix whose rows are spread over the ranks.

Each rank eliminates the rows that touch no higher rank. The ranks then merge in pairs, like the top of a
nested dissection, and each merger eliminates the rows that no rank outside it touches. So only the
borders between the parts are ever sent.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse import csr_array

from ...collective import require
from ..memory import free_memory
from .fronts import Fronts


class NoRoom(MemoryError):
    """A factor does not fit. All ranks raise it."""


class _Merger(NamedTuple):
    """The union of this rank's border and a partner's, with the rows to eliminate first."""

    partner: int
    own: tuple[np.ndarray, ...]  # Where each border lies in the union, as from np.ix_.
    other: tuple[np.ndarray, ...]
    pivots: int
    size: int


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
        self._comm = pkl5.Intracomm(comm)  # A border's matrix may be larger than a plain message.
        owned, bounds = pattern.shape[0], np.r_[0, np.cumsum(comm.allgather(pattern.shape[0]))]
        start = bounds[comm.rank]
        rows = np.arange(owned).repeat(np.diff(pattern.indptr))
        columns = pattern.indices.astype(np.int64) - start
        #: Marks the entries in the lower triangle. They alone are read and returned.
        self.lower = columns <= rows
        highest = np.full(owned, comm.rank)
        beyond = columns >= owned
        np.maximum.at(highest, rows[beyond], np.searchsorted(bounds, start + columns[beyond], "right") - 1)

        rows, columns, inner = rows[self.lower], columns[self.lower], highest == comm.rank
        foreign, which = np.unique(columns[columns < 0], return_inverse=True)
        place = np.argsort(np.argsort(~inner, kind="stable"))
        columns[columns >= 0], columns[columns < 0] = place[columns[columns >= 0]], owned + which
        self._fronts = Fronts(place[rows], columns, int(inner.sum()), owned + len(foreign), comm)
        border = start + np.r_[np.flatnonzero(~inner), foreign]
        self._plan_mergers(border, np.r_[highest[~inner], np.full(len(foreign), comm.size)])
        self._allocate(spare + 32 * (len(border) ** 2 + sum(merger.size**2 for merger in self._mergers)))

    def _plan_mergers(self, border: np.ndarray, highest: np.ndarray) -> None:
        """``highest`` is the highest rank that touches each row, which only the row's owner knows."""
        comm, step = self._comm, 1
        self._mergers: list[_Merger] = []
        self._leader = None
        while step < comm.size and self._leader is None:
            if comm.rank % (2 * step):
                self._leader = comm.rank - step
                comm.send((border, highest), self._leader)
            elif comm.rank + step < comm.size:
                other, its_highest = comm.recv(source=comm.rank + step)
                union, place = np.unique(np.r_[border, other], return_inverse=True)
                reach = np.full(len(union), comm.size)
                np.minimum.at(reach, place, np.r_[highest, its_highest])
                stays = reach >= min(comm.rank + 2 * step, comm.size)
                own, its = np.split(np.argsort(np.argsort(stays, kind="stable"))[place], [len(border)])
                merger = np.ix_(own, own), np.ix_(its, its), int((~stays).sum()), len(union)
                self._mergers.append(_Merger(comm.rank + step, *merger))
                border, highest = union[stays], reach[stays]
            step *= 2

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
        for merger, (P, Y) in zip(self._mergers[::-1], factors[::-1]):
            across = -inverse @ Y
            whole = np.block([[P - Y.T @ across, across.T], [across, inverse]])
            comm.send(whole[merger.other], merger.partner)
            inverse = whole[merger.own]
        return self._fronts.invert(inverse)


def _eliminate(front: np.ndarray, pivots: int) -> tuple[np.ndarray, np.ndarray]:
    """Return F11⁻¹ and F21 F11⁻¹. A failure gives NaN, as other ranks wait for the result."""
    block, right = front[:pivots, :pivots], np.hstack([np.eye(pivots), front[:pivots, pivots:]])
    try:
        solved = cho_solve(cho_factor(block, check_finite=False), right, check_finite=False)
    except LinAlgError:
        solved = np.full_like(right, np.nan)
    return solved[:, :pivots], solved[:, pivots:].T
