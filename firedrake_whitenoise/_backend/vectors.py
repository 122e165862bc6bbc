"""Direct access to the numbers of a Function or Cofunction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from firedrake import Cofunction, Function, PETSc
from mpi4py import MPI
from pyop2 import op2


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


@contextmanager
def as_vec(function: Function | Cofunction, *, write: bool = False) -> Iterator[PETSc.Vec]:
    """``dat.vec_ro`` or ``dat.vec_wo``, also for a component of a vector, which has no Vec of its own."""
    if not isinstance(function.dat, op2.DatView):
        with function.dat.vec_wo if write else function.dat.vec_ro as vec:
            yield vec
        return
    values = function.dat.data_ro.copy()
    vec = PETSc.Vec().createWithArray(values, size=(len(values), None), comm=function.comm)
    yield vec
    vec.destroy()
    if write:
        function.dat.data_wo[:] = values
