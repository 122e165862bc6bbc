"""PyOP2 loops over cells, called without PyOP2's book-keeping."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from pyop2 import op2
from pyop2.datatypes import IntType
from pyop2.global_kernel import compile_global_kernel
from pyop2.local_kernel import CStringLocalKernel

from .compilation import c_arguments, source
from .versions.support import calling_internals


class Argument(NamedTuple):
    """How a kernel sees an array, ``size`` numbers at a time.

    It reads or writes the cell's own row, reads a table that all cells share, or adds to
    the entries that the cell's row of a map lists.
    """

    use: Literal["read", "write", "table", "add"]
    size: int
    dtype: DTypeLike = np.float64


class CellLoop:
    """The PyOP2 kernel in a C file, named like the file. Making one is collective."""

    def __init__(
        self, path: Path, defines: Mapping[str, object], arguments: Sequence[Argument], comm: MPI.Comm
    ) -> None:
        access = {"read": op2.READ, "write": op2.WRITE, "table": op2.READ, "add": op2.INC}
        code = source(path, defines)
        with calling_internals():
            kernel = CStringLocalKernel(
                code,
                path.stem,
                accesses=tuple(access[argument.use] for argument in arguments),
                dtypes=tuple(np.dtype(argument.dtype) for argument in arguments),
            )
            loop = op2.GlobalKernel(kernel, list(map(_describe, arguments)))
            self._wrapper = compile_global_kernel(loop, comm)

    def bind(self, cells: int, *arrays: np.ndarray) -> Callable[[], None]:
        """The loop over the first ``cells`` rows, given an array for each argument and then the map."""
        return partial(self._wrapper, 0, cells, *c_arguments(*arrays))


def _describe(argument: Argument) -> "op2.GlobalKernelArg | op2.DatKernelArg":
    if argument.use == "table":
        return op2.GlobalKernelArg((argument.size,))
    if argument.use == "add":
        return op2.DatKernelArg((1,), op2.MapKernelArg(argument.size))
    return op2.DatKernelArg((argument.size,))


def as_map(entries: np.ndarray) -> np.ndarray:
    """An array of indices in the layout that :meth:`CellLoop.bind` needs for a map."""
    return np.ascontiguousarray(entries, dtype=IntType)


def bare_call(parloop: "op2.Parloop") -> Callable[[], None]:
    """A parloop's compiled wrapper, bound to its data and owned entities. It exchanges no halo."""
    wrapper = compile_global_kernel(parloop.global_kernel, parloop.comm)
    return partial(wrapper, 0, parloop.iterset.size, *parloop.arglist)
