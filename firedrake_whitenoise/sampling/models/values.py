"""What a level of a model returns, as flat rows: numbers, arrays and Functions, alone or by name."""

import math
from collections.abc import Callable

import numpy as np
from firedrake import Function, MeshGeometry

from ..._backend.meshes import PointOrder, is_point_cloud, point_order
from ..errors import ContractError
from ..records.quantity import Quantity, real_array
from ..records.tally import Array, Name
from .fields import FieldQuantity
from .source import Outputs, Rows, called, suffix_for


class ModelOutputs(Outputs):
    """The quantities of a model, which may be Functions. Its methods are collective on the member.

    ``is_guest`` is as in `Levels`.
    """

    def __init__(
        self, allows_infinity: bool = False, is_guest: Callable[[int, int], bool] = lambda level, size: False
    ) -> None:
        super().__init__()
        self._allows_infinity, self._is_guest = allows_infinity, is_guest
        self._guests: dict[int, dict[Name, Quantity]] = {}
        self._points: dict[Name, PointValues] = {}

    def rows(self, level: int, value: object) -> Rows:
        """Return a copy of ``value``, which the level may overwrite at its next call, as one row a name."""
        return {name: self._row(level, name, part) for name, part in self._parts(level, value).items()}

    def copy(self, level: int, value: object) -> object:
        """Return a copy of ``value`` in its own form, without checking that it is finite."""
        copies = {
            name: part[()] if isinstance(part, np.ndarray) else Function(part.function_space()).assign(part)
            for name, part in self.numbers(level, value).items()
        }
        return self.as_given(copies)

    def numbers(self, level: int, value: object) -> dict[Name, Array | Function]:
        """Return the parts of ``value``: Functions as they are, and copies of the others as arrays."""
        return {
            name: part if isinstance(part, Function) else real_array(part, _origin(level, name))
            for name, part in self._parts(level, value).items()
        }

    def _parts(self, level: int, value: object) -> dict[Name, object]:
        parts = self.by_name(level, value)
        for name, part in parts.items():
            if isinstance(part, Function) and is_point_cloud(part.function_space()):
                parts[name] = self._points.setdefault(name, PointValues()).in_given_order(part, level)
        return parts

    def _row(self, level: int, name: Name, value: object) -> Array:
        if isinstance(value, Function):
            row = self._field(level, name, value).flatten(value)
        else:
            row = real_array(value, _origin(level, name))
            self.expect_shape(level, name, row.shape)
        if not (math.isfinite(value) if isinstance(value, float) else np.isfinite(row).all()):
            if not self._allows_infinity:
                raise FloatingPointError(
                    f"the model of level {level} returned NaN or infinity{suffix_for(name)}"
                )
            if isinstance(value, Function):  # Its nodal values may be sums of infinities of both signs.
                row = np.where(np.isnan(row), np.inf, row)
            elif np.isnan(row).any():
                raise ContractError(
                    f"on_failure returned NaN{suffix_for(name)} on level {level}. Return what the failed "
                    "sample counts as, such as math.inf."
                )
        return row.reshape(1, row.size)

    def _field(self, level: int, name: Name, value: Function) -> FieldQuantity:
        size = value.comm.size
        known, below = self._known(level, size), self.quantities.get(level - 1, {}).get(name)
        if name not in known and (level == 0 and below is None or isinstance(below, FieldQuantity)):
            new = FieldQuantity(value.function_space())
            # Beside a guest, either level of the pair may be the first to return its Function.
            if not self._is_guest(level, size):
                if level and isinstance(coarse := self._known(level - 1, size).get(name), FieldQuantity):
                    new.pair_with(coarse)
            elif isinstance(fine := self.quantities.get(level + 1, {}).get(name), FieldQuantity):
                fine.pair_with(new)
            known[name] = new
        quantity = known.get(name)
        if not isinstance(quantity, FieldQuantity):
            raise ContractError(
                f"Level {level} returned a Function, but {called(name)} was a number or an array before. "
                "Return a Function for every sample and level, or for none."
            )
        return quantity

    def _known(self, level: int, size: int) -> dict[Name, Quantity]:
        return (self._guests if self._is_guest(level, size) else self.quantities).setdefault(level, {})


def _origin(level: int, name: Name) -> str:
    return f"Calling level {level}" if name is None else f"For {name!r}, level {level}"


class PointValues:
    """Reads the values at points, which must be the same points on every level."""

    def __init__(self) -> None:
        self._points: Array | None = None
        self._orders: dict[tuple[int, int], tuple[MeshGeometry, PointOrder]] = {}

    def in_given_order(self, function: Function, level: int) -> Array:
        """Return all values on every rank, in the order in which the points were given. Collective."""
        mesh = function.subfunctions[0].function_space().mesh()
        if (key := (level, mesh.comm.size)) not in self._orders or self._orders[key][0] is not mesh:
            self._orders[key] = mesh, self._checked_order(mesh, level)
        points, places = self._orders[key][1]
        parts = function.subfunctions
        own = np.hstack([f.dat.data_ro.reshape(len(places), f.function_space().block_size) for f in parts])
        values = np.empty((len(points), own.shape[1]))
        for where, rows in mesh.comm.allgather((places, own)) if mesh.comm.size > 1 else [(places, own)]:
            values[where] = rows
        shape = function.ufl_shape
        # A symmetric tensor stores fewer numbers than its shape has.
        return values.reshape(len(points), *shape) if np.prod(shape) == own.shape[1] else values

    def _checked_order(self, mesh: MeshGeometry, level: int) -> PointOrder:
        order = point_order(mesh)
        located = np.concatenate(mesh.comm.allgather(order.places))
        missing = np.setdiff1d(np.arange(len(order.points)), located)
        if len(missing):
            raise ContractError(
                f"Point {missing[0]} of the VertexOnlyMesh, at {order.points[missing[0]].tolist()}, is "
                f"outside the mesh of level {level}. Leave it out, or raise the mesh's tolerance."
            )
        if self._points is None:
            self._points = order.points
        first, room = self._points, 1e-12 * abs(self._points).max(initial=0)
        if first.shape != order.points.shape or not np.allclose(first, order.points, rtol=0, atol=room):
            raise ContractError(
                f"Level {level} returned values at other points than before, or in another order. "
                "Give every level's VertexOnlyMesh the same points."
            )
        return order
