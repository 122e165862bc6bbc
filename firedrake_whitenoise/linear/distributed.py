"""The supernodal Cholesky factor of a matrix whose rows are spread over the ranks. None holds them all."""

import ctypes
import hashlib
import math
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from .._backend.numbering import parallel_csr_view
from ..collective import on_all_ranks
from .blas import blas
from .borders import Borders, Merger
from .cholesky import Cholesky, aligned

#: PETSc's own tags on its communicator count down from the largest.
TAG = 17


class DistributedStructure:
    """The symbolic factorisation of a Mat of the type mpiaij. Making one is collective.

    Attributes
    ----------
    entries, operations, nbytes
        As for `Structure`, but as if every rank had as much to do, and to wait for, as the worst.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        comm, (first, stop) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        own, others, ghosts = parallel_csr_view(matrix)
        numbers = np.arange(stop - first, dtype=np.int32)
        rows = np.concatenate([numbers.repeat(np.diff(starts)) for starts, *_ in (own, others)])
        columns = np.r_[first + own[1], ghosts[others[1]]]
        self.borders = borders = Borders(stop - first, rows, columns, comm)
        self.own = structure = borders.structure
        self._sources: np.ndarray | None = np.flatnonzero(borders.lower).astype(np.int32)[borders.entries]
        #: The owned row for each of the factor's, and where the diagonal entries of the border's rows are.
        self.rows = np.argsort(borders.place).astype(np.int32)[structure.ordering[: stop - first]]
        diagonal, is_diagonal = np.zeros(stop - first, np.int64), columns == first + rows
        diagonal[rows[is_diagonal]] = np.flatnonzero(is_diagonal)
        self.border_diagonal = diagonal[self.rows[structure.pivots :]]
        del borders.lower, borders.entries, borders.place

        # Mergers of one generation work side by side, and each generation waits for the one before.
        shapes = np.zeros((comm.size.bit_length() + 1, 2))
        for merger in borders.mergers:
            shapes[(merger.partner - comm.rank).bit_length()] = merger.pivots, merger.size - merger.pivots
        width, height = shapes.T
        entries, operations = width * (width / 2 + height), width * (width**2 / 3 + height * (width + height))
        entries[0], operations[0] = structure.entries, structure.operations
        nbytes = structure.nbytes + 8 * (entries[1:].sum() + 3 * ((width + height) ** 2).sum() + len(rows))
        worst = np.r_[entries, operations, nbytes]
        comm.Allreduce(MPI.IN_PLACE, worst, op=MPI.MAX)
        self.entries, self.operations = (comm.size * each.sum() for each in np.split(worst[:-1], 2))
        self.nbytes = comm.size * worst[-1]

    def complete(self) -> None:
        """Fill the index lists, so that they read the values of the Mat's two blocks, one after the other."""
        if self._sources is not None:
            sources = self.own.complete()[1]
            sources[:], self._sources = self._sources[sources], None


_ANALYSED: WeakValueDictionary[bytes, DistributedStructure] = WeakValueDictionary()


def shared_distributed_structure(matrix: PETSc.Mat) -> DistributedStructure:
    """Return the structure of a Mat. A level's matrices mostly have one pattern, and share it. Collective."""
    comm, digest = matrix.comm.tompi4py(), hashlib.sha1(usedforsecurity=False)
    own, others, ghosts = parallel_csr_view(matrix)
    for array in *own[:2], *others[:2], ghosts:
        digest.update(array.data)
    key = hashlib.sha1(b"".join([b"%d" % comm.rank, *comm.allgather(digest.digest())]), usedforsecurity=False)
    structure = _ANALYSED.get(key.digest())
    if not on_all_ranks(comm, structure is not None) or structure is None:
        structure = _ANALYSED[key.digest()] = DistributedStructure(matrix)
    return structure


class _Front:
    """A merger's panel, and room for its part of a vector."""

    def __init__(self, merger: Merger, library: ctypes.CDLL) -> None:
        self.merger, self._library = merger, library
        self.width, self.height = merger.pivots, merger.size - merger.pivots
        self._panel = aligned(self.width * (self.width + 1) // 2 + self.width * self.height)
        self.values, self.received = aligned(merger.size), np.empty(len(merger.other))
        arguments = c_arguments(self.width, self.height, self._panel, self.values, aligned(merger.size))
        self.forward = partial(library.merger_forward, *arguments[:-1])
        self.backward = partial(library.merger_backward, *arguments)
        self.work: list[np.ndarray] = []

    def factorise(self, own: np.ndarray, comm: MPI.Comm) -> tuple[bool, np.ndarray]:
        """Merge this rank's update with the partner's. Return whether it is definite, and the new update."""
        merger = self.merger
        lengths = _square(len(merger.other)), (self.width + 4) * (merger.size + 8), _square(self.height)
        other, panel, update = self.work = self.work or list(map(aligned, lengths))
        comm.Recv(other[: lengths[0]], merger.partner, TAG)
        updates = len(merger.own), merger.own, own, len(merger.other), merger.other, other
        arguments = c_arguments(
            blas().addresses, self.width, self.height, *updates, panel, update, self._panel
        )
        return bool(self._library.merge(*arguments)), update[: lengths[2]]


class DistributedCholesky:
    """The factor of one Mat's present values. All its methods are collective."""

    def __init__(self, structure: DistributedStructure, matrix: PETSc.Mat) -> None:
        self._structure, self._matrix, self._comm = structure, matrix, matrix.comm.tompi4py()
        self._own, self._leader = Cholesky(structure.own, self._comm), structure.borders.leader
        self._library = load_library(Path(__file__).with_suffix(".c"), self._comm, blas().defines)
        self._fronts: list[_Front] | None = None
        self._values, self._sums = np.empty(0), np.zeros(2)

    def _prepare(self, panels: np.ndarray, diagonal: np.ndarray) -> list[_Front]:
        own, rows = self._structure.own, self._structure.rows
        y, self._diagonal = aligned(own.size), diagonal[: len(rows)]
        self._border = y[own.pivots : own.size]
        shared = ctypes.byref(own), *c_arguments(panels, len(rows), rows, y, aligned(2 * own.side + 16))
        self._forward = partial(self._library.own_forward, *shared)
        self._backward = partial(
            self._library.own_backward, *shared, *c_arguments(own.pivots, diagonal, self._sums)
        )
        return [_Front(merger, self._library) for merger in self._structure.borders.mergers]

    def factorise(self) -> bool:
        """Factorise the present values, and return whether they are positive definite."""
        structure, (first, second, _) = self._structure, parallel_csr_view(self._matrix)
        structure.complete()
        panels, diagonal, stack, _ = self._own.allocate()
        self._fronts = self._prepare(panels, diagonal) if self._fronts is None else self._fronts
        if not len(self._values):
            self._values = np.empty(len(first[2]) + len(second[2]))
        is_definite = self._own.factorise(np.concatenate([first[2], second[2]], out=self._values))
        self._diagonal[structure.own.pivots :] = self._values[structure.border_diagonal]
        # After a failure the updates mean nothing, but the other ranks are waiting for them.
        update = stack[structure.own.last_update :][: _square(len(self._border))]
        for front in self._fronts:
            has_worked, update = front.factorise(update, self._comm)
            is_definite &= has_worked
        if self._leader is not None:
            self._comm.Send(update, self._leader, TAG)
        return on_all_ranks(self._comm, is_definite)

    def release_work(self) -> None:
        """Free what only a factorisation needs, until the next."""
        self._own.release_work()
        self._values = np.empty(0)
        for front in self._fronts or ():
            front.work = []

    @np.errstate(all="ignore")
    def solve(self, b: np.ndarray, x: np.ndarray) -> bool:
        """As `Cholesky.solve`, for this rank's rows."""
        comm, fronts, pointers = (
            self._comm,
            self._fronts or [],
            [ctypes.c_void_p(v.ctypes.data) for v in (b, x)],
        )
        self._forward(pointers[0])
        borders = [self._border]
        for front in fronts:
            comm.Recv(front.received, front.merger.partner, TAG)
            front.values[:] = 0
            front.values[front.merger.own] = borders[-1]
            front.values[front.merger.other] += front.received
            front.forward()
            borders.append(front.values[front.width : front.merger.size])
        if self._leader is not None:
            comm.Send(borders[-1], self._leader, TAG)
            comm.Recv(borders[-1], self._leader, TAG)
        for front, border in zip(fronts[::-1], borders[-2::-1], strict=True):
            front.backward()
            comm.Send(front.values[front.merger.other], front.merger.partner, TAG)
            border[:] = front.values[front.merger.own]
        self._backward(*pointers)
        comm.Allreduce(MPI.IN_PLACE, self._sums)
        energy, size = self._sums.tolist()
        if not 1e-200 < size < 1e200:  # In extreme units the products underflow or overflow.
            scaled = x / comm.allreduce(max(abs(x).max(initial=0), np.finfo(float).tiny), op=MPI.MAX)
            rows = self._structure.rows
            energy, size = comm.allreduce(np.array([scaled @ b, (scaled[rows] * self._diagonal) @ x[rows]]))
        return bool(energy >= 1e-14 * size and size < math.inf)


def _square(side: int) -> int:
    """Return the length of an update, as ``blocks.h`` pads it."""
    return (-(-side // 8) * 8) ** 2
