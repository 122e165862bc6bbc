"""The coarsest modes of a noise, which follow Sobol' points.

For orthonormal directions Q and standard normals y, z + Q (y − Qᵀz) is standard normal as z is. Here Q holds
the Haar functions of a tree that halves groups of cells, weighted by where the noise matters.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .._backend.compilation import c_arguments, load_library
from ..cells.geometry import Cells

#: A group is halved while it has more than 1 / GROUPS of the weighted volume.
GROUPS = 256
#: Every threshold is offset by this fraction of a step, so that no regular mesh has a value on one.
OFFSET = math.sqrt(2) / 20


class HaarTree:
    """A binary tree of groups of cells, with at most ``max_leaves`` leaves.

    Node 0 has all cells, and split number s makes the nodes 2s + 1 and 2s + 2.

    Making one is collective. Sums differ by rounding between partitions, so every decision rests on sums
    that have been rounded to a coarse scale.

    Attributes
    ----------
    units : numpy.ndarray
        About the mean width of a cell along each axis. Groups are made round in these units.
    """

    def __init__(
        self, cells: Cells, weights: np.ndarray | None, max_leaves: int, groups: float = GROUPS
    ) -> None:
        self._comm = cells.comm
        roots = cells.scale if weights is None else cells.scale * weights
        roots = roots / math.sqrt(self._sum(roots @ roots))
        self._mass, x = roots**2, self._centres(cells, roots**2)
        leaf, masses, parents = np.zeros(len(cells), np.int32), np.ones(1), np.empty(0, np.int64)
        fresh = np.zeros(1, int)
        while len(fresh := fresh[_rounded_log(masses[fresh] * groups) > 0][: max_leaves - 1 - len(parents)]):
            slot = np.full(len(masses), -1)
            slot[fresh] = np.arange(len(fresh))
            rows = np.flatnonzero((group := slot[leaf]) >= 0)
            side, halves = self._halve(group[rows], len(fresh), rows, x)
            split = (halves > 0).all(axis=1)  # A group of one cell, for example, cannot be halved.
            first = np.where(split, len(masses) + 2 * (np.cumsum(split) - 1), -2)[group[rows]]
            leaf[rows] = np.where(first > 0, first + side, leaf[rows])
            parents, fresh = np.r_[parents, fresh[split]], len(masses) + np.arange(2 * split.sum())
            masses = np.r_[masses, halves[split].ravel()]
        halves = masses[1:].reshape(-1, 2)
        self._leaf, self._weights, self._parents = leaf, roots / np.sqrt(masses[leaf]), parents
        self._rotations = np.sqrt(halves / halves.sum(axis=1, keepdims=True))
        # The Haar functions that span most volume get the earliest coordinates.
        self._order = 1 + np.argsort(np.argsort(_rounded_log((1 / halves).sum(axis=1)), kind="stable"))

    def __len__(self) -> int:
        """The number of modes."""
        return 1 + len(self._parents)

    def leaf_centres(self, cells: Cells) -> np.ndarray:
        """Return ``[leaf, axis]``, in the `units`. Collective."""
        count, x = 1 + 2 * len(self._parents), cells.vertices.mean(axis=1).T / self.units[:, None]
        masses, *moments = self._sum(
            np.array([np.bincount(self._leaf, self._mass * f, count) for f in (1, *x)], float)
        )
        return np.transpose(moments)[masses > 0] / masses[masses > 0, None]

    def steering(self, z: np.ndarray, normals: Callable[[int], np.ndarray]) -> Callable[[int], None]:
        """Return a function that gives ``z[cell, j]`` the modes ``normals(number)``. Collective.

        ``normals`` must return the same array each time.
        """
        library = load_library(Path(__file__).with_suffix(".c"), self._comm)
        sums = np.empty(1 + 2 * len(self._parents))
        cells = c_arguments(len(z), self._leaf, self._weights, z, z.shape[1], len(sums), sums)
        tree = c_arguments(self._parents, self._order, self._rotations, normals(0))
        shared = self._comm.size > 1

        def steer(number: int) -> None:
            normals(number)
            library.measure(*cells)
            if shared:
                self._comm.Allreduce(MPI.IN_PLACE, sums)
            library.replace(*cells, *tree)

        return steer

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return self._comm.bcast(self._comm.reduce(values))  # The same bits on every rank.

    def _centres(self, cells: Cells, mass: np.ndarray) -> np.ndarray:
        """Return ``[axis, cell]`` in units of the mean cell width, as stretched cells suggest anisotropy."""
        centres = sum(cells.vertices.swapaxes(0, 1)) / cells.vertices.shape[1]
        first, last = (mass @ abs(cells.vertices[:, k] - centres) for k in (0, -1))
        widths = self._sum(first + last)
        self.units = units = 2.0 ** (_rounded_log(np.maximum(widths, 1e-6 * widths.max())) / 4)
        corner = np.min(self._comm.allgather(centres.min(axis=0, initial=np.inf)), axis=0)
        return np.ascontiguousarray(((centres - corner) / units).T)

    def _halve(
        self, group: np.ndarray, count: int, rows: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Cut each group across its longest axis, near its centre. Return cells' sides and the masses."""
        mass, x = self._mass[rows], x[:, rows]
        moments = mass, *mass * x, *mass * x**2
        sums = self._sum(np.array([np.bincount(group, each, count) for each in moments], float))
        means, squares = np.split(sums[1:] / sums[0], 2)
        spreads = _rounded_log(np.maximum(squares - means**2, 1e-3))
        axis, step = spreads.argmax(axis=0), 2.0 ** (spreads.max(axis=0) // 8 - 3)
        cuts = (np.floor(means[axis, np.arange(count)] / step + 0.5 + OFFSET) - OFFSET) * step
        side = x[axis[group], np.arange(len(rows))] > cuts[group]
        return side, self._sum(np.bincount(2 * group + side, mass, 2 * count).astype(float)).reshape(-1, 2)


def _rounded_log(values: np.ndarray) -> np.ndarray:
    """Return logarithms, rounded to whole quarters of an octave."""
    return np.floor(4 * np.log2(values) + 0.5 + OFFSET)
