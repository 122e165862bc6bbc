"""A mesh's owned cells as flat arrays. Each layer of an extruded column counts as a cell."""

import ctypes
from collections.abc import Iterator, Mapping
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level
from mpi4py import MPI
from pyop2 import op2

from .compilation import c_arguments
from .vectors import refresh_halos

_FACTORS = {
    "interval": (1,),
    "triangle": (2,),
    "tetrahedron": (3,),
    "quadrilateral": (1, 1),
    "hexahedron": (1, 1, 1),
}
_memcmp = ctypes.CDLL(None).memcmp


def simplex_factors(mesh: fd.MeshGeometry) -> tuple[int, ...]:
    """The dimensions of the simplices whose product is the mesh's reference cell."""
    cell = mesh.ufl_cell()
    parts = cell.sub_cells if isinstance(cell, ufl.TensorProductCell) else [cell]
    names = [part.cellname for part in parts]
    if not set(names) <= set(_FACTORS) or cell.topological_dimension > 3:
        raise ValueError(f"white noise needs cells with a length, area or volume, not a mesh of {cell} cells")
    return sum((_FACTORS[name] for name in names), ())


def _heights(mesh: fd.MeshGeometry) -> np.ndarray:
    """The number of cells in each owned column."""
    cells = mesh.cell_set
    if not mesh.extruded:
        return np.ones(cells.size, int)
    bottom, top = cells.layers_array[: cells.size if mesh.variable_layers else 1].T
    return np.broadcast_to(top - bottom - 1, cells.size)


def owned_size(V: WithGeometry) -> tuple[int, int, int]:
    """For the largest block of a space: this rank's cells, the dofs of one of them, and their dimension."""
    sizes = []
    for block in V:
        dofs = 1 if block.ufl_element().family() == "Real" else block.finat_element.space_dimension()
        sizes.append((int(_heights(block.mesh()).sum()), dofs, block.mesh().topological_dimension))
    return max(sizes)


def _columns_and_layers(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    heights = _heights(mesh)
    column = np.arange(len(heights)).repeat(heights)
    return column, np.arange(len(column)) - (np.cumsum(heights) - heights)[column]


def cell_nodes(V: WithGeometry) -> np.ndarray:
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


def least_at_vertices(mesh: fd.MeshGeometry, vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Replace ``values[cell, vertex]`` by the least value that any cell has at that vertex. Collective.

    ``vertices`` are those of the reference cell. Copies of a vertex across a periodic seam are one vertex.
    """
    V = fd.FunctionSpace(mesh, "CG", 1)
    values_of_basis = V.finat_element.fiat_equivalent.tabulate(0, vertices)[(0,) * vertices.shape[1]]
    nodes, dat = cell_nodes(V)[:, values_of_basis.argmax(axis=0)], fd.Function(V).dat
    dat._data.fill(np.inf)
    np.minimum.at(dat._data, nodes, values)
    dat.local_to_global_begin(op2.MIN)
    dat.local_to_global_end(op2.MIN)
    return dat.data_ro_with_halos[nodes]


def refinements(
    fine: fd.MeshGeometry, coarse: fd.MeshGeometry
) -> Iterator[tuple[fd.MeshGeometry, fd.MeshGeometry, np.ndarray]] | None:
    """The steps ``(mesh, coarser mesh, parent of each cell)`` down a hierarchy; None if none joins the two.

    A cell whose parent this rank does not own has a negative one.
    """
    if fine.topology is coarse.topology:
        return iter(())
    (hierarchy, top), (other, bottom) = get_level(fine), get_level(coarse)
    if hierarchy is None or hierarchy is not other or top < bottom:
        return None
    if not isinstance(hierarchy.fine_to_coarse_cells, Mapping):  # A NonNestedHierarchy has a list of None.
        return None
    meshes = hierarchy._meshes
    first, last = (int(level * hierarchy.refinements_per_level) for level in (top, bottom))
    steps, parents_of = range(first, last, -1), hierarchy.fine_to_coarse_cells
    maps: list = [parents_of.get(get_level(meshes[i])[1]) for i in steps]
    if any(parents is None or parents.shape[1:] != (1,) for parents in maps):
        return None
    return (
        (meshes[i], meshes[i - 1], _parents(meshes[i], meshes[i - 1], parents[:, 0]))
        for i, parents in zip(steps, maps)
    )


def _parents(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, parent_column: np.ndarray) -> np.ndarray:
    column, layer = _columns_and_layers(fine)
    heights, parent = _heights(coarse), parent_column[column]
    if not ((parent >= 0) & (parent < len(heights))).all():
        return np.full(len(column), -1)
    return (np.cumsum(heights) - heights)[parent] + layer * heights[parent] // _heights(fine)[column]


class CoordinateWatch:
    """Detects a change of a mesh's coordinates since this object was made. Collective."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        refresh_halos([mesh.coordinates])
        # PyOP2's version counter misses writes through a view taken earlier, so compare the values.
        now = mesh.coordinates.dat.data_ro
        self._mesh = mesh
        #: The coordinates at set-up, halo included.
        self.coordinates = mesh.coordinates.dat.data_ro_with_halos.copy()
        #: Whether this rank's coordinates differ. Not collective.
        self.moved = partial(_memcmp, *c_arguments(now, self.coordinates, now.nbytes))

    def check(self) -> None:
        """Raise on every rank if any coordinate has changed."""
        comm, moved = self._mesh.comm, bool(self.moved())
        if moved if comm.size == 1 else comm.allreduce(moved, op=MPI.LOR):
            raise RuntimeError(
                f"the coordinates of mesh {self._mesh.name!r} have moved since set-up: "
                "make a new noise, field or projector on the moved mesh"
            )
