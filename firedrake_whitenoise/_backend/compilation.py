"""The package's C files, compiled through PyOP2's cache: as libraries, or as kernels in a loop over cells."""

import ctypes
import platform
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike
from pyop2 import compilation, op2
from pyop2.compilation import load
from pyop2.datatypes import IntType
from pyop2.global_kernel import compile_global_kernel
from pyop2.local_kernel import CStringLocalKernel

from .versions.support import calling_internals

SIMD_FLAGS = ("-Wno-psabi", *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"))

# PyOP2 asks for -ffast-math, but results must not depend on how a compiler regroups sums.
# It asks gcc 15 for only -O2, which leaves short loops rolled up.
_FLAGS = ("-O3", "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", *SIMD_FLAGS)


def _avoid_wrong_code(compiler: Any) -> None:
    """Keep gcc 15 and later from vectorising loops, in all that PyOP2 compiles from now on.

    They can vectorise an outer loop wrongly, such as that over a kernel's points with a sum over basis
    functions inside. Firedrake's own remedy, -O2, does not prevent it. The wrong values come without any
    error, and could reach a result through any of the user's forms, so this is not limited to our kernels.
    """
    inherited = getattr(compiler, "bugfix_cflags", None)
    if not isinstance(inherited, property):
        return

    def flags(self: object) -> tuple[str, ...]:
        version = getattr(self, "_version", None)
        is_affected = version is not None and version.major >= 15
        return (*inherited.__get__(self), *["-fno-tree-loop-vectorize"] * is_affected)

    compiler.bugfix_cflags = property(flags)


for _name in "LinuxGnuCompiler", "MacGNUCompiler":
    _avoid_wrong_code(getattr(compilation, _name, None))


@cache
def _text(path: Path) -> str:
    # The package's headers are pasted in, so that the cache sees when they change.
    text = path.read_text(encoding="utf-8")
    return re.sub(r'(?m)^#include "(.+)"$', lambda match: _text(path.parent / match[1]), text)


def source(path: Path, defines: Mapping[str, object] | None = None) -> str:
    """The text of a C file, after a ``#define`` for each entry of ``defines``."""
    return "".join(f"#define {name} {value}\n" for name, value in (defines or {}).items()) + _text(Path(path))


def load_library(
    path: Path,
    comm: MPI.Comm,
    defines: Mapping[str, object] | None = None,
    *,
    cflags: Sequence[str] = (),
    ldflags: Sequence[str] = (),
) -> ctypes.CDLL:
    """Compile a C file, or find it in the cache. Collective."""
    code = source(path, defines)
    with calling_internals():
        return load(code, "c", cppargs=(*_FLAGS, *cflags), ldargs=(*ldflags, "-lm"), comm=comm)


def c_arguments(*values: object) -> tuple[Any, ...]:
    """Arrays as pointers, which keep them alive, and integers as ``int64_t``."""
    return tuple(map(_c_argument, values))


def _c_argument(value: object) -> object:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("compiled code needs contiguous arrays")
        return value.ctypes.data_as(ctypes.c_void_p)
    return ctypes.c_int64(int(value)) if isinstance(value, int | np.integer) else value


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
        accesses = tuple(access[argument.use] for argument in arguments)
        dtypes = tuple(np.dtype(argument.dtype) for argument in arguments)
        with calling_internals():
            kernel = CStringLocalKernel(code, path.stem, accesses=accesses, dtypes=dtypes)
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
