"""Direct access to the numbers of a Function or Cofunction, and to a rank's copies of other ranks' numbers.

PyOP2 exchanges a halo only if it has seen a write. It misses one through an array that the user has kept,
and ranks may disagree about it. So these functions do not rely on its flag. Every exchange is collective.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeAlias

import numpy as np
from firedrake import Cofunction, Constant, Function, PETSc
from mpi4py import MPI
from pyop2 import op2

#: What holds the numbers of a Function, a Cofunction or a Constant.
Carrier: TypeAlias = "op2.Dat | op2.MixedDat | op2.DatView | op2.Global | op2.Constant"


def distinct_parts(carriers: Iterable[Carrier]) -> list[Carrier]:
    """Return each Dat or Global behind ``carriers`` once. For a component, that is the whole vector."""
    parts = (part for carrier in carriers for part in carrier)
    wholes = (part._parent if isinstance(part, op2.DatView) else part for part in parts)
    return list({id(whole): whole for whole in wholes}.values())


def has_halo(part: Carrier) -> bool:
    """Whether there is a halo to keep up to date. The coordinates of a RelabeledMesh are read-only."""
    shared = isinstance(part, op2.Dat) and part.comm.size > 1 and part.dataset.halo is not None
    return shared and bool(part._data.flags.writeable)


def exchange(dats: Iterable[op2.Dat]) -> None:
    """Copy the owners' values into the halos of these Dats."""
    for dat in dats:
        dat.halo_valid = False
        dat.global_to_local_begin(op2.READ)
        dat.global_to_local_end(op2.READ)


def refresh_halos(functions: Iterable[Function | Cofunction | Constant]) -> None:
    """Bring the halos of Functions, Cofunctions and Constants up to date."""
    exchange(filter(has_halo, distinct_parts(function.dat for function in functions)))


class Accumulator:
    """Lets compiled loops add into a Function or Cofunction, between :meth:`begin` and :meth:`end`."""

    def __init__(self, function: Function | Cofunction) -> None:
        self._dats = list(function.dat)
        self._comm = function.comm
        self._shared = self._dats if self._comm.size > 1 else []
        #: A flat view of each subfunction's numbers, halo included.
        self.arrays = [dat._data.reshape(-1) for dat in self._dats]

    def begin(self) -> None:
        for array in self.arrays:
            array.fill(0)

    def end(self) -> None:
        """Add the halos to their owners. Collective."""
        for dat in self._shared:
            if isinstance(dat, op2.Global):
                self._comm.Allreduce(MPI.IN_PLACE, dat._data)
            else:
                dat.local_to_global_begin(op2.INC)
                dat.local_to_global_end(op2.INC)
        self._note_write()

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Restore the present values at the end of this context."""
        try:
            with preserving(self.arrays):
                yield
        finally:
            self._note_write()

    def _note_write(self) -> None:
        for dat in self._dats:
            dat.halo_valid = False
            dat.increment_dat_version()


@contextmanager
def preserving(arrays: Sequence[np.ndarray]) -> Iterator[None]:
    """Restore the arrays' present values at the end of this context."""
    copies = [each.copy() for each in arrays]
    try:
        yield
    finally:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy


def reading(function: Function | Cofunction) -> AbstractContextManager[PETSc.Vec]:
    """``function.dat.vec_ro``, also for a component of a vector, which has no Vec of its own."""
    return _component_vec(function, False) if isinstance(function.dat, op2.DatView) else function.dat.vec_ro


def writing(function: Function | Cofunction) -> AbstractContextManager[PETSc.Vec]:
    """``function.dat.vec_wo``, also for a component of a vector."""
    return _component_vec(function, True) if isinstance(function.dat, op2.DatView) else function.dat.vec_wo


@contextmanager
def _component_vec(function: Function | Cofunction, write: bool) -> Iterator[PETSc.Vec]:
    values = function.dat.data_ro.copy()
    vec = PETSc.Vec().createWithArray(values, size=(len(values), None), comm=function.comm)
    yield vec
    vec.destroy()
    if write:
        function.dat.data_wo[:] = values
