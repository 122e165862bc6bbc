"""The values at a mesh's nodes of a function on its box, where a cell has become one or more others."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace
from scipy.sparse import csr_array

from .._backend import elements
from .._backend.cells import cell_nodes, simplex_factors
from .._backend.numbering import global_nodes, owned_nodes
from ..cells.geometry import chunks
from ..cells.reference import Shape, shape_of
from .record import Embedding, cell_corners


def evaluation_rows(embedding: Embedding, source: Any, space: Any) -> csr_array:
    """Return this rank's rows of the matrix that evaluates ``source`` at the nodes of ``space``."""
    mesh, comm, shape = space.mesh(), space.comm, shape_of(simplex_factors(embedding.box))
    corners = embedding.collect(cell_corners(embedding.box))
    dofs = embedding.collect(global_nodes(source)[cell_nodes(source)])
    x = Function(VectorFunctionSpace(mesh, space.ufl_element())).interpolate(ufl.SpatialCoordinate(mesh))
    x = x.dat.data_ro_with_halos.reshape(-1, shape.dimension)

    # Flat pieces follow a twisted face only roughly, so a node on it may lie in either cell beside it.
    nodes = cell_nodes(space)
    flat = nodes.ravel()
    tries = np.union1d(
        np.unique(flat, return_index=True)[1], len(flat) - 1 - np.unique(flat[::-1], return_index=True)[1]
    )
    cell, node = tries // nodes.shape[1], flat[tries]
    outside, piece, points = (
        np.empty(len(node)),
        np.empty(len(node), int),
        np.empty((len(node), shape.dimension)),
    )
    for part in chunks(len(node), 32 * embedding.pieces):
        offsets = corners[cell[part]] - x[node[part], None, None]
        found = _preimages(shape, offsets.reshape(-1, *offsets.shape[2:])).reshape(
            len(offsets), -1, shape.dimension
        )
        beyond = shape.distance_outside(found)
        piece[part], outside[part] = beyond.argmin(axis=1), beyond.min(axis=1)
        points[part] = found[np.arange(len(found)), piece[part]]

    # Several ranks may locate one node. Its owner keeps the piece from which the node is least far outside.
    numbers, bounds = global_nodes(space)[node], np.cumsum(comm.allgather(owned_nodes(space)))
    owner, offer = np.searchsorted(bounds, numbers, "right"), (numbers, outside, points, dofs[cell, piece])
    offers = comm.alltoall([[each[owner == rank] for each in offer] for rank in range(comm.size)])
    numbers, outside, points, columns = map(np.concatenate, zip(*offers))
    order = np.lexsort([outside, numbers])
    best = order[np.unique(numbers[order], return_index=True)[1]]

    degree = elements.polynomial_degree(source.ufl_element())
    basis = elements.reference_values(source.ufl_element(), shape.lattice(degree))
    weights = shape.interpolation(degree, points[best]) @ basis
    # Where a node is one of the box's, this makes the copy exact to the bit.
    weights = np.where(
        (abs(weights - weights.round()) < 1e-6).all(axis=1, keepdims=True), weights.round(), weights
    )
    starts = np.arange(len(best) + 1) * weights.shape[1]
    rows = csr_array((weights.ravel(), columns[best].ravel(), starts), shape=(len(best), source.dim()))
    rows.eliminate_zeros()
    rows.sort_indices()
    return rows


def _preimages(shape: Shape, corners: np.ndarray) -> np.ndarray:
    """Return the point of the shape that each cell maps to the origin, by Newton's method."""
    distances = abs(corners).sum(axis=2)
    nearest = distances.argmin(axis=1)
    active = np.flatnonzero(distances.min(axis=1) > 1e-12 * distances.max(axis=1))
    points = shape.vertices[nearest]
    points[active] = shape.vertices.mean(axis=0)
    for _ in range(20):
        # The map is linear along each axis, so these differences are its derivatives.
        steps = np.vstack([np.zeros(shape.dimension), np.eye(shape.dimension)])
        images = shape.interpolation(1, points[active, None] + steps) @ corners[active]
        jacobians = (images[:, 1:] - images[:, :1]).swapaxes(1, 2)
        change = np.linalg.solve(jacobians, images[:, 0, :, None])[..., 0]
        points[active] -= change
        active = active[abs(change).max(axis=1) > 1e-9]
        if len(shape.factors) == 1 or not len(active):
            break
    return points
