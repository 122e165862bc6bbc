"""What the estimator asks of a source of randomness."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeGuard
from weakref import WeakValueDictionary

import numpy as np
from mpi4py import MPI
from numpy.random import SeedSequence

from .directions import Normals
from .faults import Faults
from .sobol import Points

if TYPE_CHECKING:
    from firedrake import Constant, Function
    from firedrake.functionspaceimpl import WithGeometry

#: Puts the realisation with this index into both inputs of a pair. Collective.
Draw = Callable[[int], None]


class Resolution(NamedTuple):
    """One rank's part of the mesh that an input lives on."""

    cells: int = 0
    dofs_per_cell: int = 0
    dimension: int = 0
    #: Summed over the ranks, modulo 2**64, it is equal on two levels only if their cells are.
    fingerprint: int = 0


class Driven(Protocol):
    """A field that a noise drives: all that an estimator knows of it.

    When it has been made, it calls ``noise.register(self)``. At each update it calls
    ``activity.note_update(self)`` and, if its noise has times, ``activity.note_step``.
    """

    faults: Faults
    #: What its parameters are written in.
    parameter_functions: list[Function]
    parameter_constants: list[Constant]

    @property
    def noise(self) -> RandomInput | Sequence[RandomInput]:
        """Its noise. A sum of fields has a list of them, with which its parts register in its place."""

    def function_space(self) -> WithGeometry: ...

    def influence(self) -> np.ndarray:
        """Return how much the noise in each owned cell of its mesh matters, in (0, 1]. Collective."""

    def fault_over_samples(self, count: int) -> str:
        """Return what is wrong if its latest updates, up to ``count``, were samples of one model; or ""."""


class RandomInput:
    """The base class of all that a model may list in its ``noise``.

    A subclass calls ``activity.note_draw(self)`` whenever it takes a new realisation, so that the estimator
    can tell when a level samples by itself.

    Attributes
    ----------
    comm : mpi4py.MPI.Comm
        The ranks that hold it together; None if each has all of it.
    """

    comm: MPI.Comm | None

    # A subclass need not call a constructor, so these are set when the first field registers.
    _driven: WeakValueDictionary[int, Driven] | None = None
    _registered = 0

    def register(self, field: Driven) -> None:
        """For a field: note that this input drives it. That does not keep the field alive."""
        if self._driven is None:
            self._driven = WeakValueDictionary()
        self._driven[self._registered] = field
        self._registered += 1

    def driven_fields(self) -> dict[int, Driven]:
        """For the estimator: return the fields that Python has not deleted, by their order of creation."""
        return dict(self._driven or {})

    @property
    def index(self) -> int | None:
        """The number of the realisation held."""
        raise NotImplementedError

    @property
    def times(self) -> np.ndarray | None:
        """The ends of the steps that a level should walk through; None for an input without any."""
        return None

    @property
    def coordinates(self) -> int | None:
        """How many of the first Sobol' coordinates it takes; None if it shares in the rest, as noise does."""
        return None

    def couple(self, coarse: Self | None, seed: SeedSequence) -> Draw:
        """Return a function that draws from the stream of ``seed``, into this input and its twin. Collective.

        ``coarse`` is the twin on the level below, or None on level 0. Each of the two must get the
        distribution that it would have alone.
        """
        raise NotImplementedError

    def couple_in_pairs(
        self, coarse: Self | None, seed: SeedSequence, points: Points | None, fields: Sequence[Driven]
    ) -> Draw:
        """As :meth:`couple`, but realisation 2i + 1 is the opposite of 2i.

        With ``points``, which are this input's own coordinates, pair i follows number i of them.
        ``fields`` are those of the two levels, and tell where the coordinates are best spent.
        """
        raise NotImplementedError(f"{type(self).__name__} supports sampling='random' only.")

    def normals(self) -> Normals:
        """Return access to the normals behind this input, by which it is steered towards data. Collective."""
        raise NotImplementedError(
            f"{type(self).__name__} cannot be steered, as it does not define normals()."
        )

    def describe(self) -> str:
        """Return text that is the same on any number of ranks. A checkpoint needs it to match. Collective."""
        raise NotImplementedError

    def resolution(self) -> Resolution:
        """Return the size of the input's mesh, by which levels are compared; all zeros without a mesh."""
        return Resolution()


def is_driven(value: object) -> TypeGuard[Driven]:
    """Whether ``value`` is a field. Unlike ``isinstance`` with a protocol, this runs none of its code."""
    return all(hasattr(type(value), name) for name in ("influence", "fault_over_samples"))
