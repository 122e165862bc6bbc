"""How a noise's field follows its vector, if that is assigned to or is a control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from firedrake import TestFunction, assemble, dx, inner

from .._backend.tape import Operation
from .._backend.taping.variables import owned_values, snapshot
from ..linear.scales import largest

#: The field assembles to the vector within this fraction of the vector's largest entry.
ROUNDING = 1e-14


class Following(Operation):
    """The field changes by the Riesz representer of the vector's change: the least that assembles to it."""

    what = "WhiteNoise.field"

    def __init__(self, field: Any) -> None:
        self._field, self._space = snapshot(field), field.function_space()

    def value(self, inputs: Sequence[Any]) -> Any:
        result, change = self._field().copy(deepcopy=True), inputs[0].copy(deepcopy=True)
        change -= _tested(result, change.function_space().dual())
        gap, size = largest(result.comm, [owned_values(change), owned_values(inputs[0])])
        if not gap <= ROUNDING * size:  # Most replays are of the same noise, and need no solves.
            result += self.tangent(inputs, [change])
        return result

    def tangent(self, inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        return _projected(directions[0], self._space)

    def cotangent(self, inputs: Sequence[Any], dual: Any, which: int) -> Any:
        return _projected(dual, inputs[0].function_space().dual())


def _tested(function: Any, space: Any) -> Any:
    return assemble(inner(function, TestFunction(space)) * dx)


def _projected(dual: Any, space: Any) -> Any:
    """Project a Cofunction's Riesz representer. With the spaces swapped, this is its own transpose."""
    return _tested(dual.riesz_representation(), space).riesz_representation()
