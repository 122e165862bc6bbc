"""A Function on a VertexOnlyMesh as a quantity: an array with one row for each point."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._backend.meshes import PointOrder, point_order
from ..errors import ContractError
from ..records.tally import Array


class PointValues:
    """Reads the values at points, which must be the same points on every level."""

    def __init__(self) -> None:
        self._points: Array | None = None
        self._orders: dict[int, tuple[Any, PointOrder]] = {}

    def in_given_order(self, function: Any, level: int) -> Array:
        """Return all values on every rank, in the order in which the points were given. Collective."""
        mesh = function.subfunctions[0].function_space().mesh()
        if level not in self._orders or self._orders[level][0] is not mesh:
            self._orders[level] = mesh, self._checked_order(mesh, level)
        points, places = self._orders[level][1]
        blocks = [
            part.dat.data_ro.reshape(len(places), part.function_space().block_size)
            for part in function.subfunctions
        ]
        own = np.hstack(blocks)
        values = np.empty((len(points), own.shape[1]))
        for where, rows in mesh.comm.allgather((places, own)) if mesh.comm.size > 1 else [(places, own)]:
            values[where] = rows
        shape = function.ufl_shape
        # A symmetric tensor stores fewer numbers than its shape has.
        return values.reshape(len(points), *shape) if np.prod(shape) == own.shape[1] else values

    def _checked_order(self, mesh: Any, level: int) -> PointOrder:
        order = point_order(mesh)
        missing = np.setdiff1d(
            np.arange(len(order.points)), np.concatenate(mesh.comm.allgather(order.places))
        )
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
