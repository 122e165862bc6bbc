"""Pad a rectilinear grid, from which cells may be missing, by adding grid lines. No rank gathers it."""

import math
from itertools import pairwise

import numpy as np

from .._backend.meshes import mesh_from_cells
from ..collective import LargeMessages, on_all_ranks
from .margin import Margin
from .patch import Patch
from .record import Embedding

#: Coordinates that differ by less than this part of the thinnest cell are one grid line.
ROUNDING = 1e-8

#: The corners of a cell in the order that PETSc takes them, by dimension.
CORNERS = {
    1: [[0], [1]],
    2: [[0, 0], [1, 0], [1, 1], [0, 1]],
    3: [[0, 0, 0], [0, 1, 0], [1, 1, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]],
}


def extend_grid(patch: Patch, margin: Margin, longest: float, name: str) -> Embedding | None:
    """Return a larger grid, or None if the cells are not those of a grid."""
    comm, dim = patch.comm, patch.shape.dimension
    low, high = patch.corners.min(axis=1), patch.corners.max(axis=1)
    slack = ROUNDING * np.min(comm.allgather((high - low).min(axis=0, initial=np.inf)), axis=0)
    aligned = np.minimum(patch.corners - low[:, None], high[:, None] - patch.corners) <= slack
    if max(patch.shape.factors) > 1 or not on_all_ranks(comm, aligned.all()):
        return None

    axes, places = [], []
    for axis in range(dim):
        own = _distinct(patch.corners[..., axis].ravel(), slack[axis])
        lines = _distinct(np.concatenate(comm.allgather(own)), slack[axis])
        start, stop = (np.searchsorted(lines, x[:, axis], "right") - 1 for x in (low, high))
        if not on_all_ranks(comm, (stop == start + 1).all()):
            return None
        spanned = comm.allreduce(np.bincount(start, minlength=len(lines) - 1)) > 0
        axes.append(_extend(lines, spanned, margin, axis, longest))
        places.append(np.searchsorted(axes[-1], lines[start]))
    sides = [len(lines) - 1 for lines in axes]
    margin.check_cell_count(math.prod(sides), longest)

    # Each rank lists its own cells, then those of its slab that no rank has.
    taken = np.ravel_multi_index(places, sides)
    bounds = np.arange(comm.size + 1) * math.prod(sides) // comm.size
    slabs = [taken[(start <= taken) & (taken < stop)] for start, stop in pairwise(bounds)]
    missing = np.setdiff1d(
        np.arange(*bounds[comm.rank :][:2]), np.concatenate(LargeMessages(comm).alltoall(slabs))
    )
    cells = np.array(np.unravel_index(np.r_[taken, missing], sides))
    counts = [len(lines) for lines in axes]
    numbers = np.ravel_multi_index(tuple(cells[:, :, None] + np.transpose(CORNERS[dim])[:, None]), counts)
    block = np.arange(*(np.arange(comm.rank, comm.rank + 2) * math.prod(counts) // comm.size))
    vertices = np.column_stack([lines[i] for lines, i in zip(axes, np.unravel_index(block, counts))])
    return Embedding.of(*mesh_from_cells(numbers, vertices, comm, name), len(taken), 1)


def _distinct(values: np.ndarray, slack: float) -> np.ndarray:
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > slack]


def _extend(lines: np.ndarray, spanned: np.ndarray, margin: Margin, axis: int, longest: float) -> np.ndarray:
    """Add lines beyond both ends, and in each gap that no cell spans."""
    sizes = np.diff(lines)

    def offsets(first: float, distance: float) -> np.ndarray:
        steps = margin.steps(axis, first, longest, distance)
        return distance * (steps[1:] / steps[-1])

    reach = margin.reach(axis)
    added = [lines[0] - offsets(sizes[0], reach), lines[-1] + offsets(sizes[-1], reach)]
    for gap in np.flatnonzero(~spanned):
        added.append(lines[gap] + offsets(sizes[gap - 1], sizes[gap] / 2))
        added.append(lines[gap + 1] - offsets(sizes[gap + 1], sizes[gap] / 2)[:-1])
    return np.sort(np.concatenate([lines, *added]))
