"""The state of a noise: its normals, cell by cell, and the vector and field made from them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from .._backend.vectors import Accumulator
from ..cells.space import Space

Step = Callable[[], None]


class Realisation:
    """The normals ``z[component][cell, j]`` behind a Cofunction's present values."""

    #: With times: goes to a step of the path that was last drawn.
    go_to: Callable[[int], None]

    def __init__(self, space: Space, cofunction: Any, times: Any = None) -> None:
        self.space, self.times, self.step = space, times, 0
        self.z = [np.zeros((len(each.basis.cells), each.basis.size)) for each in space.components]
        self.index: int | None = None
        self.cofunction, self.vector = cofunction, Accumulator(cofunction)
        self._field_steps: list[Step] = []

    def negate(self) -> None:
        """Turn the normals and the vector into their opposites, before `finish`."""
        for array in *self.z, *self.vector.arrays:
            np.negative(array, out=array)

    def finish(self, index: int | None) -> None:
        """Complete the vector, and bring the field up to date if anyone has asked for it."""
        self.vector.end()
        self.index = index
        for step in self._field_steps:
            step()

    @cached_property
    def field(self) -> Any:
        self.space.check_unmoved()
        V, components = self.space.discontinuous()
        field = fd.Function(V, name="white_noise")
        vector = Accumulator(field)
        loads = [each.binder(vector.arrays)(slice(None), z) for each, z in zip(components, self.z)]
        self._field_steps = [vector.begin, *loads, vector.end]
        for step in self._field_steps:
            step()
        return field
