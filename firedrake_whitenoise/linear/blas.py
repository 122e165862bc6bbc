"""SciPy's BLAS and LAPACK, for compiled code. SciPy's are always tuned; PETSc's may not be."""

import ctypes
import re
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import cython_blas, cython_lapack

#: The members of `Blas` in dense.h, in order.
ROUTINES = "dtrtri", "dlauum", "dtrmm", "dsyrk", "dsymm", "dgemm"

#: The size in bytes of each integer type that SciPy can be built with.
_INTEGERS = {"int": 4, "int32_t": 4, "int64_t": 8, "long": ctypes.sizeof(ctypes.c_long), "long long": 8}


class Blas(NamedTuple):
    """The addresses of `ROUTINES`, and the definitions with which dense.h must be compiled to call them."""

    addresses: np.ndarray
    defines: dict[str, str]


@cache
def blas() -> Blas:
    """Return SciPy's routines. Their integers have 32 bits, or 64 in an ILP64 build of SciPy."""
    api, capsule = ctypes.pythonapi, ctypes.py_object
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, capsule)(("PyCapsule_GetName", api))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, capsule, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    routines = [exported[name] for name in ROUTINES]
    # Cython names each capsule by the routine's C signature.
    bits = _integer_bits([name_of(each).decode() for each in routines])
    addresses = np.array([address(each, name_of(each)) for each in routines], np.uintp)
    return Blas(addresses, {"BLAS_INT": f"int{bits}_t"})


def _integer_bits(signatures: list[str]) -> int:
    """Return the width of the integers in signatures whose other arguments are flags and SciPy's doubles."""
    types = {name for each in signatures for name in re.findall(r"(\w[\w ]*?) ?\*", each)}
    integers = sorted(name for name in types if not re.fullmatch(r"char|double|\w+_d", name))
    sizes = {_INTEGERS.get(name, 0) for name in integers}
    if sizes not in ({4}, {8}):
        raise NotImplementedError(
            f"The BLAS of SciPy {scipy.__version__} takes integers of the types {integers}, whose width "
            "is not known to be either 32 or 64 bits throughout. Install SciPy from PyPI or conda-forge."
        )
    return 8 * sizes.pop()
