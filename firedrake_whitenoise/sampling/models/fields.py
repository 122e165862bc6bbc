"""Quantities that are Functions: their flat vectors, their L² norm, and the way from level to level."""

from __future__ import annotations

import finat.ufl
import firedrake as fd
import numpy as np
from firedrake.embedding import get_embedding_dg_element
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from ..._backend.assembly import is_real
from ...collective import LargeMessages
from ...supermesh.projection import SupermeshProjector
from ..errors import ContractError
from ..records.quantity import Quantity
from ..records.tally import Array
from .labels import matching_columns

NODAL_FAMILIES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")


class FieldQuantity(Quantity):
    """A Function in ``space``, held as its values at nodes, block after block of a mixed space."""

    distributed = True

    def __init__(self, space: WithGeometry) -> None:
        blocks = [block.collapse() for block in space]
        self.space: WithGeometry = space
        self.comm = blocks[0].comm
        self._blocks = list(map(_Block, blocks))
        self._cuts_below: np.ndarray = np.empty(0, int)
        # If the level below is on other ranks: those, and where they have each of our ranks' coarse entries.
        self._comm_below, self._columns = self.comm, list[np.ndarray]()
        self._cuts: np.ndarray = np.cumsum([block.work.dat.data_ro.size for block in self._blocks])[:-1]
        self._labels: Array | None = None
        super().__init__((sum(block.nodal.dim() for block in self._blocks),))

    def pair_with(self, coarse: FieldQuantity) -> None:
        """Prepare to lift the values of the next coarser level, as it is built on the same ranks."""
        if self.space.value_shape != coarse.space.value_shape:
            raise ContractError(
                f"A level returned a Function of shape {self.space.value_shape}, and the level below one of "
                f"shape {coarse.space.value_shape}. Return the same kind of field on every level."
            )
        for block, below in zip(self._blocks, coarse._blocks, strict=True):
            block.pair_with(below)
        self.coarse, self._cuts_below = coarse, coarse._cuts

    def match_below(self, below: Quantity) -> None:
        if self.coarse is below or self._columns:
            return
        assert self.coarse and isinstance(below, FieldQuantity)
        known = np.hstack(LargeMessages(below.comm).allgather(below.labels()))
        if not (columns := matching_columns(known, LargeMessages(self.comm).allgather(self.coarse.labels()))):
            raise ContractError(
                f"A level returned a Function with other degrees of freedom on {self.comm.size} ranks than "
                f"on {below.comm.size}. Build the same mesh and space on any communicator."
            )
        self._comm_below, self._columns = below.comm, columns

    def as_coarse(self, values: Array) -> Array:
        if not self._columns:
            return values
        whole = np.concatenate(LargeMessages(self._comm_below).allgather(values), axis=-1)
        return whole[..., self._columns[self.comm.rank]]

    def in_order_below(self, values: Array) -> Array:
        return values[..., np.argsort(np.concatenate(self._columns))] if self._columns else values

    def flatten(self, function: fd.Function) -> Array:
        """Return a copy of this rank's nodal values."""
        if function.function_space() != self.space:
            raise ContractError(
                "A level returned Functions in different spaces. Build its mesh and its space once, "
                "when the level is made."
            )
        pairs = zip(self._blocks, function.subfunctions, strict=True)
        return np.concatenate([block.values(part) for block, part in pairs])

    def _split(self, rows: Array) -> list[tuple[_Block, Array]]:
        return list(zip(self._blocks, np.split(rows, self._cuts, axis=-1), strict=True))

    def squares(self, rows: Array) -> Array:
        return self.comm.allreduce(sum(block.squares(part) for block, part in self._split(rows)))

    def largest(self, vector: Array) -> float:
        return float(self.comm.allreduce(vector.max(initial=-np.inf), op=MPI.MAX))

    def total(self, vector: Array) -> float:
        return float(self.comm.allreduce(vector.sum()))

    def lift_coarse(self, rows: Array) -> Array:
        pairs = zip(self._blocks, np.split(rows, self._cuts_below, axis=-1), strict=True)
        return np.hstack([block.lift(part) for block, part in pairs])

    def mean_value(self, vector: Array) -> fd.Function:
        mean = fd.Function(self.space, name="mean")
        for (block, part), out in zip(self._split(vector), mean.subfunctions, strict=True):
            block.restore(part, out)
        return mean

    def nodal_value(self, vector: Array, name: str = "variance") -> fd.Function:
        spaces = [block.nodal for block in self._blocks]
        values = fd.Function(fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0], name=name)
        for (_, part), out in zip(self._split(vector), values.subfunctions, strict=True):
            _assign(out, part)
        return values

    def labels(self) -> Array:
        if self._labels is None:
            self._labels = np.hstack([block.labels(number) for number, block in enumerate(self._blocks)])
        return self._labels


class _Block:
    """One block of a space.

    Degrees of freedom that are not point values (fluxes, moments, derivatives) have no pointwise variance,
    and their signs depend on the partition. Such a block is held in the discontinuous space that contains it.
    """

    def __init__(self, space: WithGeometry) -> None:
        element = space.ufl_element()
        self.nodal = space
        self._given = None
        if not _is_nodal(element) or space.boundary_set:
            self.nodal = fd.FunctionSpace(space.mesh(), get_embedding_dg_element(element, space.value_shape))
            self._given = fd.Function(space)
            self._embedding = fd.get_interpolator(fd.interpolate(self._given, self.nodal))
        self.work = fd.Function(self.nodal)
        mass = fd.inner(fd.TrialFunction(self.nodal), fd.TestFunction(self.nodal)) * fd.dx
        self._mass = fd.assemble(mass, mat_type="aij").petscmat
        self._x, self._y = self._mass.createVecs()
        self._below: _Block | None = None
        self._projector: SupermeshProjector | None = None

    def pair_with(self, below: _Block) -> None:
        self._below = below
        if below.nodal != self.nodal:
            self._projector = SupermeshProjector(below.nodal, self.nodal)

    def values(self, function: fd.Function) -> Array:
        """Return the nodal values of a Function in the user's space."""
        if self._given is not None:
            _assign(self._given, function.dat.data_ro)
            self._embedding.assemble(tensor=self.work)
            function = self.work
        return np.ravel(function.dat.data_ro)

    def restore(self, values: Array, out: fd.Function) -> None:
        """Put nodal values back into the user's space."""
        if is_real(out.function_space()):
            volume = fd.assemble(1 * fd.dx(self.nodal.mesh()))
            values = np.array(fd.assemble(_assign(self.work, values) * fd.dx) / volume)
        elif self._given is not None:
            parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
            values = self._given.project(_assign(self.work, values), solver_parameters=parameters).dat.data_ro
        _assign(out, values)

    def squares(self, rows: Array) -> Array:
        """Return this rank's part of ``xᵀ M x`` for each row."""
        squares = np.empty(len(rows))
        for number, row in enumerate(rows):
            self._x.array_w[:] = row
            self._mass.mult(self._x, self._y)
            squares[number] = row @ self._y.array_r
        return squares

    def lift(self, rows: Array) -> Array:
        if self._projector is None or self._below is None:
            return rows
        lifted = np.empty((len(rows), self.work.dat.data_ro.size))
        for row, out in zip(rows, lifted, strict=True):
            self._projector.project(_assign(self._below.work, row), out=self.work)
            out[:] = self.work.dat.data_ro.ravel()
        return lifted

    def labels(self, number: int) -> Array:
        """Label each entry by its block, its component, and the centre and radius of its ``φ²``.

        Unlike the position of a node, these tell apart the nodes that discontinuous cells share.
        """
        mesh, element = self.nodal.mesh(), self.nodal.ufl_element()
        scalar = fd.FunctionSpace(mesh, element.sub_elements[0] if element.sub_elements else element)
        points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        lower = np.min(mesh.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        upper = np.max(mesh.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        x = (fd.SpatialCoordinate(mesh) - fd.Constant(lower)) / fd.Constant((upper - lower).max())
        product = fd.TrialFunction(scalar) * fd.TestFunction(scalar)
        weights = [1, *(x[axis] for axis in range(len(lower))), fd.inner(x, x)]
        mass, *moments = (fd.assemble(w * product * fd.dx, diagonal=True).dat.data_ro.copy() for w in weights)
        components = self.nodal.block_size
        centres = np.repeat(np.array(moments) / mass, components, axis=1)
        block, component = np.full(centres.shape[1], number), np.tile(np.arange(components), len(mass))
        return np.vstack([block, component, centres])


def _is_nodal(element: finat.ufl.FiniteElementBase) -> bool:
    """Whether every degree of freedom is the value of one component at a point."""
    if isinstance(element, finat.ufl.VectorElement | finat.ufl.TensorElement):
        return _is_nodal(element.sub_elements[0])
    if isinstance(element, finat.ufl.TensorProductElement):
        return all(map(_is_nodal, element.factor_elements))
    return element.family() in NODAL_FAMILIES and "integral" not in str(element.variant())


def _assign(function: fd.Function, values: Array) -> fd.Function:
    data = function.dat.data_wo
    data[...] = values.reshape(data.shape)
    return function
