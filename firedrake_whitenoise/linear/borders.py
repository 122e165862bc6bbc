"""The order in which a matrix whose rows are spread over the ranks is eliminated.

Each rank eliminates the rows that touch no higher rank. The ranks then merge in pairs, like the top of a
nested dissection, and each merger eliminates the rows that no rank outside it touches. So only the
borders between the parts are ever sent.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array

from ..collective import require
from .cholesky import Structure


class Merger(NamedTuple):
    """The union of this rank's border and a partner's, with the rows to eliminate first."""

    partner: int
    own: np.ndarray  #: Where each row of this rank's border lies in the union.
    other: np.ndarray
    pivots: int
    size: int


class Borders:
    """One rank's part in the elimination of symmetric matrices with one pattern. Making one is collective.

    The rank's own matrix has its inner rows, then its other rows, and then the rows of lower ranks that those
    touch. ValueError is raised on all ranks if the pattern is not symmetric between them.

    Parameters
    ----------
    owned
        How many rows this rank has.
    rows, columns
        Its entries, with the rows counted from its first, and with global columns.

    Attributes
    ----------
    lower
        Marks the entries in the lower triangle. They alone are read.
    structure
        The factor of the rank's own matrix, which eliminates the inner rows.
    entries
        For each entry of that matrix, its number among the ``lower`` ones.
    place
        Each owned row's number in that matrix.
    mergers, leader
        The mergers that this rank does, in turn, and the rank to which it hands what is left, if any.
    """

    def __init__(self, owned: int, rows: np.ndarray, columns: np.ndarray, comm: MPI.Comm) -> None:
        bounds = np.r_[0, np.cumsum(comm.allgather(owned))]
        start = bounds[comm.rank]
        columns = columns.astype(np.int64) - start
        self.lower = columns <= rows
        highest, beyond = np.full(owned, comm.rank), columns >= owned
        np.maximum.at(highest, rows[beyond], np.searchsorted(bounds, start + columns[beyond], "right") - 1)

        rows, columns, inner = rows[self.lower], columns[self.lower], highest == comm.rank
        is_foreign = columns < 0
        foreign, which = np.unique(columns[is_foreign], return_inverse=True)
        self.place = (np.where(inner, inner.cumsum(), inner.sum() + (~inner).cumsum()) - 1).astype(np.int32)
        columns[is_foreign] = owned + which
        numbers = np.r_[self.place, owned + np.arange(len(foreign), dtype=np.int32)]
        rows, columns = numbers[rows], numbers[columns]
        entries, mirrored = np.arange(len(rows), dtype=np.int32), rows != columns
        places = np.r_[rows, columns[mirrored]], np.r_[columns, rows[mirrored]]
        pattern: csr_array = coo_array(
            (np.r_[entries, entries[mirrored]], places), (len(numbers),) * 2
        ).tocsr()
        self.entries = pattern.data
        self.structure = Structure(pattern.indptr, pattern.indices, int(inner.sum()), comm)

        border = start + np.r_[np.flatnonzero(~inner), foreign]
        self._plan_mergers(border, np.r_[highest[~inner], np.full(len(foreign), comm.size)], comm)

    def _plan_mergers(self, border: np.ndarray, highest: np.ndarray, comm: MPI.Comm) -> None:
        """``highest`` is the highest rank that touches each row, which only the row's owner knows."""
        self.mergers: list[Merger] = []
        self.leader, step = None, 1
        while step < comm.size and self.leader is None:
            if comm.rank % (2 * step):
                self.leader = comm.rank - step
                comm.send((border, highest), self.leader)
            elif comm.rank + step < comm.size:
                other, its_highest = comm.recv(source=comm.rank + step)
                union, place = np.unique(np.r_[border, other], return_inverse=True)
                reach = np.full(len(union), comm.size)
                np.minimum.at(reach, place, np.r_[highest, its_highest])
                stays = reach >= min(comm.rank + 2 * step, comm.size)
                places = np.argsort(np.argsort(stays, kind="stable"))[place].astype(np.int32)
                own, its = np.split(places, [len(border)])
                self.mergers.append(Merger(comm.rank + step, own, its, int((~stays).sum()), len(union)))
                border, highest = union[stays], reach[stays]
            step *= 2
        require(comm, comm.rank or not len(border), ValueError("The matrix's pattern is not symmetric."))
