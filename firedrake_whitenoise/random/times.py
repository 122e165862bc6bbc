"""Grids in time: their checks, and the points that several of them share."""

import hashlib
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..collective import together, unanimous

EPSILON = np.finfo(float).eps


def checked_times(times: ArrayLike | None, comm: MPI.Comm, name: str = "times") -> np.ndarray | None:
    """Return a read-only copy of some increasing times, or None for none, or raise. Collective."""
    if not unanimous(comm, times is None):
        raise ValueError(f"{name} must be the same on every rank, but only some ranks have any.")
    if times is None:
        return None
    with together(comm):
        grid = _real(times, name)
        if grid.ndim > 1:
            raise ValueError(f"{name} must be a flat sequence, but its shape is {grid.shape}.")
        if grid.size < 2:
            raise ValueError(
                f"{name} must hold at least two times, the ends of a step, but it is {times!r}. "
                "For n steps up to T, give numpy.linspace(0, T, n + 1)."
            )
        if not (finite := np.isfinite(grid)).all():
            raise ValueError(f"{name} must be finite, but {name}[{finite.argmin()}] is {grid[~finite][0]}.")
        if not (rises := grid[1:] > grid[:-1]).all():
            k = rises.argmin()
            raise ValueError(
                f"{name} must be strictly increasing, but {name}[{k + 1}] = {grid[k + 1]} follows {grid[k]}."
            )
        if float(grid[-1]) - float(grid[0]) == np.inf:
            raise ValueError(f"{name} must span a finite time, not {grid[0]} to {grid[-1]}.")
    if comm.size > 1 and not unanimous(comm, hashlib.sha256(grid.data).digest()):
        raise ValueError(f"{name} must be the same on every rank, but rank {comm.rank} has {grid}.")
    grid.flags.writeable = False
    return grid


def _real(times: ArrayLike, name: str) -> np.ndarray:
    try:
        if np.asarray(times).dtype.kind in "iufO":
            return np.array(times, dtype=float)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"{name} must be a sequence of real numbers, such as numpy.linspace(0, 1, 101), not {times!r:.200}."
    )


def aligned(grids: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the grids, with each time that differs only by rounding from an earlier grid's moved onto it."""
    found = [grids[0]]
    for grid in grids[1:]:
        known = merged(found)
        right = np.searchsorted(known, grid).clip(1, len(known) - 1)
        nearest = right - (grid - known[right - 1] < known[right] - grid)
        spacing = np.minimum(_spacing(grid), _spacing(known)[nearest])
        # Adding up n steps can err by n roundings of the largest time, but a tiny step is still a step.
        summed = (max(len(grid), len(known)) + 4) * EPSILON * abs(grid[[0, -1]]).max()
        rounding = np.maximum(4 * EPSILON * abs(grid), np.minimum(summed, 1e-6 * spacing))
        same = abs(grid - known[nearest]) <= np.minimum(rounding, spacing / 4)
        found.append(np.where(same, known[nearest], grid))
    return found


def merged(grids: Sequence[np.ndarray]) -> np.ndarray:
    """Return all the times of some grids, in order."""
    return grids[0] if len(grids) == 1 else np.unique(np.concatenate(grids))


def _spacing(grid: np.ndarray) -> np.ndarray:
    """Return the distance from each time to its nearest neighbour."""
    steps = np.diff(grid)
    return np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
