"""Pieces: the parts of space that lie in one cell of each mesh.

Each mesh, with its basis, is a *side*. Side 0 leads: its cells are the ones that are cut into pieces.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..cells.basis import Basis
from ..cells.geometry import chunks
from .exchange import Ghosts


class Layout:
    """How a piece's factor, with ``width`` columns, is stored: see ``layout.h``."""

    def __init__(self, bases: Sequence[Basis], width: int) -> None:
        first, *others = sizes = [basis.size for basis in bases]
        self.width = width
        #: Where each side's numbers start, and after them how many a piece has.
        self.offsets = np.cumsum([0, first * (first + 1) // 2, *(width * size for size in others)])
        self.defines = dict(SIZES=", ".join(map(str, sizes)), FIRST=first, ROWS=sum(sizes), WIDTH=width)


@dataclass(eq=False)
class Pieces:
    """The pieces of this rank's cells of the first mesh, in the order of those cells.

    Attributes
    ----------
    cells
        ``[piece, side]``: the piece's cell in each mesh, numbered as in that side's ``ghosts``.
    factors
        A row for each piece. It holds blocks A_i such that A_i A_jᵀ is the integral over the
        piece of the products of the bases of sides i and j.
    simplices
        The number of supermesh cells on this rank; 0 if the meshes are nested.
    whole
        Whether each piece is a whole cell of the first mesh, whose basis spans the others there.
    accuracy
        The error of quadrature, if the integrands are no polynomials.
    """

    bases: Sequence[Basis]
    ghosts: Sequence[Ghosts]
    layout: Layout
    cells: np.ndarray
    factors: np.ndarray
    simplices: int = 0
    whole: bool = False
    accuracy: float = 0.0

    def _stored(self, side: int, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.factors[which, self.layout.offsets[side] : self.layout.offsets[side + 1]]

    def block(self, side: int, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        """A side's blocks of these pieces, as ``[piece, function, column]``."""
        stored, size = self._stored(side, which), self.bases[side].size
        if side:
            return stored.reshape(len(stored), self.layout.width, size).swapaxes(1, 2)
        block = np.zeros((len(stored), size, self.layout.width))
        columns, rows = np.triu_indices(size)
        block[:, rows, columns] = stored
        return block

    def coverage(self, side: int) -> np.ndarray:
        """How much of each owned cell lies in pieces: the mean diagonal of its Gram matrix. Collective."""
        basis, ghosts, stored = self.bases[side], self.ghosts[side], self._stored(side)
        covered = np.zeros(len(basis.cells))
        buffer = ghosts.buffer(covered)
        buffer += np.bincount(self.cells[:, side], np.einsum("ij,ij->i", stored, stored), ghosts.count)
        ghosts.sum_into_owners(buffer, covered)
        return covered / basis.size

    def keys(self) -> np.ndarray:
        """A 128-bit key for each piece, from those of its cells. Collective."""
        keys = np.zeros((len(self.cells), 2), np.uint64)
        for side, (basis, ghosts) in enumerate(zip(self.bases, self.ghosts)):
            theirs = ghosts.fetch_keys(basis.cells.keys)
            for which in chunks(len(keys), 128):
                keys[which] *= np.uint64(0x9E3779B97F4A7C15)
                keys[which] += theirs.take(self.cells[which, side], axis=0)
        return keys
