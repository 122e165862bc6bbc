"""An orthonormal basis on every cell. White noise is one standard normal for each of its functions."""

import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._backend.compilation import Argument, CellLoop
from .geometry import Cells, chunks

#: The tolerance of quadrature where the integrand is not a polynomial.
ACCURACY = 1e-11

_TANGLED = "has a tangled cell: det J changes sign inside it"


def warn_if_inaccurate(cells: Cells, error: float) -> None:
    """Warn if quadrature of the highest degree still leaves an error that could matter."""
    if error > 1e-8:
        warnings.warn(
            f"mesh {cells.mesh.name!r} has cells so distorted that covariances on them are only "
            f"integrated to about {error:.0e}: improve those cells, or use simplices",
            stacklevel=2,
        )


class Basis:
    """The functions ``L^-1 psi / rho**power`` on each cell.

    psi are the shape's polynomials up to ``degree`` in the canonical frame, rho is the cell's
    density, and L is the Cholesky factor that makes the functions orthonormal. The power is
    that of the determinant by which an element's Piola map divides.
    On affine cells it is 0, and L is a multiple of the identity.
    """

    def __init__(self, cells: Cells, degree: int, power: int) -> None:
        self.cells, self.degree, self.power = cells, degree, power
        self.size = cells.shape.size(degree)
        #: The degree of quadrature that the weight rho**(1 - 2 power) adds to that of the polynomials.
        self.extra_degree = 0 if cells.affine else self._degree_for_weight()
        #: L for each cell; None on affine cells.
        self.cholesky = None if cells.affine else self._factorise()

    def contains(self, other: "Basis") -> bool:
        """Whether the other's functions are the first of these, in every cell."""
        mine, theirs = self.cells, other.cells
        same_cells = mine.mesh is theirs.mesh and np.array_equal(mine.splits, theirs.splits)
        return same_cells and self.power == other.power and self.degree >= other.degree

    def _degree_for_weight(self) -> int:
        cells = self.cells
        if cells.flat and self.power == 0:  # The weight is det J, a polynomial.
            return cells.shape.dimension * cells.degree - min(cells.shape.factors)
        previous = self._integral_of_weight(2)
        for degree in range(4, 41 if cells.shape.dimension < 3 else 25, 2):
            integral = self._integral_of_weight(degree)
            change = cells.comm.allreduce(abs(previous / integral - 1).max(initial=0), op=MPI.MAX)
            if change < ACCURACY:
                break
            previous = integral
        warn_if_inaccurate(cells, change)
        return degree

    def _weights(self, points: np.ndarray, weights: np.ndarray, which: slice) -> np.ndarray:
        rho = self.cells.density(points, which, signed=True)
        # A cell that folds over itself gets NaN, which the callers report.
        folded = (rho * rho[:, :1] <= 0).any(axis=1, keepdims=True)
        return np.where(folded, np.nan, weights * abs(rho) ** (1.0 - 2 * self.power))

    def _integral_of_weight(self, degree: int) -> np.ndarray:
        points, weights = self.cells.shape.quadrature(degree)
        integral = np.empty(len(self.cells))
        for which in chunks(len(self.cells), 9 * len(points)):
            integral[which] = self._weights(points, weights, which).sum(axis=1)
        self.cells.require(np.isfinite(integral).all(), _TANGLED)
        return integral

    def _factorise(self) -> np.ndarray:
        cells = self.cells
        points, weights = cells.shape.quadrature(2 * self.degree + self.extra_degree)
        psi = cells.shape.tabulate(self.degree, points)
        arrays = [Argument("write", self.size**2), Argument("read", len(points)), Argument("table", psi.size)]
        defines = {"SIZE": self.size, "POINTS": len(points)}
        loop = CellLoop(Path(__file__).with_name("cholesky.c"), defines, arrays, cells.comm)
        L = np.empty((len(cells), self.size, self.size))
        for which in chunks(len(cells), 9 * len(points)):
            loop.bind(len(L[which]), L[which], self._weights(points, weights, which), psi)()
        cells.require(np.isfinite(L[:, -1, -1]).all(), _TANGLED)
        return L
