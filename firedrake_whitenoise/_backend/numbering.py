"""How many cells and nodes a rank owns, their global numbers, and matrices in those numbers."""

import ctypes

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

_PETSC = ctypes.CDLL(PETSc.__file__)

#: The local and the global length of a Vec. PETSc computes one that is None.
Sizes = tuple[int | None, int | None]

#: The starts, the columns and the values of a matrix by rows.
CSR = tuple[np.ndarray, np.ndarray, np.ndarray]


def call_petsc(function: str, *arguments: object) -> None:
    """Call a C function that petsc4py does not wrap."""
    if code := getattr(_PETSC, function)(*arguments):
        raise PETSc.Error(code)


def owned_cells(mesh: fd.MeshGeometry) -> int:
    """The number of cells that this rank owns. A column of an extruded mesh counts as one."""
    return int(mesh.cell_set.size)


def owned_nodes(space: WithGeometry) -> int:
    """The number of nodes that this rank owns. A node of a vector space holds several numbers."""
    return int(space.node_set.size)


def global_numbers(space: WithGeometry) -> tuple[list[np.ndarray], tuple[int, int]]:
    """The row of each of a Function's numbers in its PETSc Vec, and that Vec's local and global size.

    There is one flat array for each block, halo included. A number that a restricted space leaves out
    has the row -1. Collective.
    """
    function = fd.Function(space)
    with function.dat.vec_wo as vec:
        vec.array[:] = np.arange(*vec.getOwnershipRange()) + 1
        sizes = vec.getSizes()
    return [dat.data_ro_with_halos.reshape(-1).astype(np.int64) - 1 for dat in function.dat], sizes


def global_nodes(space: WithGeometry) -> np.ndarray:
    """The global number of each node on this rank, halo included, for a space of one block. Collective."""
    (numbers,), _ = global_numbers(space)
    return numbers[:: space.block_size] // space.block_size


def csr_rows(matrix: PETSc.Mat) -> csr_array:
    """This rank's rows of a PETSc Mat, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def csr_matrix(rows: csr_array, sizes: tuple[Sizes, Sizes], comm: MPI.Comm) -> PETSc.Mat:
    """A PETSc Mat from a SciPy CSR array of this rank's rows, with global columns. Collective."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def csr_pointers(matrix: PETSc.Mat) -> tuple[ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p]:
    """The addresses of the starts, columns and values of a seqaij Mat."""
    return _pointers(ctypes.c_void_p(matrix.handle))


def csr_view(matrix: PETSc.Mat) -> CSR:
    """The arrays at `csr_pointers`, in the Mat's own memory. `getValuesCSR` is far slower."""
    return _view(ctypes.c_void_p(matrix.handle), matrix.getSize()[0])


def parallel_csr_view(matrix: PETSc.Mat) -> tuple[CSR, CSR, np.ndarray]:
    """The same for this rank's rows of an mpiaij Mat: in its own columns, and in the others.

    The last array has the global number of each of the others.
    """
    own, others, ghosts = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    call_petsc(
        "MatMPIAIJGetSeqAIJ", ctypes.c_void_p(matrix.handle), *map(ctypes.byref, (own, others, ghosts))
    )
    first, second = (_view(handle, matrix.getLocalSize()[0]) for handle in (own, others))
    return first, second, _array(ghosts, second[1].max(initial=-1) + 1, PETSc.IntType)


def _pointers(handle: ctypes.c_void_p) -> tuple[ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p]:
    pointers = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    call_petsc("MatSeqAIJGetCSRAndMemType", handle, *map(ctypes.byref, pointers), None)
    return pointers


def _view(handle: ctypes.c_void_p, size: int) -> CSR:
    starts, columns, values = _pointers(handle)
    rows = _array(starts, size + 1, PETSc.IntType)
    return rows, _array(columns, rows[-1], PETSc.IntType), _array(values, rows[-1], PETSc.ScalarType)


def _array(pointer: ctypes.c_void_p, length: int, dtype: DTypeLike) -> np.ndarray:
    memory = ctypes.c_char * (int(length) * np.dtype(dtype).itemsize)
    return np.frombuffer(memory.from_address(pointer.value or 0), dtype) if length else np.empty(0, dtype)


def component_rows(V: WithGeometry) -> list[slice]:
    """Return where each block of V, or each component of a block, is in this rank's part of a Vec."""
    rows, start = [], 0
    for block in V:
        stop, step = start + block.dof_dset.layout_vec.local_size, block.block_size
        rows += [slice(start + k, stop, step) for k in range(step)]
        start = stop
    return rows
