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
from pyop2.compilation import load

# PyOP2 asks for -ffast-math. Results must not depend on how a compiler regroups sums.
_FLAGS = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi") + (
    ("-mprefer-vector-width=512",) if platform.machine() == "x86_64" else ()
)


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
    return load(source(path, defines), "c", cppargs=(*_FLAGS, *cflags), ldargs=(*ldflags, "-lm"), comm=comm)


def c_arguments(*values: Any) -> tuple[Any, ...]:
    """Arrays as pointers, which keep them alive, and whole numbers as ``int64_t``."""
    return tuple(map(_c_argument, values))


def _c_argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("compiled code needs contiguous arrays")
        return value.ctypes.data_as(ctypes.c_void_p)
    return ctypes.c_int64(int(value)) if isinstance(value, int | np.integer) else value
