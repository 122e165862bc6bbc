"""The pieces of meshes in one hierarchy: the finest mesh's own cells. No supermesh is needed."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._backend.cells import refinements
from .._backend.compilation import c_arguments, load_library
from ..cells.basis import Basis
from ..cells.geometry import Cells, chunks, positions
from ..cells.reference import Shape
from ..collective import on_all_ranks
from .exchange import Ghosts
from .pieces import Layout, Pieces


class Nesting(NamedTuple):
    """The coarse cell that each fine cell came from, and the affine map between their canonical frames.

    ``exact`` tells whether the two also coincide in space. On a refined sphere they do not.
    """

    parents: np.ndarray
    maps: np.ndarray
    exact: bool


def find_nesting(fine: Cells, coarse: Cells) -> Nesting | None:
    """How one mesh refines another or is the same; None if it does not. Collective."""
    shape, comm = fine.shape, fine.comm
    steps = refinements(fine.mesh, coarse.mesh)
    if steps is None or len(coarse.splits) > 1 or shape is not coarse.shape:
        return None
    parents, part = np.divmod(np.arange(len(fine)), len(fine.splits))
    maps = shape.symmetries[fine.orientation] @ fine.splits[part]
    for child, parent, up in steps:
        vertices, midpoints = positions(child, shape.vertices), positions(parent, shape.lattice(2))
        step = _maps_into_parents(shape, vertices, midpoints, up)
        if not on_all_ranks(comm, step is not None) or step is None:
            return None
        parents, maps = up[parents], maps @ step[parents]
    maps = maps @ np.linalg.inv(shape.symmetries).round()[coarse.orientation[parents]]

    points, gaps = shape.lattice(max(fine.degree, coarse.degree)), np.empty(len(fine))
    for which in chunks(len(fine), len(points) ** 2):
        origin, theirs = fine.nodes[which, :1], coarse.nodes[parents[which]]
        here = shape.interpolation(fine.degree, points) @ (fine.nodes[which] - origin)
        there = shape.interpolation(coarse.degree, shape.apply(maps[which], points)) @ (theirs - origin)
        gaps[which] = abs(here - there).max(axis=(1, 2))
    if fine.negligible(gaps):
        return Nesting(parents, maps, exact=True)
    close = (gaps < 0.5 * coarse.widths()[parents]).all()
    refined = fine.mesh.topology is not coarse.mesh.topology
    return Nesting(parents, maps, exact=False) if on_all_ranks(comm, refined and close) else None


def _maps_into_parents(
    shape: Shape, vertices: np.ndarray, midpoints: np.ndarray, parents: np.ndarray
) -> np.ndarray | None:
    """Each child's map into its parent's reference cell; None unless the children tile it by halving."""
    if (parents < 0).any():
        return None
    nearest = np.empty(vertices.shape[:2], int)
    for which in chunks(len(vertices), vertices.shape[1] * midpoints.shape[1]):
        offsets = vertices[which, :, None] - midpoints[parents[which], None]
        nearest[which] = np.einsum("cvpa,cvpa->cvp", offsets, offsets).argmin(axis=-1)
    corners = shape.lattice(2)[nearest]
    maps = (2 * shape.map_onto(corners)).round() / 2
    shares = abs(np.linalg.det(maps))
    tiled = (shares > 0.1).all() and np.allclose(np.bincount(parents, shares, len(midpoints)), 1)
    return maps if tiled and (shape.apply(maps, shape.vertices) == corners).all() else None


def nested_pieces(bases: Sequence[Basis], nestings: Sequence[Nesting]) -> Pieces:
    """One piece for each cell of the first mesh, given its nesting in each of the others. Collective."""
    fine, shape = bases[0].cells, bases[0].cells.shape
    cells = np.column_stack([np.arange(len(fine)), *(each.parents for each in nestings)]).astype(np.int32)
    identity = np.broadcast_to(np.eye(shape.dimension + 1), nestings[0].maps.shape)
    maps = np.stack([identity, *(each.maps for each in nestings)], axis=1)
    affine = all(basis.cells.affine for basis in bases)
    alike = all(each.exact for each in nestings) and len({basis.power for basis in bases}) == 1
    sizes = [basis.size for basis in bases]
    layout = Layout(bases, max(sizes) if affine or alike else sum(sizes))

    # On affine cells a factor depends only on where the child lies in its parent, so few are distinct.
    examples = kinds = np.arange(len(fine))
    if affine and len(fine):
        rows = (maps + 0.0).reshape(len(fine), -1)
        as_bytes = rows.view(f"V{rows[0].nbytes}")[:, 0]
        _, examples, kinds = np.unique(as_bytes, return_index=True, return_inverse=True)

    points, weights = shape.quadrature(2 * max(b.degree for b in bases) + max(b.extra_degree for b in bases))
    factorise = load_library(Path(__file__).with_suffix(".c"), fine.comm, layout.defines).factorise_all
    factors = np.empty((len(examples), layout.offsets[-1]))
    for which in chunks(len(examples), sum(sizes) * max(len(points), sum(sizes))):
        pieces = examples[which]
        values = [_values(basis, cells[pieces, i], maps[pieces, i], points) for i, basis in enumerate(bases)]
        joint = np.concatenate(values, axis=1)
        gram = (joint * weights) @ joint.swapaxes(1, 2)
        factorise(*c_arguments(len(gram), gram, factors[which]))
    ghosts = [Ghosts(len(basis.cells)) for basis in bases]
    return Pieces(bases, ghosts, layout, cells, factors[kinds], whole=layout.width == sizes[0])


def _values(basis: Basis, cells: np.ndarray, maps: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The basis as ``[piece, function, point]``, times the root of the volume that a point stands for."""
    shape = basis.cells.shape
    points = shape.apply(maps, points)
    roots = abs(np.linalg.det(maps))[:, None, None] ** 0.5
    values = shape.tabulate(basis.degree, points).swapaxes(1, 2) * roots
    if basis.cholesky is None:
        return values
    rho = basis.cells.density(points, cells)
    return np.linalg.solve(basis.cholesky[cells], values * rho[:, None] ** (0.5 - basis.power))
