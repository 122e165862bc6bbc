"""The state of a noise: its normals, cell by cell, and the vector and field made from them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from .._backend.tape import Directions, Link, Operation, Values
from .._backend.taping.variables import note_data, owned_values, snapshot
from .._backend.vectors import Accumulator
from ..cells.space import Space
from ..linear.scales import largest
from ..random.normals import Stream

Step = Callable[[], None]

#: Gives a context in which the normals and the vector are those of an earlier draw.
Redraw = Callable[[], AbstractContextManager[None]]

#: The field assembles to the vector within this fraction of the vector's largest entry.
ROUNDING = 1e-14


class Realisation:
    """The normals ``z[component][cell, j]`` behind a Cofunction's present values."""

    #: With times: goes to a step of the path that was last drawn.
    go_to: Callable[[int], None]

    #: With times: gives a context in which ``z`` holds a step of the path that was last drawn.
    redraw_step: Callable[[int], AbstractContextManager[None]]

    def __init__(self, space: Space, cofunction: fd.Cofunction, times: np.ndarray | None = None) -> None:
        self.space, self.times, self.step = space, times, 0
        self.z = [np.zeros((len(each.basis.cells), each.basis.size)) for each in space.components]
        self.index: int | None = None
        self.cofunction, self.vector = cofunction, Accumulator(cofunction)
        self._field_steps: list[Step] = []
        self._redraw: Redraw | None = None
        #: The pipeline that made the present values, and whether `get_normals` has been called since.
        self.filled_by: object = None
        self.was_read = False
        #: The stream that was last drawn from, the index there, and 1 if this is the opposite of that.
        self.origin: tuple[Stream | None, int, int] = None, 0, 0

    def negate(self) -> None:
        """Turn the normals and the vector into their opposites, before `finish`."""
        for array in *self.z, *self.vector.arrays:
            np.negative(array, out=array)

    def finish(self, pipeline: object, index: int | None, redraw: Redraw | None) -> None:
        """Complete the vector, and bring the field up to date if anyone has asked for it.

        With ``redraw``, a tape that has a checkpointing schedule need not store the values.
        """
        self.vector.end()
        self.index, self._redraw = index, redraw
        self.filled_by, self.was_read = pipeline, False
        note_data(self.cofunction, redraw and partial(self._earlier_vector, redraw))
        if self._field_steps:
            self._update_field(self.field)
            self.link()

    def _update_field(self, field: fd.Function) -> None:
        for step in self._field_steps:
            step()
        for values, copy in self._last_vector:
            copy[...] = values
        note_data(field, self._redraw and partial(self._earlier_field, self._redraw))

    def _earlier_vector(self, redraw: Redraw) -> fd.Cofunction:
        with redraw():
            return self.cofunction.copy(deepcopy=True)

    def _earlier_field(self, redraw: Redraw) -> fd.Function:
        with redraw(), self._field_vector.preserved():
            for step in self._field_steps:
                step()
            return self.field.copy(deepcopy=True)

    @cached_property
    def field(self) -> fd.Function:
        self.space.check_unmoved()
        V, components = self.space.discontinuous()
        field = fd.Function(V, name="white_noise")
        vector = self._field_vector = Accumulator(field)
        loads = [each.binder(vector.arrays)(slice(None), z) for each, z in zip(components, self.z)]
        owned = [dat.data_ro for dat in self.cofunction.dat]
        # Views of the vector, each with a copy of the values from which the field was computed.
        self._last_vector = [(values, values.copy()) for values in owned]
        self.link = Link(field, self.cofunction, _FieldUpdate)
        self._field_steps = [vector.begin, *loads, vector.end]
        self._update_field(field)
        if not self.matches_normals():  # It was assigned to, so the field is out of date.
            for _, copy in self._last_vector:
                copy[...] = np.nan
        return field

    def matches_normals(self) -> bool:
        """Whether this rank's part of the vector is still what the normals give. Collective."""
        drawn = fd.Cofunction(self.cofunction.function_space())
        vector = Accumulator(drawn)
        for component, z in zip(self.space.components, self.z):
            component.binder(vector.arrays)(slice(None), z)()
        vector.end()
        pairs = ((ours.data_ro, dat.data_ro) for ours, dat in zip(drawn.dat, self.cofunction.dat))
        return all(np.allclose(held, ours, 0, 1e-10 * abs(ours).max(initial=0)) for ours, held in pairs)

    def flat_normals(self) -> np.ndarray:
        """Return ``z`` in a new array, in the order in which a noise that is not coupled takes it."""
        return np.concatenate([each.ravel() for each in self.z])

    @property
    def has_field(self) -> bool:
        return bool(self._field_steps)

    def follow_assignment(self) -> None:
        """Bring the field up to date with values that the user has put into the vector. Collective."""
        field, comm = self.field, self.space.comm
        same = all(np.array_equal(*pair) for pair in self._last_vector)
        if not (same if comm.size == 1 else comm.allreduce(same, op=MPI.LAND)):
            self.link.note_changed_source()
            with stop_annotating():
                field.assign(_FieldUpdate(field).value([self.cofunction]))
            note_data(field)
            for values, copy in self._last_vector:
                copy[...] = values
        self.link()


class _FieldUpdate(Operation):
    """A noise's field as a function of its vector, for when that is assigned to or is a control.

    The field changes by the Riesz representer of the vector's change, which is the smallest change that
    assembles to it.
    """

    what = "WhiteNoise.field"

    def __init__(self, field: fd.Function) -> None:
        self._field, self._space = snapshot(field), field.function_space()

    def value(self, inputs: Values) -> fd.Function:
        result, change = self._field().copy(deepcopy=True), inputs[0].copy(deepcopy=True)
        change -= _assembled(result, change.function_space().dual())
        gap, size = largest(result.comm, [owned_values(change), owned_values(inputs[0])])
        if not gap <= ROUNDING * size:  # Most replays are of the same noise, and need no solves.
            result += self.tangent(inputs, [change])
        return result

    def tangent(self, inputs: Values, directions: Directions) -> fd.Function:
        return _projected(directions[0], self._space)

    def cotangent(self, inputs: Values, dual: fd.Cofunction, which: int) -> fd.Function:
        return _projected(dual, inputs[0].function_space().dual())


def _assembled(function: fd.Function, space: WithGeometry) -> fd.Cofunction:
    return fd.assemble(fd.inner(function, fd.TestFunction(space)) * fd.dx)


def _projected(dual: fd.Cofunction, space: WithGeometry) -> fd.Function:
    """Project a Cofunction's Riesz representer. With the spaces swapped, this is its own transpose."""
    return _assembled(dual.riesz_representation(), space).riesz_representation()
