"""All the normals of a level as one vector, and orthonormal directions in it.

For orthonormal rows T, the coordinates ξ = T z of standard normals z are standard normal too, and independent
of the rest. So an estimator may replace them by coordinates of its own choice, and weight the sample.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.random import SeedSequence

from ...random import seeds
from ...random.directions import Directions, Layout
from ...random.inputs import Draw
from ..records.tally import Array
from .levels import BuiltLevel

#: Combinations of directions whose squared length is below this fraction of the largest are left out.
#: The level hardly sees them, and a finer one would see something else.
FAINTEST = 1e-5


def independent_draws(level: BuiltLevel, seed: SeedSequence) -> Draw:
    """Return a function that samples the noises of this level alone, at random. Collective."""
    draws = [noise.couple(None, seeds.child(seed, k)) for k, noise in enumerate(level.noises.values())]

    def draw(index: int) -> None:
        for each in draws:
            each(index)

    return draw


class LevelNormals:
    """The normals of all a level's noises. Each is held by one rank. All methods are collective."""

    def __init__(self, level: BuiltLevel, comm: MPI.Comm) -> None:
        self.comm, self._level, noises = comm, level, level.noises.values()
        self._parts = [noise.normals() for noise in noises]
        # Every rank has all the normals of an input without a communicator. Here they are the first rank's.
        self._shared = [noise.comm is None and comm.size > 1 for noise in noises]
        self._sizes = [0 if shared and comm.rank else p.size for p, shared in zip(self._parts, self._shared)]
        ends = np.cumsum([0, *self._sizes]).tolist()
        self._slices = list(map(slice, ends, ends[1:]))
        #: How many normals this rank has, and how many directions the noises have on all ranks.
        self.size, self.dimension = ends[-1], sum(part.dimension for part in self._parts)

    def read(self) -> Array:
        """Return the normals that have just been drawn."""
        return np.concatenate([part.read()[:size] for part, size in zip(self._parts, self._sizes)])

    def write(self, z: Array) -> None:
        """Give the level's noises these normals."""
        for part, place, shared in zip(self._parts, self._slices, self._shared):
            part.write(self.comm.bcast(z[place]) if shared else z[place])

    def summed(self, array: Array) -> Array:
        """Return the sum over the ranks, with the same bits on each."""
        return array if self.comm.size == 1 else self.comm.bcast(self.comm.reduce(array))

    def layouts(self, count: int) -> list[Layout]:
        """Choose about ``count`` smooth directions for each noise on a mesh."""
        pairs = zip(self._parts, self._influences, strict=True)
        return self.comm.bcast([part.layout(count, influence) for part, influence in pairs])

    @cached_property
    def _influences(self) -> list[Array | None]:
        by_noise = ([field.influence() for field in fields] for fields in self._level.fields())
        return [np.max(each, axis=0) if each else None for each in by_noise]

    def span(self, layouts: Sequence[Layout] | None) -> "Span":
        """Return the directions of these layouts, or else all that the noises have."""
        blocks = []
        for part, layout, shared in zip(self._parts, layouts or [{}] * len(self._parts), self._shared):
            for each in part.directions(layout):
                blocks.append(each._replace(space=each.space[:0]) if shared and self.comm.rank else each)
        return Span(self, blocks)

    def orthonormalised(self, rows: Array) -> Array | None:
        """Return the orthonormal rows that are nearest to these, or None if these are nearly dependent."""
        values, vectors = np.linalg.eigh(self.summed(rows @ rows.T))
        if len(values) and not values[0] > FAINTEST * values[-1]:
            return None
        return (vectors / np.sqrt(values)) @ vectors.T @ rows


class Span:
    """Many directions, which act like a matrix with orthonormal rows but take little memory.

    ``x @ span`` are the normals with the coordinates x, and ``span @ z`` are the coordinates of z.
    Coordinates hold on one level only. `portable` turns them into coefficients, which hold on all.
    """

    __array_ufunc__ = None  # So that NumPy leaves ``x @ span`` to this class.

    def __init__(self, normals: LevelNormals, blocks: Sequence[Directions]) -> None:
        self._normals, self._blocks = normals, blocks
        self._rows = np.cumsum([len(each.time) * each.space.shape[0] for each in blocks])[:-1]
        self._columns = np.cumsum([each.time.shape[1] * each.space.shape[1] for each in blocks])[:-1]

    @cached_property
    def _whitenings(self) -> list[np.ndarray | None]:
        """For each block, the coefficients of orthonormal directions as rows; None if it has them already."""
        return [
            None
            if orthonormal
            else np.kron(
                _whitening(time.T @ time), _whitening(self._normals.summed((space.T @ space).toarray()))
            )
            for space, time, orthonormal in self._blocks
        ]

    @cached_property
    def _ends(self) -> np.ndarray:
        pairs = zip(self._blocks, self._whitenings)
        return np.cumsum([block.space.shape[1] if rows is None else len(rows) for block, rows in pairs])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def portable(self, x: Array) -> Array:
        """Return the coefficients for these coordinates, along the last axis."""
        pairs = zip(np.split(x, self._ends[:-1], axis=-1), self._whitenings)
        return np.concatenate([part if rows is None else part @ rows for part, rows in pairs], axis=-1)

    def combined(self, coefficients: Array) -> Array:
        """Return the normals with these coefficients, along the last axis."""
        parts, others = [], coefficients.shape[:-1]
        for (space, time, _), own in zip(self._blocks, np.split(coefficients, self._columns, axis=-1)):
            steps = time @ own.reshape(*others, time.shape[1], space.shape[1])
            normals = space @ steps.reshape(-1, space.shape[1]).T
            parts.append(normals.T.reshape(*others, len(time) * space.shape[0]))
        return np.concatenate(parts, axis=-1)

    def __rmatmul__(self, x: Array) -> Array:
        return self.combined(self.portable(x))

    def __getitem__(self, number: int) -> Array:
        return np.eye(1, len(self), number)[0] @ self

    def __matmul__(self, z: Array) -> Array:
        """Return this rank's part of the coordinates of z."""
        parts = []
        for (space, time, _), rows, own in zip(self._blocks, self._whitenings, np.split(z, self._rows)):
            products = (time.T @ own.reshape(len(time), space.shape[0]) @ space).ravel()
            parts.append(products if rows is None else rows @ products)
        return np.concatenate(parts)


def _whitening(gram: Array) -> Array:
    """Return rows W with W G Wᵀ = I."""
    lengths = np.sqrt(gram.diagonal())
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
    kept = values > FAINTEST * values[-1]
    vectors = vectors[:, kept]
    if kept.all():  # The symmetric root, which unlike eigenvectors does not depend on rounding.
        return (vectors / np.sqrt(values)) @ vectors.T * scales
    return (vectors / np.sqrt(values[kept])).T * scales
