"""A supernodal LU factor with delayed pivots, whose symbolic factorisation is reused for new values."""

import ctypes
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from .blas import blas
from .cholesky import Structure, aligned

#: Delayed pivots may make the factor and its work arrays this many times as large as planned, plus `SPARE`
#: numbers. Room that is never written takes no memory.
ROOM, SPARE = 3, 100_000

#: The pieces in which large fronts are multiplied. One fits in the second cache.
PIECE_WIDTH, PIECE_DEPTH = 384, 96


class _Factor(ctypes.Structure):
    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("size", "count")],
        *[(name, ctypes.c_void_p) for name in ("blocks", "order", "rows")],
        ("unused", ctypes.c_void_p * 3),
        *[(name, ctypes.c_void_p) for name in ("mirrored", "X", "Y", "pivots", "even", "odd")],
        *[
            (name, ctypes.c_void_p)
            for name in ("front", "transposed", "packed", "sizes", "names", "places", "final")
        ],
        *[(name, ctypes.c_int64) for name in ("panel_room", "row_room", "stack_room", "front_room", "sides")],
        ("smallest", ctypes.c_double),
    ]


class LU:
    """The factor of matrices with one symmetric pattern, on one rank. It is LDLᵀ if the values are symmetric.

    It takes its pivots from the diagonal, so it may be inaccurate: check each solution.

    Parameters
    ----------
    mirrors
        For each entry of the matrix, the place of that entry of its transpose.
    values, sizes
        The arrays that will hold the matrix's entries, and the expected sizes of its pivots.
    """

    def __init__(
        self, structure: Structure, mirrors: np.ndarray, values: np.ndarray, sizes: np.ndarray
    ) -> None:
        pieces = {"PIECE_WIDTH": PIECE_WIDTH, "PIECE_DEPTH": PIECE_DEPTH}
        library = load_library(Path(__file__).with_suffix(".c"), MPI.COMM_SELF, blas().defines | pieces)
        below, sources = structure.complete()
        size, planned = structure.size, (structure.entries, len(below), 2 * structure.stack, structure.panel)
        rooms = panels, rows, stack, front = [ROOM * each + SPARE for each in planned]
        self._arrays = [
            np.zeros((structure.count + 1, 8), np.int64),
            *(np.empty(length, np.int32) for length in (size, rows)),
            mirrors[sources],
            *map(
                aligned,
                (panels, panels, size, stack, stack, front, front, (PIECE_WIDTH + 24) * PIECE_DEPTH, size),
            ),
            *(np.empty(length, np.int32) for length in (size, 2 * size, size)),
        ]
        pointers = c_arguments(*self._arrays)
        self._factor = _Factor(size, structure.count, *pointers[:3], (None,) * 3, *pointers[3:], *rooms)
        factor = ctypes.byref(self._factor)
        arguments = c_arguments(sizes, values)
        self._factorise = partial(library.factorise, ctypes.byref(structure), factor, *arguments)
        self._solve = partial(library.solve, factor, *c_arguments(aligned(size), aligned(2 * size + 16)))

    def factorise(self, *, symmetric: bool) -> bool:
        """Factorise the present values, and return whether pivots were found on the diagonal."""
        self._factor.sides = 1 if symmetric else 2
        return bool(self._factorise())

    @property
    def smallest_pivot(self) -> float:
        """The smallest ratio of a pivot to its expected size."""
        return float(self._factor.smallest)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        """Write A⁻¹b to x. Both arrays must be contiguous."""
        self._solve(ctypes.c_void_p(b.ctypes.data), ctypes.c_void_p(x.ctypes.data))
