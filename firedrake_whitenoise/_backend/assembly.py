"""Assembling a form again and again, without Firedrake's overhead at each call.

Firedrake compiles the kernels and builds the loops; these classes call them directly. A vector
is assembled again only if a value that it reads has changed. Values are compared, not version counters,
which miss a write through an array that the user has kept. A form for which that shortcut is not possible
goes to Firedrake's ``assemble``.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate, compress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains
from ufl.utils.sorting import sorted_by_count

from .compilation import bare_call
from .vector_loop import call_in_lanes
from .vectors import Accumulator, Carrier, distinct_parts, exchange, has_halo, refresh_halos
from .versions.shortcuts import attempt, internal

ParloopFormAssembler = internal("firedrake.assemble", "ParloopFormAssembler")
get_assembler = internal("firedrake.assemble", "get_assembler")

#: The options of the form compiler, as ``assemble`` takes them.
CompilerParameters = Mapping[str, object] | None


class Inputs:
    """The Dats and Globals that a computation reads."""

    def __init__(self, carriers: Iterable[Carrier], comm: MPI.Comm) -> None:
        parts = distinct_parts(carriers)
        self._comm = comm if comm.size > 1 else None
        self._shared = list(filter(has_halo, parts))
        # The arrays with a halo come first, and only their owned part is compared.
        self._arrays = [dat._data[: dat.dataset.size] for dat in self._shared]
        self._arrays += [part._data for part in parts if not has_halo(part)]
        self._seen: list[bytes | None] = []
        self.invalidate()

    def refresh(self) -> None:
        """Bring the halos up to date."""
        exchange(self._shared)

    def changed(self) -> bool:
        """Update the halos, and return whether any value on any rank has changed since the last call."""
        before, self._seen = self._seen, [array.tobytes() for array in self._arrays]
        if self._comm is None:
            return before != self._seen
        stale = [old != new or not dat.halo_valid for dat, old, new in zip(self._shared, before, self._seen)]
        flags = np.array([before != self._seen, *stale])
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.LOR)
        exchange(compress(self._shared, flags[1:]))
        return bool(flags[0])

    def invalidate(self) -> None:
        """Make the next call of :meth:`changed` return True, after an interrupted computation."""
        self._seen = [None] * (len(self._arrays) + 1)


class FallbackAssembler:
    """Firedrake's ``assemble`` for one form. Each call first updates the halos that the form reads."""

    def __init__(self, form: ufl.BaseForm, **options: object) -> None:
        self._form, self._options = form, options
        functions = extract_coefficients(form)
        blocks = (block for each in (*functions, *form.arguments()) for block in each.function_space())
        self._read = [*functions, *(block.mesh().coordinates for block in blocks)]

    def __call__(self, tensor: fd.Cofunction | fd.MatrixBase | None = None) -> Any:
        refresh_halos(self._read)
        with stop_annotating():
            return fd.assemble(self._form, tensor=tensor, **self._options)


def plain_assembler(form: ufl.Form, **options: object) -> Any:
    """Return the form's assembler if it is a sum of loops over the mesh, with no Real argument; else None."""
    blocks = (block for argument in form.arguments() for block in argument.function_space())
    assembler = get_assembler(form, **options)
    is_plain = isinstance(assembler, ParloopFormAssembler) and not any(map(is_real, blocks))
    return assembler if is_plain else None


class _Loops:
    """The compiled loops of a form, bound to one output."""

    def __init__(self, assembler: Any, tensor: fd.Cofunction | None, comm: MPI.Comm, in_lanes: bool) -> None:
        self.parloops = assembler.parloops(assembler.allocate() if tensor is None else tensor)
        self.calls, self.comm = list(map(call_in_lanes if in_lanes else bare_call, self.parloops)), comm
        self.inputs = Inputs((arg.data for parloop in self.parloops for arg in parloop.arguments[1:]), comm)
        #: For a functional, the array to which each loop adds.
        self.totals = [each.arguments[0].data._data for each in self.parloops] if tensor is None else []


def _loops_of(
    form: ufl.Form, tensor: fd.Cofunction | None, parameters: CompilerParameters, in_lanes: bool = False
) -> _Loops | None:
    assembler = plain_assembler(form, form_compiler_parameters=parameters)
    return None if assembler is None else _Loops(assembler, tensor, form.ufl_domains()[0].comm, in_lanes)


def is_real(space: WithGeometry) -> bool:
    """Whether ``space`` is the space of global constants."""
    return bool(space.ufl_element().family() == "Real")


class Functional:
    """A form without arguments."""

    def __init__(self, form: ufl.Form, parameters: CompilerParameters) -> None:
        self._fallback = FallbackAssembler(form, form_compiler_parameters=parameters)
        self._loops = attempt(partial(_loops_of, form, None, parameters), self._fallback)

    def assemble(self) -> float:
        """Return the form's present value."""
        if self._loops is None:
            return float(self._fallback())
        self._loops.inputs.refresh()
        value, comm = 0.0, self._loops.comm
        for call, total in zip(self._loops.calls, self._loops.totals, strict=True):
            total[0] = 0
            call()
            value += total[0]
        return float(value if comm.size == 1 else comm.allreduce(value))


class Vector:
    """A form with one argument, or anything else that Firedrake assembles into a Cofunction.

    ``in_lanes`` computes several cells at once, which pays for a form that is assembled very often.
    """

    def __init__(
        self,
        form: ufl.BaseForm,
        space: WithGeometry,
        parameters: CompilerParameters,
        *,
        in_lanes: bool = False,
    ) -> None:
        self._loops = self._fallback = None
        self._tensor = form if isinstance(form, fd.Cofunction) else fd.Cofunction(space.dual())
        self._values = OwnedValues(self._tensor)
        if self._tensor is form:
            return
        self._sum = Accumulator(self._tensor)
        self._fallback = FallbackAssembler(form, form_compiler_parameters=parameters)
        if isinstance(form, ufl.Form):
            self._loops = attempt(
                partial(_loops_of, form, self._tensor, parameters, in_lanes), self._fallback
            )

    def invalidate(self) -> None:
        """Assemble at the next call, whatever has changed."""
        if self._loops is not None:
            self._loops.inputs.invalidate()

    def assemble(self) -> np.ndarray:
        """Return this rank's entries, in PETSc's order. The caller must not change them."""
        if self._loops is None:
            if self._fallback is not None:
                self._fallback(self._tensor)
        elif self._loops.inputs.changed():
            self._sum.begin()
            for call in self._loops.calls:
                call()
            self._sum.end()
        return self._values.get()


def owned_values(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """Return this rank's entries of a Function or Cofunction, in PETSc's order; a view if it can be."""
    parts = [dat._data[: dat.dataset.size].ravel() for dat in function.dat]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class OwnedValues:
    """Quick access to this rank's entries of a Function or Cofunction, in PETSc's order."""

    def __init__(self, function: fd.Function | fd.Cofunction) -> None:
        self._dats = list(function.dat)
        self._parts = [dat._data[: dat.dataset.size].reshape(-1) for dat in self._dats]
        ends = list(accumulate(map(len, self._parts)))
        self._rows = list(map(slice, [0, *ends], ends))

    def get(self) -> np.ndarray:
        """Return the values; a view if it can be."""
        return self._parts[0] if len(self._parts) == 1 else np.concatenate(self._parts)

    def set(self, values: np.ndarray) -> None:
        """Overwrite the values."""
        for dat, part, rows in zip(self._dats, self._parts, self._rows):
            part[:] = values[rows]
            dat.halo_valid = False
            dat.increment_dat_version()


def unconstrained(space: WithGeometry, bcs: Sequence[fd.DirichletBC]) -> fd.Function:
    """Return a Function that is 0 where the conditions fix it, and 1 elsewhere."""
    marks = fd.Function(space)
    for dat in marks.dat:
        dat.data_wo[:] = 1
    for bc in bcs:
        bc.zero(marks)
    return marks


class BoundaryValues:
    """The present values of some Dirichlet conditions.

    Attributes
    ----------
    function : Function
        The values on the constrained nodes, and zero elsewhere.
    rows : numpy.ndarray
        This rank's entries that are constrained.
    values : numpy.ndarray
        Their values.
    homogeneous : bool
        Whether all are zero, on every rank.
    """

    def __init__(self, space: WithGeometry, bcs: Sequence[fd.DirichletBC]) -> None:
        self._bcs = bcs
        self.function = fd.Function(space)
        self.rows = np.flatnonzero(owned_values(unconstrained(space, bcs)) == 0)
        self._inputs = attempt(self._watch, self._apply)

    def _watch(self) -> Inputs:
        """Return what the conditions read."""
        self._arguments = [bc._function_arg for bc in self._bcs]
        read: list[fd.Function | fd.Constant] = []
        for bc in self._bcs:
            expression = _expression_of(bc)
            meshes: list[fd.MeshGeometry] = [bc.function_space().mesh(), *extract_domains(expression)]
            read += extract_coefficients(expression)
            read += sorted_by_count(extract_type(expression, fd.Constant))
            read += [mesh.coordinates for mesh in meshes]
        return Inputs((each.dat for each in read), self.function.comm)

    def invalidate(self) -> None:
        """Evaluate the conditions at the next update, whatever has changed."""
        if self._inputs is not None:
            self._inputs.invalidate()

    def update(self) -> None:
        """Evaluate the conditions again if one was given a new value, or something that it reads was."""
        if self._inputs is not None:
            if any(bc._function_arg is not old for bc, old in zip(self._bcs, self._arguments, strict=True)):
                self._inputs = self._watch()
            if not self._inputs.changed():
                return
        self._apply()

    def _apply(self) -> None:
        for bc in self._bcs:
            bc.apply(self.function)
        self.values = owned_values(self.function)[self.rows]
        self.homogeneous = not self.function.comm.allreduce(bool(self.values.any()), op=MPI.LOR)


def _expression_of(bc: fd.DirichletBC) -> Expr:
    """Return the expression behind a condition, which keeps it inside an interpolator or a projector."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source
