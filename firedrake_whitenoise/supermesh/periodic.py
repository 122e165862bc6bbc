"""Periodic meshes whose seams differ. Cells are copied across the seam, so that they overlap in full."""

import itertools
from functools import partial

import numpy as np
import ufl
from mpi4py import MPI

from .._backend.cells import least_at_vertices
from ..cells.geometry import Cells, positions
from .exchange import Ghosts

#: Lengths that differ by less than this fraction of a period are equal.
TOLERANCE = 1e-9


class PeriodicImages:
    """A rank's cells, followed by their copies at whole periods from them. Making them is collective."""

    def __init__(self, cells: Cells, lead: Cells) -> None:
        #: For each shift, the cells that have a copy there. The first holds all cells, unshifted.
        self.originals = [np.arange(len(cells))]
        self._cells, self._shifts = cells, [np.zeros(0)]
        self._periods = periods = _shared_periods(cells, lead)
        if not len(periods):
            return
        # In units of the periods, the leading mesh fills a box, and a copy counts if it reaches into it.
        mine, theirs = (each.vertices @ np.linalg.pinv(periods) for each in (cells, lead))
        (low, high), (own_low, own_high) = _extent(theirs, cells.comm), _extent(mine, cells.comm)
        slack = 1e-13 * max(1, *abs(np.concatenate([low, high, own_low, own_high])))
        low, high = low + slack, high - slack
        ranges = map(range, np.ceil(low - own_high).astype(int), np.floor(high - own_low).astype(int) + 1)
        least, most = mine.min(axis=1), mine.max(axis=1)
        for shift in filter(any, itertools.product(*ranges)):
            self.originals.append(np.flatnonzero(((most + shift > low) & (least + shift < high)).all(axis=1)))
            self._shifts.append(np.array(shift))

    def vertices(self) -> np.ndarray:
        """The vertices of the cells and of their copies."""
        own = self._cells.vertices
        shifted = zip(self.originals[1:], self._shifts[1:])
        copies = [own[which] + shift @ self._periods for which, shift in shifted]
        return np.concatenate([own, *copies]) if copies else own

    def wrap(self, ghosts: Ghosts) -> Ghosts:
        """Turn the ghosts of the cells and their copies into ghosts of the cells alone."""
        # On a coarse mesh, a cell and its copy may both meet one cell, so their keys must differ.
        tags = [sum(int(k) << 16 * axis for axis, k in enumerate(shift)) % 2**64 for shift in self._shifts]
        return _ImageGhosts(ghosts, self.originals, np.array(tags, np.uint64)) if len(tags) > 1 else ghosts


class _ImageGhosts(Ghosts):
    def __init__(self, ghosts: Ghosts, originals: list[np.ndarray], tags: np.ndarray) -> None:
        super().__init__(ghosts.count)
        self._ghosts, self._originals, self._tags = ghosts, originals, tags
        self._all, self._counts = np.concatenate(originals), list(map(len, originals))

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        return self._ghosts.fetch(rows[self._all])

    def fetch_keys(self, keys: np.ndarray) -> np.ndarray:
        return self._ghosts.fetch(keys[self._all] + self._tags.repeat(self._counts)[:, None])

    def buffer(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((self.count, *rows.shape[1:]), rows.dtype)

    def sum_into_owners(self, buffer: np.ndarray, rows: np.ndarray) -> None:
        sums = buffer if type(self._ghosts) is Ghosts else np.empty((len(self._all), *rows.shape[1:]))
        self._ghosts.sum_into_owners(buffer, sums)
        rows[:], *copies = np.split(sums, np.cumsum(self._counts)[:-1])
        for which, values in zip(self._originals[1:], copies):
            rows[which] += values


def _extent(vertices: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    low, high = vertices.min(axis=(0, 1), initial=np.inf), vertices.max(axis=(0, 1), initial=-np.inf)
    return np.min(comm.allgather(low), axis=0), np.max(comm.allgather(high), axis=0)


def _shared_periods(cells: Cells, lead: Cells) -> np.ndarray:
    """The periods that both meshes have, as rows."""
    none = np.empty((0, cells.shape.dimension))
    if any(each.mesh.ufl_coordinate_element() in ufl.H1 for each in (cells, lead)):
        return none
    mine, theirs = _periods(cells), _periods(lead)
    shared = mine[_is_multiple(mine, theirs)]
    # A multiple of the other's period is no common period: the two meshes are different tori.
    return shared if _is_multiple(theirs[_in_span(theirs, shared)], shared).all() else none


def _periods(cells: Cells) -> np.ndarray:
    """The shortest translations that take one copy of a vertex to another, the same on any partition."""
    comm, dimension, corners = cells.comm, cells.shape.dimension, cells.shape.vertices
    x, least = positions(cells.mesh, corners), partial(least_at_vertices, cells.mesh, corners)
    # Of each vertex's copies, the one that is lowest in an oblique direction stands for all.
    height = np.asarray(sum(x[..., axis] * np.e**axis for axis in range(dimension)))
    lowest = height == least(height)
    chosen = [least(np.where(lowest, x[..., axis], np.inf)) for axis in range(dimension)]
    jumps = (x - np.stack(chosen, axis=-1)).reshape(-1, dimension)
    lengths = np.linalg.norm(jumps, axis=1)
    across = lengths > 1e-3 * comm.allreduce(cells.widths().min(initial=np.inf), op=MPI.MIN)
    jumps, lengths = jumps[across], lengths[across]

    periods = np.empty((0, dimension))
    for _ in range(dimension):
        rows = np.column_stack([lengths, jumps])[~_in_span(jumps, periods)]
        shortest = comm.allreduce(min(rows.tolist(), default=[np.inf]), op=MPI.MIN)
        if len(shortest) > 1:
            periods = np.vstack([periods, shortest[1:]])
    # Seams that are joined by a rotation or a reflection are not followed.
    return periods if comm.allreduce(bool(_is_multiple(jumps, periods).all()), op=MPI.LAND) else periods[:0]


def _in_span(vectors: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return _close(vectors @ np.linalg.pinv(periods) @ periods, vectors, 1e-6)


def _is_multiple(vectors: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Whether each vector is a sum of whole periods."""
    return _close((vectors @ np.linalg.pinv(periods)).round() @ periods, vectors, TOLERANCE)


def _close(found: np.ndarray, vectors: np.ndarray, tolerance: float) -> np.ndarray:
    return np.linalg.norm(found - vectors, axis=1) <= tolerance * np.linalg.norm(vectors, axis=1)
