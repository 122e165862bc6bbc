"""A mesh's owned cells as flat arrays. Each layer of an extruded column counts as a cell."""

import ctypes
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake.mg.utils import get_level
from mpi4py import MPI

from .compilation import c_arguments

_FACTORS = {
    "interval": (1,),
    "triangle": (2,),
    "tetrahedron": (3,),
    "quadrilateral": (1, 1),
    "hexahedron": (1, 1, 1),
}
_memcmp = ctypes.CDLL(None).memcmp


def simplex_factors(mesh: Any) -> tuple[int, ...]:
    """The dimensions of the simplices whose product is the mesh's reference cell."""
    cell = mesh.ufl_cell()
    names = [
        part.cellname for part in (cell.sub_cells if isinstance(cell, ufl.TensorProductCell) else [cell])
    ]
    if not set(names) <= set(_FACTORS) or cell.topological_dimension > 3:
        raise ValueError(f"white noise needs cells with a length, area or volume, not a mesh of {cell} cells")
    return sum((_FACTORS[name] for name in names), ())


def _heights(mesh: Any) -> np.ndarray:
    """The number of cells in each owned column."""
    cells = mesh.cell_set
    if not mesh.extruded:
        return np.ones(cells.size, int)
    bottom, top = cells.layers_array[: cells.size if mesh.variable_layers else 1].T
    return np.broadcast_to(top - bottom - 1, cells.size)


def _columns_and_layers(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    heights = _heights(mesh)
    column = np.arange(len(heights)).repeat(heights)
    return column, np.arange(len(column)) - (np.cumsum(heights) - heights)[column]


def cell_nodes(V: Any) -> np.ndarray:
    """The nodes of each cell, for a space that is not mixed."""
    mesh = V.mesh()
    if V.ufl_element().family() == "Real":
        return np.zeros((_heights(mesh).sum(), 1), int)
    nodes = V.cell_node_map()
    if not mesh.extruded:
        return nodes.values
    column, layer = _columns_and_layers(mesh)
    steps = layer[:, None]
    if mesh.extruded_periodic:
        wrap = 0 if nodes.offset_quotient is None else nodes.offset_quotient
        steps = (steps + wrap) % (mesh.layers - 1) - wrap % (mesh.layers - 1)
    return nodes.values[column] + steps * nodes.offset


def refinements(fine: Any, coarse: Any) -> Iterator[tuple[Any, Any, np.ndarray]] | None:
    """The steps ``(mesh, coarser mesh, parent of each cell)`` down a hierarchy; None if there is no way.

    A cell whose parent this rank does not own has a negative one.
    """
    if fine.topology is coarse.topology:
        return iter(())
    (hierarchy, top), (other, bottom) = get_level(fine), get_level(coarse)
    if hierarchy is None or hierarchy is not other or top < bottom:
        return None
    meshes = hierarchy._meshes
    first, last = (int(level * hierarchy.refinements_per_level) for level in (top, bottom))
    maps = [hierarchy.fine_to_coarse_cells.get(get_level(meshes[i])[1]) for i in range(first, last, -1)]
    if any(parents is None or parents.shape[1:] != (1,) for parents in maps):
        return None
    return (
        (meshes[i], meshes[i - 1], _parents(meshes[i], meshes[i - 1], parents[:, 0]))
        for i, parents in zip(range(first, last, -1), maps)
    )


def _parents(fine: Any, coarse: Any, parent_column: np.ndarray) -> np.ndarray:
    column, layer = _columns_and_layers(fine)
    heights, parent = _heights(coarse), parent_column[column]
    if not ((parent >= 0) & (parent < len(heights))).all():
        return np.full(len(column), -1)
    return (np.cumsum(heights) - heights)[parent] + layer * heights[parent] // _heights(fine)[column]


class CoordinateWatch:
    """Notices when a mesh's coordinates are no longer those that it was made with."""

    def __init__(self, mesh: Any) -> None:
        # PyOP2's version counter misses writes through a view taken earlier, so compare the values.
        now = mesh.coordinates.dat.data_ro
        self._mesh = mesh
        #: Whether this rank's coordinates differ. Not collective.
        self.moved = partial(_memcmp, *c_arguments(now, now.copy(), now.nbytes))

    def check(self) -> None:
        """Raise on every rank if any coordinate has changed."""
        comm, moved = self._mesh.comm, bool(self.moved())
        if moved if comm.size == 1 else comm.allreduce(moved, op=MPI.LOR):
            raise RuntimeError(
                f"the coordinates of mesh {self._mesh.name!r} have moved since set-up: "
                "make a new noise, field or projector on the moved mesh"
            )
