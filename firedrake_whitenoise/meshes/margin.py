"""How far a padding reaches in each direction, and how large its cells may be."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import positive_number
from .sizes import cell_size

MAX_CELLS = 50_000_000  # More than can be generated: the margin is probably in the wrong units.


@dataclass(frozen=True)
class Margin:
    """An ellipsoid that the padding covers around every point of the mesh.

    Its *frame* is the coordinates in which it is a ball of radius `width`. New cells are equilateral there.
    """

    matrix: tuple[tuple[float, ...], ...]
    graded: bool

    @classmethod
    def of(cls, matrix: np.ndarray, graded: bool) -> Self:
        return cls(tuple(map(tuple, matrix.tolist())), graded)

    @cached_property
    def _principal(self) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.array(self.matrix)
        widths = matrix.diagonal()
        if abs(matrix - np.diag(widths)).max() <= 1e-12 * widths.min():
            return widths, np.eye(len(matrix))
        return np.linalg.eigh(matrix)

    @property
    def width(self) -> float:
        return float(self._principal[0].max())

    def into_frame(self, points: np.ndarray) -> np.ndarray:
        widths, axes = self._principal
        return _product(points, axes * (self.width / widths))

    def out_of_frame(self, points: np.ndarray) -> np.ndarray:
        widths, axes = self._principal
        return _product(points, (axes * (widths / self.width)).T)

    def reach(self, axis: int) -> float:
        """Return the extent of the ellipsoid along an axis of the mesh."""
        return float(np.hypot.reduce(np.abs(self.matrix[axis])))

    def horizontal(self) -> Self:
        """Return the margin of an extruded mesh's base: the ellipsoid projected along the last axis."""
        rows = np.array(self.matrix)[:-1]
        if not rows[:, -1].any():
            return self.of(rows[:, :-1], self.graded)
        vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
        return self.of(vectors * values @ vectors.T, self.graded)

    def steps(self, axis: int, first: float, longest: float, distance: float) -> np.ndarray:
        """Return the distances of grid lines from the mesh along an axis, from 0 to beyond ``distance``.

        ``first`` is the size of the mesh's last cell there, and ``longest`` is its longest edge in the frame.
        """
        stretch = np.linalg.norm(self.into_frame(np.eye(len(self.matrix))[axis]))
        cap, reach = longest / stretch, self.reach(axis)
        self.check_cell_count(min(distance, reach) / cap if self.graded else distance / cap, longest)
        lines = [0.0]
        while lines[-1] < distance * (1 - 1e-9):
            lines.append(lines[-1] + cell_size(lines[-1], first, cap, reach if self.graded else np.inf))
        return np.array(lines)

    def check_cell_count(self, count: float, longest: float) -> None:
        """Raise if the padding would have more than `MAX_CELLS` cells."""
        if count > MAX_CELLS:
            raise ValueError(
                f"margin={self.width:g} around a mesh with edges up to {longest:.3g} would take over "
                f"{count:.1g} cells. A margin of 1.5 correlation lengths, in the mesh's units, is enough."
            )


def margin_matrix(value: ArrayLike, dim: int) -> np.ndarray:
    """Read a number, a number for each axis, or a matrix."""
    if not isinstance(value, list | tuple | np.ndarray):
        return positive_number("margin", value) * np.eye(dim)
    array = np.array(value, dtype=object)
    if array.shape not in [(), (dim,), (dim, dim)]:
        raise ValueError(
            f"margin has shape {array.shape}, but must be a number, {dim} numbers or a {dim} × {dim} matrix."
        )
    if array.ndim < 2:
        return np.diag([positive_number("margin", each) for each in np.broadcast_to(array, dim)])
    if np.array(array.tolist()).dtype.kind not in "iuf":
        raise TypeError(f"margin must hold numbers, not {value!r}.")
    matrix = array.astype(float)
    symmetric = np.isfinite(matrix).all() and abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max()
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"margin must be finite, symmetric and positive definite, not {matrix.tolist()}.")
    return matrix


def _product(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply without BLAS, whose rounding depends on a row's place, and so on the partition."""
    return sum((points[..., i, None] * row for i, row in enumerate(matrix)), np.zeros(()))
