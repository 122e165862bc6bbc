"""A supernodal Cholesky factor, whose analysis is kept for new values.

PETSc's own Cholesky has no dense kernels. MUMPS has them, but spends longer on the many small fronts of a
mesh than on the arithmetic, and gives no access to its factor.
"""

from __future__ import annotations

import ctypes
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from .blas import blas
from .structure import Structure


def factor_bytes(structure: Structure) -> int:
    """The memory that a `Cholesky` takes while it factorises."""
    return 8 * (structure.entries + structure.stack + structure.panel + 2 * structure.size)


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
            vectors = _aligned(structure.size), _aligned(2 * structure.side + 16)
            arrays += _aligned(structure.entries), _aligned(structure.size)
            self._solve = partial(
                self._library.solve, ctypes.byref(structure), *c_arguments(*arrays, *vectors)
            )
        if len(arrays) == 2:
            arrays += _aligned(structure.stack), _aligned(structure.panel)
            pointers = c_arguments(blas().addresses, *arrays)
            self._arguments: tuple[Any, ...] = ctypes.byref(structure), *pointers
        return arrays

    def release_work(self) -> None:
        """Free what only a factorisation needs, until the next."""
        self._arrays, self._arguments = self._arrays[:2], ()

    def factorise(self, values: np.ndarray | ctypes.c_void_p) -> bool:
        """Factorise the matrix with these entries, and return whether it is positive definite."""
        self.allocate()
        return bool(self._library.factorise(*self._arguments, *c_arguments(values)))

    def solve(self, b: np.ndarray, x: np.ndarray) -> bool:
        """Write A⁻¹b to x, and return whether it is finite and A is not singular but for rounding.

        Both arrays must be contiguous.
        """
        return bool(self._solve(ctypes.c_void_p(b.ctypes.data), ctypes.c_void_p(x.ctypes.data)))


def _aligned(length: int) -> np.ndarray:
    """Zeros that start a cache line, with room for a vector to spill over the end."""
    room = np.zeros(length + 24)
    return room[-room.ctypes.data % 64 // 8 :]
