"""Pad an extruded mesh with upright columns: pad its base, continue its layers, and add more at both ends.

A cell's noise is keyed by the bits of its vertices. So every new height comes from arithmetic whose
rounding does not depend on the partition.
"""

from collections.abc import Callable

import numpy as np
from firedrake import ExtrudedMesh, MeshGeometry
from mpi4py import MPI
from scipy.sparse import csr_array

from .._backend.vectors import refresh_halos
from ..cells.geometry import chunks
from ..cells.reference import shape_of
from ..collective import on_all_ranks
from .margin import Margin
from .patch import Patch, corner_nodes
from .record import Embedding

Builder = Callable[[Patch, Margin, str], Embedding]


def extend_layers(mesh: MeshGeometry, margin: Margin, pad_base: Builder, name: str) -> Embedding | None:
    """Return an extruded box, or None if the columns are not upright stacks of equally many layers."""
    if mesh.variable_layers:
        return None
    patch, comm = Patch.of(mesh, ["on_boundary"]), mesh.comm
    layers, dim = mesh.layers - 1, patch.shape.dimension
    columns = patch.vertices.reshape(-1, layers + 1, dim)
    thickness = np.diff(columns[..., -1])
    sign = -1 if on_all_ranks(comm, (thickness <= 0).all()) else 1
    upright = (columns[:, :, :-1] == columns[:, :1, :-1]).all() and (sign * thickness >= 0).all()
    if not on_all_ranks(comm, upright):
        return None

    # The last factor of the shape is the vertical, so a cell's lower and upper corners alternate.
    floor = np.s_[::layers, ::2]
    per_corner = patch.numbers[floor] // (layers + 1), patch.corners[floor][..., :-1], patch.outer[floor]
    base = Patch(comm, shape_of(patch.shape.factors[:-1]), *per_corner, columns[:, 0, :-1])
    z = sign * patch.corners[..., -1].reshape(-1, layers, len(base.shape.vertices), 2)
    heights = np.concatenate([z[:, :1, :, 0], z[..., 1]], axis=1).swapaxes(1, 2)
    flat = pad_base(base, margin.horizontal(), f"{name}_base")
    heights = _heights_in_box(flat, base, heights)

    longest = patch.longest_edge(margin)
    below = -_outer_layers(-heights[:, 0], heights[:, 1] - heights[:, 0], margin, longest, comm)[:, ::-1]
    above = _outer_layers(heights[:, -1], heights[:, -1] - heights[:, -2], margin, longest, comm)
    heights = np.hstack([below, heights, above])
    total = heights.shape[1] - 1
    margin.check_cell_count(total * comm.allreduce(len(flat.origins)), longest)
    box = ExtrudedMesh(flat.box, total, name=name)
    box.coordinates.dat.data[:, -1] = sign * heights.ravel()
    refresh_halos([box.coordinates])

    ranks, (column, piece) = flat.origins[:, :1], np.divmod(flat.origins[:, 1:], flat.pieces)
    layer = np.arange(total) - below.shape[1]
    inside = (ranks >= 0) & (0 <= layer) & (layer < layers)
    pieces = (column * layers + layer) * flat.pieces + piece
    origins = [np.where(inside, each, -1).ravel() for each in (ranks, pieces)]
    return Embedding(box, len(patch.corners), flat.pieces, np.column_stack(origins))


def _heights_in_box(flat: Embedding, base: Patch, heights: np.ndarray) -> np.ndarray:
    """Return the layers' heights at each owned vertex of the padded base, given those at each corner."""
    dim, coordinates = base.shape.dimension, flat.box.coordinates.dat
    x, owned = coordinates.data_ro_with_halos.reshape(-1, dim), len(coordinates.data_ro)
    columns = np.concatenate([base.corners, heights], axis=2)
    result = np.full((len(x), heights.shape[2]), np.nan)

    cells, parents = flat.deliver(columns)
    nodes = corner_nodes(flat.box)[cells]
    same = abs(x[nodes][:, :, None] - parents[:, None, :, :dim]).sum(axis=3).argmin(axis=2)
    result[nodes] = np.take_along_axis(parents[..., dim:], same[..., None], axis=1)

    # Outside the mesh, weigh the boundary's columns by the inverse fourth power of their distance.
    # That is smooth, and keeps the layers in order. Copying the nearest column would leave a jump midway
    # between two parts of the boundary.
    gathered = base.comm.allgather(np.unique(columns[base.outer], axis=0))
    boundary = np.unique(np.concatenate(gathered), axis=0)
    ones_and_heights = np.column_stack([np.ones(len(boundary)), boundary[:, dim:]])
    rest = np.flatnonzero(np.isnan(result[:owned, 0]))
    for part in chunks(len(rest), len(boundary)):
        squares = ((x[rest[part], None] - boundary[:, :dim]) ** 2).sum(axis=2)
        nearest = squares.min(axis=1, keepdims=True)
        weights = np.divide(nearest, squares, np.ones_like(squares), where=squares > 0)
        # Without the tiny weights, a vertex on the boundary keeps its heights bit for bit.
        sums = csr_array(np.where(weights > 1e-12, weights**2, 0)) @ ones_and_heights
        result[rest[part]] = sums[:, 1:] / sums[:, :1]
    return result[:owned]


def _outer_layers(
    surface: np.ndarray, thickness: np.ndarray, margin: Margin, longest: float, comm: MPI.Comm
) -> np.ndarray:
    """Return the heights of new layers between a surface and a level wall one margin above all of it."""
    top, depth, first = (
        comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX) for values in (surface, -surface, thickness)
    )
    wall = top + margin.reach(-1)
    steps = margin.steps(-1, first, longest, wall + depth)
    # A column that is nearer the wall needs fewer steps, and takes equal fractions of them.
    numbers = np.arange(len(steps))
    needed = np.interp(wall - surface, steps, numbers)
    heights = surface[:, None] + np.interp(np.outer(needed, numbers[1:] / numbers[-1]), numbers, steps)
    heights[:, -1] = wall
    return heights
