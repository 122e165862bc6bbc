"""The package's C files, compiled through PyOP2's cache."""

import ctypes
import platform
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2 import compilation
from pyop2.compilation import load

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
    return re.sub(
        r'^#include "(.+)"$',
        lambda match: _text(path.parent / match[1]),
        path.read_text(encoding="utf-8"),
        flags=re.MULTILINE,
    )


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
