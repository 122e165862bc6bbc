"""SciPy's BLAS is called with integers of its own width."""

import ctypes
import re
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

from firedrake_whitenoise.linear.blas import ROUTINES, blas
from firedrake_whitenoise.linear.cholesky import Structure
from firedrake_whitenoise.linear.inversion.fronts import Fronts

POINTER, TEXT, OBJECT = ctypes.c_void_p, ctypes.c_char_p, ctypes.py_object
new_capsule = ctypes.PYFUNCTYPE(OBJECT, POINTER, TEXT, POINTER)(("PyCapsule_New", ctypes.pythonapi))
name_of = ctypes.PYFUNCTYPE(TEXT, OBJECT)(("PyCapsule_GetName", ctypes.pythonapi))


@pytest.fixture
def rebuild_scipy(monkeypatch):
    """Export routines that take 64-bit integers under the given C name. They list their calls' sizes."""
    real, calls, alive = blas(), {}, []
    if real.defines["BLAS_INT"] != "int32_t":
        pytest.skip("This SciPy has 64-bit integers already, so the other tests cover them.")

    def widened(name, address, types):
        prototype = ctypes.CFUNCTYPE(None, *[POINTER] * len(types))

        def routine(*pointers):
            integers = [each for each, kind in zip(pointers, types) if kind == "int"]
            sizes = integers if name in ("dtrmm", "dsyrk", "dsymm", "dgemm") else integers[:-1]  # Not `info`.
            calls.setdefault(name, []).extend(ctypes.c_int64.from_address(each).value for each in sizes)
            prototype(address)(*pointers)  # The low half of an integer comes first.

        return prototype(routine)

    def rebuild(integer):
        for name, address in zip(ROUTINES, real.addresses.tolist()):
            exported = (cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack).__pyx_capi__
            signature = name_of(exported[name]).decode()
            routine = widened(name, address, re.findall(r"(\w+) \*", signature))
            alive.extend([routine, label := signature.replace("int *", f"{integer} *").encode()])
            monkeypatch.setitem(exported, name, new_capsule(ctypes.cast(routine, POINTER), label, None))
        blas.cache_clear()
        return calls

    yield rebuild
    blas.cache_clear()


def inverse_of(matrix):
    rows, columns = np.tril_indices(size := len(matrix))
    # A dense matrix, whose last 40 rows are a border.
    entries = np.zeros((size, size), np.int32)
    entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
    starts, indices = (
        size * np.arange(size + 1, dtype=np.int32),
        np.tile(np.arange(size, dtype=np.int32), size),
    )
    structure = Structure(starts, indices, 70, MPI.COMM_SELF)
    borders = SimpleNamespace(entries=entries.ravel(), lower=np.ones(len(rows), bool), structure=structure)
    fronts = Fronts(borders, MPI.COMM_SELF)
    fronts.allocate()
    inverse = np.zeros_like(matrix)
    inverse[rows, columns] = fronts.invert(np.linalg.inv(fronts.eliminate(matrix[rows, columns])))
    return inverse


def test_a_blas_with_64_bit_integers_gets_them(rebuild_scipy):
    calls = rebuild_scipy("int64_t")
    half = np.random.default_rng(1).normal(size=(110, 110))
    matrix = half @ half.T / 110 + np.eye(110)  # Its condition number is about 5.
    assert inverse_of(matrix) == pytest.approx(np.tril(np.linalg.inv(matrix)), abs=1e-13)
    assert set(calls) == set(ROUTINES)
    assert all(0 <= size < 200 for sizes in calls.values() for size in sizes)


def test_a_blas_with_unknown_integers_is_not_called(rebuild_scipy):
    calls = rebuild_scipy("blas_integer")
    with pytest.raises(NotImplementedError, match="SciPy.*blas_integer"):
        inverse_of(np.eye(110))
    assert not calls
