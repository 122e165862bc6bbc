"""The normals of a white noise, and smooth directions in which an estimator can move them.

A direction is a function in the cells' orthonormal bases. The functions are Wendland's radial ones, which
belong to no mesh, so each level has its own copy of a direction, and the copies converge as the cells do.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, kron, vstack
from scipy.spatial import KDTree

from .._backend.numbering import global_numbers
from ..cells.basis import Basis
from ..random.directions import Directions, Layout, Normals
from .modes import HaarTree
from .paths import pipeline_for
from .realisation import Realisation

#: A radial function reaches this many times as far as the centre that is the nth nearest, by dimension.
REACH, NEIGHBOURS = 1.6, {1: 4, 2: 9, 3: 20}

#: In a cell, a direction is a polynomial of at most this degree.
HIGHEST_DEGREE = 2


class WhiteNormals(Normals):
    """The normals of the cells, step after step, and then on rank 0 those that fields have reserved."""

    def __init__(
        self,
        realisation: Realisation,
        extra: int,
        reserved: Callable[[int], np.ndarray],
        give: Callable[[np.ndarray], None],
    ) -> None:
        """``reserved(extra)`` returns the reserved normals, and ``give`` sets them."""
        self._realisation, self._extra, self._reserved, self._give = realisation, extra, reserved, give
        self._pipeline, self._space = pipeline_for([realisation]), realisation.space
        self._comm = self._space.comm
        self.size = self._pipeline.num_normals + extra * (self._comm.rank == 0)

    def read(self) -> np.ndarray:
        own = self._realisation
        z = own.flat_normals() if own.times is None else self._pipeline.get_normals()
        return np.r_[z, self._reserved(self._extra)][: self.size] if self._extra else z

    def write(self, z: np.ndarray) -> None:
        count = self._pipeline.num_normals
        self._pipeline.hold_normals(z[:count])
        self._give(self._comm.bcast(z[count:].copy()) if self._extra else z[:0])

    @property
    def dimension(self) -> int:
        times = self._realisation.times
        return self._space.V.dim() * (1 if times is None else len(times) - 1) + self._extra

    def layout(self, count: int, influence: np.ndarray | None) -> Layout:
        cells, times, layout = self._space.components[0].basis.cells, self._realisation.times, {}
        count = math.ceil(count / len(self._space.components))
        if times is not None:
            moments = min(len(times) - 1, math.ceil(count ** (1 / (cells.shape.dimension + 1))))
            centres = np.quantile((times[1:] + times[:-1]) / 2, np.linspace(0, 1, moments))[:, None]
            layout["time"], count = _with_radii(centres, 1, np.ptp(times)), math.ceil(count / moments)
        weights = None if influence is None else influence.repeat(len(cells.splits))
        # Halving stops between a half and the whole of the share that is asked for.
        tree = HaarTree(cells, weights, 2 * count, groups=count / 1.4)
        centres, basis = tree.leaf_centres(cells), self._space.components[0].basis
        own = cells.vertices.reshape(-1, len(tree.units)) / tree.units
        extent = max(self._comm.allgather(np.linalg.norm(own - centres[0], axis=1).max(initial=0)))
        if self._comm.allreduce(len(cells)) <= count / 2:  # A tiny mesh takes several centres in each cell.
            centres = np.vstack(self._comm.allgather(_quadrature(basis)[0] / tree.units))
            centres = centres[np.lexsort(centres.round(6).T)]
        cells.trim()
        return layout | {"space": _with_radii(centres, cells.shape.dimension, extent), "units": tree.units}

    def directions(self, layout: Layout) -> list[Directions]:
        components, times = self._space.components, self._realisation.times
        if layout:
            by_basis = {basis: _in_cells(basis, layout) for basis in {each.basis: 0 for each in components}}
            space = block_diag([by_basis[each.basis] for each in components], format="csr")
        else:
            numbers, (_, total) = global_numbers(self._space.V)
            space = vstack([each.coefficients(numbers, total) for each in components], format="csr")
        time = np.eye(1 if times is None else len(times) - 1)
        if times is not None and layout:
            middles = (times[1:] + times[:-1])[:, None] / 2
            time = np.sqrt(np.diff(times))[:, None] * _radial(middles, layout["time"]).toarray()
        reserved = [Directions.identity(self._extra, self._comm.rank == 0)] if self._extra else []
        return [Directions(space, time), *reserved]


def _with_radii(centres: np.ndarray, dimension: int, extent: float) -> np.ndarray:
    """Return a row for each radial function: its centre, and then its radius."""
    distances, _ = KDTree(centres).query(centres, [NEIGHBOURS[dimension] + 1])
    return np.hstack([centres, REACH * np.where(np.isfinite(distances), distances, extent)])


def _radial(points: np.ndarray, functions: np.ndarray) -> csr_array:
    """Return the values ``[point, function]``."""
    centres, radii = functions[:, :-1], functions[:, -1]
    # SciPy cannot split points that lie just above 0 once denormals are flushed; hence the shift.
    tree, rows, values = KDTree(points + radii[0]), [], []
    for centre, radius in zip(centres, radii):
        rows.append(np.array(tree.query_ball_point(centre + radii[0], radius, return_sorted=True), np.int32))
        r = np.linalg.norm(points[rows[-1]] - centre, axis=1) / radius
        values.append((1 - r) ** 4 * (1 + 4 * r))
    starts = np.cumsum([0, *map(len, rows)])
    return csr_array(
        (np.concatenate(values), np.concatenate(rows), starts), (len(radii), len(points))
    ).T.tocsr()


def _quadrature(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of all cells as rows, and the matrix from one cell's values to its coefficients."""
    cells, degree = basis.cells, min(basis.degree, HIGHEST_DEGREE)
    points, weights = cells.shape.quadrature(2 * degree)
    x = cells.shape.interpolation(cells.degree, points) @ cells.nodes
    cells.trim()
    moments = np.zeros((basis.size, len(points)))
    moments[: cells.shape.size(degree)] = cells.shape.tabulate(degree, points).T * weights
    return x.reshape(-1, x.shape[-1]), moments


def _in_cells(basis: Basis, layout: Layout) -> csr_array:
    """Return the radial functions in the cells' bases. Any directions will do, so cells count as affine."""
    x, moments = _quadrature(basis)
    if not len(x):
        return csr_array((0, len(layout["space"])))
    projection = kron(diags_array(basis.cells.scale), moments, format="csr")
    return projection @ _radial(x / layout["units"], layout["space"])
