"""What a level of a model returns, as flat rows: numbers, arrays and Functions, alone or by name."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from firedrake import Function

from ..._backend.meshes import is_point_cloud
from ..errors import ContractError
from ..records.quantity import real_array
from ..records.tally import Array, Name
from .fields import FieldQuantity
from .points import PointValues
from .source import Outputs, Rows, called


class ModelOutputs(Outputs):
    """The quantities of a model, which may be Functions. Its methods are collective on the member."""

    def __init__(self) -> None:
        super().__init__()
        self._points: dict[Name, PointValues] = {}

    def rows(self, level: int, value: Any) -> Rows:
        """Return a copy of ``value``, which the level may overwrite at its next call, as one row a name."""
        return {name: self._row(level, name, part) for name, part in self._parts(level, value).items()}

    def copy(self, level: int, value: Any) -> Any:
        """Return a copy of ``value`` in its own form, without checking that it is finite."""
        copies = {
            name: Function(part.function_space()).assign(part)
            if isinstance(part, Function)
            else real_array(part, _origin(level, name))[()]
            for name, part in self._parts(level, value).items()
        }
        return self.as_given(copies)

    def _parts(self, level: int, value: Any) -> dict[Name, Any]:
        parts = self.by_name(level, value)
        for name, part in parts.items():
            if isinstance(part, Function) and is_point_cloud(part.function_space()):
                parts[name] = self._points.setdefault(name, PointValues()).in_given_order(part, level)
        return parts

    def _row(self, level: int, name: Name, value: Any) -> Array:
        if isinstance(value, Function):
            row = self._field(level, name, value).flatten(value)
        else:
            row = real_array(value, _origin(level, name))
            self.expect_shape(level, name, row.shape)
        if not (math.isfinite(value) if isinstance(value, float) else np.isfinite(row).all()):
            where = "" if name is None else f" for {name!r}"
            raise FloatingPointError(f"the model of level {level} returned NaN or infinity{where}")
        return row.reshape(1, row.size)

    def _field(self, level: int, name: Name, value: Any) -> FieldQuantity:
        known, below = self.quantities.setdefault(level, {}), self.quantities.get(level - 1, {}).get(name)
        if name not in known and (level == 0 or isinstance(below, FieldQuantity)):
            known[name] = FieldQuantity(value.function_space(), below)
        quantity = known.get(name)
        if not isinstance(quantity, FieldQuantity):
            raise ContractError(
                f"Level {level} returned a Function, but {called(name)} was a number or an array before. "
                "Return a Function for every sample and level, or for none."
            )
        return quantity


def _origin(level: int, name: Name) -> str:
    return f"Calling level {level}" if name is None else f"For {name!r}, level {level}"
