"""How a noise's field follows its vector, if that is assigned to or is a control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from firedrake import TestFunction, assemble, dx, inner
from pyadjoint import stop_annotating

from .._backend.tape import Operation


class Following(Operation):
    """The field changes by the Riesz representer of the vector's change: the least that assembles to it."""

    what = "WhiteNoise.field"

    def __init__(self, field: Any) -> None:
        with stop_annotating():
            self._field = field.copy(deepcopy=True)

    def value(self, inputs: Sequence[Any]) -> Any:
        change = inputs[0].copy(deepcopy=True)
        change -= _tested(self._field, change.function_space().dual())
        result = self.tangent(inputs, [change])
        result += self._field
        return result

    def tangent(self, inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        return _projected(directions[0], self._field.function_space())

    def cotangent(self, inputs: Sequence[Any], dual: Any, which: int) -> Any:
        return _projected(dual, inputs[0].function_space().dual())


def _tested(function: Any, space: Any) -> Any:
    return assemble(inner(function, TestFunction(space)) * dx)


def _projected(dual: Any, space: Any) -> Any:
    """Project a Cofunction's Riesz representer. With the spaces swapped, this is its own transpose."""
    return _tested(dual.riesz_representation(), space).riesz_representation()
