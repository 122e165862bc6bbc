"""A supernodal Cholesky factor, whose symbolic factorisation is reused for new values.

PETSc's own Cholesky has no dense kernels. MUMPS has them, but spends longer on the many small fronts of a
mesh than on the arithmetic, and gives no access to its factor.
"""

import ctypes
import hashlib
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from .blas import blas


class Structure(ctypes.Structure):
    """The symbolic factorisation under nested dissection, with blocks as ``blocks.h`` describes them.

    Making one is collective, since it compiles, but nothing here communicates.

    Parameters
    ----------
    starts, columns
        The whole pattern by rows, with fewer than 2³¹ entries. ValueError is raised if it is
        unsymmetric in a way that the factor cannot hold.
    pivots
        How many rows are eliminated: the first ones.

    Attributes
    ----------
    entries, operations
        The size of the factor, and the multiplications and additions that it takes.
    """

    rows: int | None
    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("size", "count")],
        *[(name, ctypes.c_void_p) for name in ("blocks", "order", "rows", "in_parent", "sources", "targets")],
    ]

    def __init__(self, starts: np.ndarray, columns: np.ndarray, pivots: int, comm: MPI.Comm) -> None:
        self._dissection = load_library(Path(__file__).with_name("dissection.c"), comm)
        self._library = load_library(Path(__file__).with_name("structure.c"), comm)
        self.size, self.pivots = len(starts) - 1, pivots
        self._pattern = [np.ascontiguousarray(each, np.int32) for each in (starts, columns)]
        self._dissect()
        self._counts = np.zeros((self.count, 2), np.int64)
        self._trace(self._counts)
        width, height = self._widths.astype(np.int64), self._counts[:, 0]
        self._blocks = np.zeros((self.count + 1, 8), np.int64)
        self._blocks[:-1, 0], self._blocks[:-1, 1] = width, height
        self._blocks[1:, 2:4] = self._counts.cumsum(axis=0)
        self._blocks[1:, 4] = np.cumsum(width * (width + 1) // 2 + width * height)
        (self.blocks,) = c_arguments(self._blocks)
        self._library.stack_updates.restype = ctypes.c_int64
        side = np.empty(self.count + 1, np.int32)
        #: The numbers that the updates take at most, and that the largest panel does.
        self.stack = self._library.stack_updates(ctypes.byref(self), *c_arguments(self._parents, side))
        self.panel = int(((width + 4) * (width + height + 8)).max())
        #: The side of the largest front, and where the update of the rows that are not eliminated starts.
        self.side, self.last_update = int((width + height).max()), int(self._blocks[-2, 5])
        self.entries = int(self._blocks[-1, 4])
        #: The memory that a `Cholesky` takes while it factorises.
        self.nbytes = 8 * (self.entries + self.stack + self.panel + 2 * self.size)
        self.operations = float((width * (width**2 / 3 + height * (width + height * 1.0))).sum())

    def _dissect(self) -> None:
        self.ordering = np.empty(self.size, np.int32)
        tree = np.empty((2, 2 * self.pivots + 2), np.int32)
        arguments = c_arguments(self.pivots, self.size, *self._pattern, self.ordering, *tree)
        self.count = self._dissection.order_by_dissection(*arguments)
        if not self.count:
            raise MemoryError("There is not enough memory to order the matrix.")
        self._widths, self._parents = tree[:, : self.count].copy()
        (self.order,) = c_arguments(self.ordering)

    def _trace(self, places: np.ndarray) -> None:
        place = np.empty_like(self.ordering)
        place[self.ordering] = np.arange(self.size, dtype=np.int32)
        block = np.arange(self.count + 1, dtype=np.int32).repeat(np.r_[self._widths, self.size - self.pivots])
        first, seen = self._widths.cumsum(dtype=np.int32) - self._widths, np.full(self.count, -1, np.int32)
        arguments = c_arguments(*self._pattern, place, block, self._parents, first, seen, places)
        if not self._library.trace_rows(ctypes.byref(self), *arguments):
            raise ValueError("The matrix's pattern is not symmetric.")

    def complete(self) -> tuple[np.ndarray, np.ndarray]:
        """Fill the index lists, which only computing a factor needs, and return ``rows`` and ``sources``."""
        if not self.rows:
            rows, entries = self._blocks[-1, 2:4]
            self._lists = [np.empty(length, np.int32) for length in (rows + 1, rows, entries, 2 * entries)]
            self.rows, self.in_parent, self.sources, self.targets = c_arguments(*self._lists)
            self._trace(self._blocks[:-1, 2:4].copy())
            del self._pattern
        return self._lists[0], self._lists[2]


_ANALYSED: WeakValueDictionary[bytes, Structure] = WeakValueDictionary()


def shared_structure(starts: np.ndarray, columns: np.ndarray) -> Structure:
    """Return the structure for all rows. A level's matrices mostly have one pattern, and share it."""
    digest = hashlib.sha1(starts.data, usedforsecurity=False)
    digest.update(columns.data)
    if (structure := _ANALYSED.get(digest.digest())) is None:
        structure = _ANALYSED[digest.digest()] = Structure(starts, columns, len(starts) - 1, MPI.COMM_SELF)
    return structure


class Cholesky:
    """The factor of matrices with one structure. Making one is collective, since it compiles."""

    def __init__(self, structure: Structure, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.structure = structure
        self._library = load_library(Path(__file__).with_suffix(".c"), comm, blas().defines)
        self._arrays: list[np.ndarray] = []

    def allocate(self) -> list[np.ndarray]:
        """Return the factor's panels, the matrix's diagonal, the stack of updates, and room for one panel."""
        structure, arrays = self.structure, self._arrays
        if not arrays:
            structure.complete()
            vectors = aligned(structure.size), aligned(2 * structure.side + 16)
            arrays += aligned(structure.entries), aligned(structure.size)
            pointers = c_arguments(*arrays, *vectors)
            self._solve = partial(self._library.solve, ctypes.byref(structure), *pointers)
        if len(arrays) == 2:
            arrays += aligned(structure.stack), aligned(structure.panel)
            pointers = c_arguments(blas().addresses, *arrays)
            self._arguments: tuple[object, ...] = ctypes.byref(structure), *pointers
        return arrays

    def release_work(self) -> None:
        """Free what only a factorisation needs, until the next."""
        self._arrays, self._arguments = self._arrays[:2], ()

    def factorise(self, values: np.ndarray | ctypes.c_void_p) -> bool:
        """Factorise the matrix with these entries, and return whether it is positive definite."""
        self.allocate()
        return bool(self._library.factorise(*self._arguments, *c_arguments(values)))

    def solve(self, b: np.ndarray, x: np.ndarray) -> bool:
        """Write A⁻¹b to x, and return whether it is finite and A is not numerically singular.

        Both arrays must be contiguous.
        """
        return bool(self._solve(ctypes.c_void_p(b.ctypes.data), ctypes.c_void_p(x.ctypes.data)))


def aligned(length: int) -> np.ndarray:
    """Zeros aligned to a cache line, with padding for a SIMD vector that reaches past the end."""
    room = np.zeros(length + 24)
    return room[-room.ctypes.data % 64 // 8 :]
