"""One integral of a bilinear form as a compiled loop, which adds to an array at precomputed offsets."""

import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from string import Template
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyop2.compilation import load

from ..compilation import SIMD_FLAGS, c_arguments, source
from ..versions.shortcuts import internal
from .generated import GeneratedLoop, UnknownCode

ParloopBuilder = internal("firedrake.assemble", "ParloopBuilder")
add_profiling_events = internal("pyop2.compilation", "add_profiling_events")
_generate_code_from_global_kernel = internal("pyop2.global_kernel", "_generate_code_from_global_kernel")

_FLAGS = ("-fopenmp-simd", "-Wno-unused", *SIMD_FLAGS)


class _Sink(ctypes.Structure):
    _fields_ = [
        *[(name, ctypes.c_int64) for name in ("cells", "height", "width")],
        *[(name, ctypes.c_void_p) for name in ("rows", "columns", "values", "places")],
    ]


class MatrixLoop:
    """The loop of one of an assembler's ``local_kernels``. Making one is collective.

    Attributes
    ----------
    blocks
        The parts of the test and the trial space that it couples.
    inputs
        The Dats and Globals that it reads.
    """

    def __init__(self, assembler: Any, kernel: Any, subdomain: int | str) -> None:
        self._sink, self.blocks = _Sink(), kernel.indices
        subdomains = assembler.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        matrix = SimpleNamespace(dtype=np.dtype(float), _kernel_args_=(ctypes.addressof(self._sink),))
        builder = ParloopBuilder(assembler._form, (), kernel, subdomain, subdomains, False)
        self._parloop = parloop = builder.build(matrix)
        self.inputs = [argument.data for argument in parloop.arguments[1:]]
        wrapper = parloop.global_kernel
        code = _rewritten(_generate_code_from_global_kernel(wrapper, parloop.comm), wrapper.local_kernel)
        cppargs = (*wrapper._cppargs, *_FLAGS)
        library = load(code, "c", cppargs=cppargs, ldargs=wrapper._ldargs, comm=parloop.comm)
        add_profiling_events(library, wrapper.local_kernel.events)
        integer = np.ctypeslib.as_ctypes_type(np.dtype(PETSc.IntType))
        arguments = integer(0), integer(parloop.iterset.size), *map(ctypes.c_void_p, parloop.arglist)
        self._record, self._add = partial(library.record, *arguments), partial(library.add, *arguments)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the test and the trial nodes of each owned cell or facet, in the loop's order."""
        sink = self._sink
        sink.cells, sink.rows = 0, None
        self._record()
        rows, columns = (np.empty((sink.cells, count), PETSc.IntType) for count in (sink.height, sink.width))
        sink.cells, sink.rows, sink.columns = 0, rows.ctypes.data, columns.ctypes.data
        self._record()
        return rows, columns

    def bind(self, values: np.ndarray, places: np.ndarray) -> Callable[[], None]:
        """Return a step that adds entry (i, j) of each cell's matrix to ``values[places[cell, i, j]]``."""
        self._arrays = self._sink.values, self._sink.places = c_arguments(values, places)
        return self._add


def _rewritten(code: str, kernel: Any) -> str:
    """Put the form's kernel and the loop around it into loop.c."""
    loop = GeneratedLoop(code, kernel)
    # loop.c replaces the kernel's call and the insertion after it, and passes a _Sink in place of the Mat.
    steps = rf"\b{kernel.name}\(.*\);\s*MatSetValuesBlockedLocal\(.*, ADD_VALUES\);"
    calls = re.findall(rf"\b(?:Mat\w+|{kernel.name})\(", loop.body)
    if not (loop.has_range and re.search(steps, loop.body) and len(calls) == 2):
        raise UnknownCode("the generated C does not add each cell's matrix in the expected way")
    return Template(source(Path(__file__).with_suffix(".c"))).substitute(
        loop.substitutions,
        sink=re.findall(r"\bMat (?:const )?(\w+)", loop.parameters)[0],
        in_lanes=int(loop.statements is not None),
        statements=loop.kernel_body if loop.statements is None else loop.statements,
    )
