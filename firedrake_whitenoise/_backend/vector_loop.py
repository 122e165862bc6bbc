"""One integral of a linear form as a compiled loop, which computes several cells at once."""

import ctypes
import math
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
from .matrices.lanes import KernelArgument, declaration, in_lanes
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
    """Split PyOP2's C into the form's kernel and the loop around it, and put those into vector_loop.c."""
    local, loop = (
        re.search(rf"^(?:static )?void {name}\((.*)\)\n\{{\n((?:.*\n)*?)\}}$", code, re.MULTILINE)
        for name in (kernel.name, f"wrap_{kernel.name}")
    )
    if not (local and loop and re.match(r"\w+ const start, \w+ const end, ", loop[1])):
        return None
    # The kernel must be called once, directly within the outermost loop, for `continue` to skip the rest.
    if re.findall(rf"^( *){kernel.name}\(", loop[2], re.MULTILINE) != [" " * 4]:
        return None
    sizes = {argument.name: math.prod(argument.shape) for argument in kernel.code[kernel.name].args}
    declared = [(words[0], words[-1]) for words in map(str.split, local[1].split(", "))]
    output, *inputs = arguments = [KernelArgument(ctype, name, sizes[name]) for ctype, name in declared]
    if not inputs or (statements := in_lanes(local[2], arguments)) is None:
        return None
    scalar = partial(re.sub, r"\bfor \(", "SCALAR for (")  # For the reason in vectorise.h.
    rest = code.replace(local[0], "").replace(loop[0], "")
    return Template(source(Path(__file__).with_suffix(".c"))).substitute(
        preamble=re.sub(rf"^.*void (wrap_)?{kernel.name}\(.*;$", "", rest, flags=re.MULTILINE),
        kernel=kernel.name,
        kernel_parameters=local[1],
        parameters=loop[1],
        arguments=", ".join(each.split()[-1] for each in loop[1].split(", ")[2:]),
        loop=scalar(loop[2]),
        output=output.name,
        entries=output.size,
        statements="".join(f"__auto_type {name} = inputs->{name};\n" for _, name, _ in inputs)
        + scalar(statements),
        members="\n".join(declaration(*argument) for argument in inputs),
        copies="\n".join(
            f"for (int i = 0; i < {size}; i++) (({ctype} *)inputs->{name})[i * LANES + lane] = {name}[i];"
            for ctype, name, size in inputs
        ),
    )
