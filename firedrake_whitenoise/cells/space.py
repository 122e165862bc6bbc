"""A function space as a list of scalar components, each with a basis and local factors."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry, WithGeometryBase
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from scipy.sparse import csr_array

from .._backend import elements
from .._backend.cells import cell_nodes
from .._backend.compilation import as_map
from .basis import Basis
from .factors import Factors, degree_and_power, local_factors, riesz_factors
from .geometry import Cells


@dataclass(eq=False)
class Component:
    """One physical component of a space's values.

    A cell adds ``H z`` to the numbers ``offset + entries[cell]`` of subfunction ``block``.
    """

    basis: Basis
    factors: Factors
    block: int
    entries: np.ndarray
    offset: int

    def binder(self, arrays: list[np.ndarray]) -> Callable[[slice, np.ndarray], Callable[[], None]]:
        """Return ``bind(cells, z)``, whose step adds those cells' H z to ``arrays``. Collective."""
        bind, out = self.factors.binder(self.basis.cells.comm), arrays[self.block][self.offset :]
        columns = self.factors.table.shape[1]
        return lambda which, z: bind(which, out, self.entries[which], z.reshape(-1, columns))

    def coefficients(self, numbers: list[np.ndarray], total: int) -> csr_array:
        """Return the matrix from a Function's ``total`` numbers to its coefficients in the cells' bases.

        ``numbers`` are the global ones of each block, and negative for those that are left out.
        """
        H = self.factors.dense()
        rows = np.arange(count := H.shape[0] * H.shape[1]).reshape(*H.shape[:2], 1)
        rows, columns, _ = np.broadcast_arrays(
            rows, numbers[self.block][self.offset + self.entries][:, None], H
        )
        kept = columns >= 0
        return csr_array((H[kept], (rows[kept], columns[kept])), shape=(count, total))


def check_space(V: object, name: str = "V") -> None:
    """Raise unless white noise is defined on this space."""
    if not isinstance(V, WithGeometryBase):
        raise TypeError(f"{name} must be a Firedrake function space, not {type(V).__name__} ({V!s:.60})")
    if ufl.duals.is_dual(V):
        raise TypeError(f"{name} is a dual space: pass the primal space, {name}.dual()")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise NotImplementedError(
            "white noise needs a real, double precision build of Firedrake, "
            f"but this one's scalars are {np.dtype(PETSc.ScalarType)}"
        )
    without_volume = elements.families(V.ufl_element()) & {"HDiv Trace", "Quadrature", "Boundary Quadrature"}
    if without_volume:
        raise ValueError(
            f"L² white noise has no meaning on {name}: {min(without_volume)} elements, like all trace and "
            "quadrature elements, are not defined throughout a cell"
        )


class Space:
    """The components of ``V``, in the order of its flattened value. Making one is collective."""

    def __init__(self, V: WithGeometry) -> None:
        self.V, self.comm = V, V.comm
        cells: dict[tuple[fd.MeshGeometry, bytes | None], Cells] = {}
        bases: dict[tuple[Cells, int, int], Basis] = {}
        self._bases = []
        for block in V:
            element = elements.base_element(block.ufl_element())
            parts = elements.subcells(element)
            where = (block.mesh(), None if parts is None else parts.tobytes())
            if where not in cells:
                cells[where] = Cells(block.mesh(), parts)
            which = (cells[where], *degree_and_power(cells[where], element))
            if which not in bases:
                bases[which] = Basis(*which)
            self._bases.append(bases[which])
        self.watches = [each.watch for each in cells.values()]
        self.components = self._components(V, riesz=False)
        self.trim()

    def trim(self) -> None:
        """Free what only a set-up needs."""
        for basis in self._bases:
            basis.cells.trim()

    def check_unmoved(self) -> None:
        """Raise if a mesh has moved since set-up. Collective."""
        for watch in self.watches:
            watch.check()

    def discontinuous(self) -> tuple[WithGeometry, list[Component]]:
        """The space without continuity, and components that give the Riesz representer in it. Collective."""
        blocks = [fd.FunctionSpace(U.mesh(), elements.discontinuous(U.ufl_element())) for U in self.V]
        V = fd.MixedFunctionSpace(blocks) if type(self.V.ufl_element()) is fd.MixedElement else blocks[0]
        return V, self._components(V, riesz=True)

    def _components(self, V: WithGeometry, *, riesz: bool) -> list[Component]:
        components = []
        for i, (block, basis) in enumerate(zip(V, self._bases)):
            element = elements.base_element(block.ufl_element())
            with stop_annotating():
                factors = riesz_factors(basis, element) if riesz else local_factors(basis, element)
            nodes = cell_nodes(block)
            entries = as_map(nodes if block.block_size == 1 else nodes * block.block_size)
            offsets = elements.copies(block.ufl_element())
            for offset in offsets:
                # An off-diagonal number of a symmetric tensor is the mean of two components.
                share = 1 / offsets.count(offset) if riesz else 1
                components += [Component(basis, H.scaled(share), i, entries, offset) for H in factors]
        return components
