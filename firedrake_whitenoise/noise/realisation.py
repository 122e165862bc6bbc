"""The state of a noise: its normals, cell by cell, and the vector and field made from them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._backend.tape import Link, Operation
from .._backend.taping.variables import note_data, owned_values, snapshot
from .._backend.vectors import Accumulator
from ..cells.space import Space
from ..linear.scales import largest

Step = Callable[[], None]

#: Gives a context in which the normals and the vector are those of an earlier draw.
Revisit = Callable[[], AbstractContextManager[None]]

#: The field assembles to the vector within this fraction of the vector's largest entry.
ROUNDING = 1e-14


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
        self._revisit: Revisit | None = None
        #: The stream that was last drawn from, the index there, and 1 if this is the opposite of that.
        self.origin: tuple[Any, int, int] = None, 0, 0

    def negate(self) -> None:
        """Turn the normals and the vector into their opposites, before `finish`."""
        for array in *self.z, *self.vector.arrays:
            np.negative(array, out=array)

    def finish(self, index: int | None, revisit: Revisit | None) -> None:
        """Complete the vector, and bring the field up to date if anyone has asked for it.

        With ``revisit``, a tape that has a checkpointing schedule need not store the values.
        """
        self.vector.end()
        self.index, self._revisit = index, revisit
        note_data(self.cofunction, revisit and partial(self._earlier_vector, revisit))
        if self._field_steps:
            self._update_field(self.field)
            self.link()

    def _update_field(self, field: fd.Function) -> None:
        for step in self._field_steps:
            step()
        for values, copy in self._seen:
            copy[...] = values
        note_data(field, self._revisit and partial(self._earlier_field, self._revisit))

    def _earlier_vector(self, revisit: Revisit) -> fd.Cofunction:
        with revisit():
            return self.cofunction.copy(deepcopy=True)

    def _earlier_field(self, revisit: Revisit) -> fd.Function:
        with revisit(), self._field_vector.preserved():
            for step in self._field_steps:
                step()
            return self.field.copy(deepcopy=True)

    @cached_property
    def field(self) -> Any:
        self.space.check_unmoved()
        V, components = self.space.discontinuous()
        field = fd.Function(V, name="white_noise")
        vector = self._field_vector = Accumulator(field)
        loads = [each.binder(vector.arrays)(slice(None), z) for each, z in zip(components, self.z)]
        owned = [dat.data_ro for dat in self.cofunction.dat]
        self._seen = [(values, values.copy()) for values in owned]  # The vector that the field is from.
        self.link = Link(field, self.cofunction, Following)
        self._field_steps = [vector.begin, *loads, vector.end]
        self._update_field(field)
        self._note_earlier_assignment()
        return field

    def _note_earlier_assignment(self) -> None:
        """Mark the field as behind, if the vector is no longer what the normals give."""
        drawn = fd.Cofunction(self.cofunction.function_space())
        vector = Accumulator(drawn)
        for component, z in zip(self.space.components, self.z):
            component.binder(vector.arrays)(slice(None), z)()
        vector.end()
        for dat, (values, copy) in zip(drawn.dat, self._seen, strict=True):
            if not np.allclose(dat.data_ro, values, 0, 1e-10 * abs(values).max(initial=0)):
                copy[...] = np.nan

    @property
    def has_field(self) -> bool:
        return bool(self._field_steps)

    def follow_assignment(self) -> None:
        """Bring the field up to date with values that the user has put into the vector. Collective."""
        field, comm = self.field, self.space.comm
        same = all(np.array_equal(*pair) for pair in self._seen)
        if not (same if comm.size == 1 else comm.allreduce(same, op=MPI.LAND)):
            self.link.note_changed_source()
            with stop_annotating():
                field.assign(Following(field).value([self.cofunction]))
            note_data(field)
            for values, copy in self._seen:
                copy[...] = values
        self.link()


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
    return fd.assemble(fd.inner(function, fd.TestFunction(space)) * fd.dx)


def _projected(dual: Any, space: Any) -> Any:
    """Project a Cofunction's Riesz representer. With the spaces swapped, this is its own transpose."""
    return _tested(dual.riesz_representation(), space).riesz_representation()
