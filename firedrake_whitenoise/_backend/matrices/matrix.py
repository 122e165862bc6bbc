"""A bilinear form's matrix, which is assembled again if a value that it reads has changed."""

import ctypes
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms.analysis import extract_base_form_operators

from ..assembly import CompilerParameters, FallbackAssembler, Inputs, plain_assembler, unconstrained
from ..compilation import c_arguments, load_library
from ..numbering import global_numbers
from ..versions.shortcuts import attempt
from .loop import MatrixLoop


class Pattern(NamedTuple):
    """A CSR pattern that includes the diagonal, and the offset in it of each entry of each cell's matrix.

    The offsets, ``places``, count from 1. Entries that are to be dropped go to 0.
    """

    starts: np.ndarray
    columns: np.ndarray
    places: list[np.ndarray]


class Matrix:
    """A form with two arguments in one space, with the identity in the rows and columns of ``bcs``.

    Attributes
    ----------
    handle : PETSc.Mat
        It has no values until :meth:`assemble` is called.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], parameters: CompilerParameters) -> None:
        options = {"bcs": bcs, "form_compiler_parameters": parameters, "mat_type": "aij"}
        self._fallback = FallbackAssembler(form, **options)
        self._inputs = attempt(partial(self._find_offsets, form, options), self._fallback)
        if self._inputs is None:
            self._tensor = self._fallback()
            self.handle = self._tensor.petscmat
            # Firedrake moves a product of matrices to new memory each time, and solvers keep views of ours.
            if extract_base_form_operators(form):
                self._tensor = None

    def _find_offsets(self, form: ufl.Form, options: dict[str, Any]) -> Inputs | None:
        """Find the offset of each cell's entries. Return what the form reads, or None if that fails."""
        space, assembler = form.arguments()[0].function_space(), plain_assembler(form, **options)
        if assembler is None or any(None in kernel.indices for kernel, _ in assembler.local_kernels):
            return None
        self._loops = [MatrixLoop(assembler, *each) for each in assembler.local_kernels]
        numbers, sizes = global_numbers(space)
        # This rank's rows are those that it owns, and then those of its halo.
        global_rows, first = np.concatenate(numbers), space.comm.exscan(sizes[0]) or 0
        foreign = (global_rows < first) | (global_rows >= first + sizes[0])
        local = np.where(foreign, sizes[0] + foreign.cumsum() - 1, global_rows - first).astype(np.int32)
        of_block = np.split(local, np.cumsum([len(each) for each in numbers])[:-1])
        blocks = [
            [_rows(nodes, of_block[i], space[i].block_size) for nodes, i in zip(loop.nodes(), loop.blocks)]
            for loop in self._loops
        ]
        if (pattern := find_pattern(blocks, len(local), space.comm)) is None:
            return None

        self._values = np.zeros(len(pattern.columns) + 1)
        self._calls = [loop.bind(self._values, places) for loop, places in zip(self._loops, pattern.places)]
        constrained = np.zeros(len(local), bool)
        marks = unconstrained(space, options["bcs"]).dat
        constrained[local] = np.concatenate([dat.data_ro_with_halos.ravel() == 0 for dat in marks])
        self._zeros, self._ones = _constrained_places(pattern, constrained, sizes[0])
        block_size = space.block_size if len(space) == 1 else 1
        in_order = np.r_[first : first + sizes[0], global_rows[foreign]]
        self.handle = self._new_mat(pattern, in_order, sizes, block_size, space.comm)
        return Inputs((each for loop in self._loops for each in loop.inputs), space.comm)

    def _new_mat(
        self, pattern: Pattern, numbers: np.ndarray, sizes: tuple[int, int], block_size: int, comm: MPI.Comm
    ) -> PETSc.Mat:
        if comm.size == 1:  # The Mat shares the values.
            starts, columns = (each.astype(PETSc.IntType, copy=False) for each in pattern[:2])
            csr = starts, columns, self._values[1:]
            return PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, block_size, comm)
        handle, numbers = PETSc.Mat().create(comm), numbers.astype(PETSc.IntType)
        handle.setSizes((sizes, sizes), block_size)
        handle.setType("aij")
        handle.setPreallocationCOO(numbers.repeat(np.diff(pattern.starts)), numbers[pattern.columns])
        return handle

    def invalidate(self) -> None:
        """Assemble at the next call, whatever has changed."""
        if self._inputs is not None:
            self._inputs.invalidate()
        else:  # PETSc does not zero a matrix that is half assembled.
            self.handle.assemble()

    def assemble(self) -> bool:
        """Bring ``handle`` up to date, and say whether that may have changed it."""
        if self._inputs is None:
            new = self._fallback(self._tensor).petscmat
            if self._tensor is None:
                self._take_values(new)
            return True
        if not self._inputs.changed():
            return False
        self._values.fill(0)
        for call in self._calls:
            call()
        self._values[self._zeros], self._values[self._ones] = 0, 1
        if self.handle.comm.size > 1:
            self.handle.setValuesCOO(self._values[1:], PETSc.InsertMode.INSERT_VALUES)
        else:
            self.handle.assemble()
        return True

    def _take_values(self, new: PETSc.Mat) -> None:
        is_same = all(map(np.array_equal, new.getValuesCSR()[:2], self.handle.getValuesCSR()[:2]))
        if not new.comm.tompi4py().allreduce(is_same, op=MPI.LAND):
            raise NotImplementedError(
                "The sparsity of this form's interpolation has changed. Use Firedrake's own solver for it."
            )
        new.copy(self.handle, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.handle.assemble()


def assembled(form: ufl.Form, bcs: Sequence[fd.DirichletBC], parameters: CompilerParameters) -> PETSc.Mat:
    """Return a form's Mat. For a square one this takes less time than Firedrake needs for the sparsity."""
    test, trial = (argument.function_space() for argument in form.arguments())
    if test != trial or any(block.boundary_set for block in test):
        return fd.assemble(form, bcs=bcs, form_compiler_parameters=parameters, mat_type="aij").petscmat
    matrix = Matrix(form, bcs, parameters)
    matrix.assemble()
    return matrix.handle


def _rows(nodes: np.ndarray, numbers: np.ndarray, block_size: int) -> np.ndarray:
    """The rows of each cell's nodes. A cell that a submesh lacks has the node -1, and gets the row -1."""
    table = np.append(numbers, np.full(block_size, -1, np.int32)).reshape(-1, block_size)
    return table.take(nodes, axis=0).reshape(len(nodes), nodes.shape[1] * block_size)


def _constrained_places(pattern: Pattern, constrained: np.ndarray, owned: int) -> tuple[np.ndarray, ...]:
    """Return the places in constrained rows or columns, and those of them on this rank's own diagonal."""
    zeros = np.flatnonzero(constrained.repeat(np.diff(pattern.starts)) | constrained[pattern.columns])
    rows = np.searchsorted(pattern.starts, zeros, "right") - 1
    return zeros + 1, zeros[(rows == pattern.columns[zeros]) & (rows < owned)] + 1


def find_pattern(blocks: Sequence[Sequence[np.ndarray]], size: int, comm: MPI.Comm) -> Pattern | None:
    """Return the pattern for each loop's rows and columns by cell, or None if it needs 64-bit indices."""
    library = load_library(Path(__file__).with_name("pattern.c"), comm)
    library.find_places.restype = ctypes.c_int64
    places = [np.zeros((*rows.shape, columns.shape[1]), np.int32) for rows, columns in blocks]
    arrays = [(*block, place) for block, place in zip(blocks, places)]
    table = np.array([[*each[2].shape, *(array.ctypes.data for array in each)] for each in arrays], np.int64)
    per_loop = (np.bincount(rows.ravel() + 1, minlength=size + 1)[1:] for rows, _ in blocks)
    counts = sum(per_loop, np.zeros(size, int))
    ends, strips = counts.cumsum() - counts, np.empty((counts.sum(), 3), np.int32)
    library.list_strips(*c_arguments(len(blocks), table, ends, strips))

    # Room that is never written takes no memory.
    room = min(size + 2 + sum(each.size for each in places), 2**31 - 2)
    starts, columns = np.zeros(size + 1, np.int32), np.empty(room, np.int32)
    work = np.zeros(size + 1, np.int32)[1:]
    count = library.find_places(*c_arguments(size, table, ends, strips, work, room, starts, columns))
    return Pattern(starts, columns[:count].copy(), places) if comm.allreduce(count < 0) == 0 else None
