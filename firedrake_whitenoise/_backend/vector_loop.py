"""One integral of a linear form as a compiled loop, which computes several cells at once."""

import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2
from pyop2.compilation import load

from .compilation import SIMD_FLAGS, bare_call, source
from .matrices.generated import GeneratedLoop, UnknownCode
from .versions.shortcuts import internal

_generate_code_from_global_kernel = internal("pyop2.global_kernel", "_generate_code_from_global_kernel")


def call_in_lanes(parloop: "op2.Parloop") -> Callable[[], None]:
    """Like `bare_call`, which it is for a loop that cannot be rewritten. It takes longer to compile."""
    wrapper = parloop.global_kernel
    if wrapper._extruded:  # A column holds more cells than a batch.
        return bare_call(parloop)
    code = _rewritten(_generate_code_from_global_kernel(wrapper, parloop.comm), wrapper.local_kernel)
    if code is None:
        return bare_call(parloop)
    flags = (*wrapper._cppargs, "-fopenmp-simd", "-Wno-unused", *SIMD_FLAGS)
    library = load(code, "c", cppargs=flags, ldargs=wrapper._ldargs, comm=parloop.comm)
    integer = np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))
    return partial(
        library.add, integer(0), integer(parloop.iterset.size), *map(ctypes.c_void_p, parloop.arglist)
    )


def _rewritten(code: str, kernel: Any) -> str | None:
    """Put the form's kernel and the loop around it into vector_loop.c, or return None if they do not fit."""
    try:
        loop = GeneratedLoop(code, kernel)
    except UnknownCode:
        return None
    # The kernel must be called once, directly within the outermost loop, for `continue` to skip the rest.
    is_called_once = re.findall(rf"^( *){kernel.name}\(", loop.body, re.MULTILINE) == [" " * 4]
    if not (loop.has_range and is_called_once) or loop.statements is None:
        return None
    return Template(source(Path(__file__).with_suffix(".c"))).substitute(
        loop.substitutions,
        arguments=", ".join(each.split()[-1] for each in loop.parameters.split(", ")[2:]),
        statements=loop.statements,
    )
