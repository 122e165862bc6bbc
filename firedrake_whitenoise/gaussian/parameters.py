"""Parameters given as numbers or as UFL, and what follows from them as they change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from .._backend.halos import refresh_halos
from .._backend.subclasses import DerivedFunction
from ..collective import free_garbage
from ..random.inputs import RandomInput


class Parameter:
    """A number, an array or a UFL expression, and a result derived from it that is kept up to date.

    Parameters
    ----------
    shapes, meshes
        The shapes that the value may have, and the meshes on which it may be defined.
    """

    def __init__(self, name: str, value: Any, shapes: list[tuple[int, ...]], meshes: list[Any]) -> None:
        self._name = name
        self._comm = meshes[0].comm
        self.value = value = _convert(name, value)
        symbolic = not isinstance(value, np.ndarray)
        shape = value.ufl_shape if symbolic else value.shape
        if shape not in shapes:
            allowed = " or ".join(f"of shape {s}" if s else "a scalar" for s in dict.fromkeys(shapes))
            raise ValueError(f"{name} has shape {shape}, but must be {allowed}.")
        domains = extract_domains(value) if symbolic else ()
        if len(domains) > 1 or any(domain not in meshes for domain in domains):
            raise ValueError(
                f"{name} = {value} is defined on another mesh, or on several. "
                "Write it on V's mesh or on the mesh of the noise, interpolating first if need be."
            )
        terminals = list(traverse_unique_terminals(value)) if symbolic else []
        #: Whether the value is the same everywhere.
        self.is_uniform = all(is_number(each) or not extract_domains(each) for each in terminals)
        read = [each for each in terminals if isinstance(each, Constant | Function)]
        #: The Functions in the expression.
        self.functions = [each for each in read if isinstance(each, Function)]
        self.constants = [each for each in read if isinstance(each, Constant)]
        #: The RandomConstants and the random fields among them.
        self.random = [each for each in read if isinstance(each, RandomInput | DerivedFunction)]
        self._dats = [part.dat for each in read for part in each.subfunctions]
        #: Whether the value can never change.
        self.is_fixed = not read
        self._seen: list[bytes] | None = None

    def refresh(self, use: Callable[[Any], None]) -> bool:
        """Call ``use`` unless it has already succeeded for the present value, and return whether it was.

        It gets an array if the value is the same everywhere, and otherwise the UFL expression. Collective.
        """
        # Values are compared, since a version counter misses writes through a kept array.
        state = [dat.data_ro.tobytes() for dat in self._dats]
        changed = state != self._seen
        if state and self._comm.size > 1:
            changed = self._comm.allreduce(changed, op=MPI.LOR)
        if changed:
            self._seen = None
            refresh_halos(self.functions)
            with stop_annotating():
                use(evaluate(self._name, self.value) if self.is_uniform else self.value)
            free_garbage(self._comm)
            self._seen = state
        return changed

    def forget(self) -> None:
        """Make the next `refresh` call ``use``, even if the value has not changed."""
        self._seen = None

    def change(self, directions: Mapping[Any, Any]) -> Any:
        """Return the derivative along these changes of Functions, in the form of the value; None for none."""
        if not (own := [each for each in self.functions if each in directions]):
            return None
        parts = [expand_derivatives(ufl.derivative(self.value, each, directions[each])) for each in own]
        total = sum(parts[1:], parts[0])
        return evaluate(self._name, total) if self.is_uniform else total


def evaluate(name: str, value: Any) -> np.ndarray:
    """Return the present value of an expression that is the same everywhere."""
    if isinstance(value, np.ndarray):
        return value
    if reals := ufl.algorithms.extract_coefficients(value):  # UFL cannot evaluate those without a point.
        value = ufl.replace(value, {f: Constant(f.dat.data_ro.reshape(f.ufl_shape)) for f in reals})
    try:
        entries = [value[index]((0.0,)) if index else value((0.0,)) for index in np.ndindex(value.ufl_shape)]
        return np.array(entries, dtype=float).reshape(value.ufl_shape)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ValueError(f"{name} = {value} has no finite real value ({error}).") from None


def is_number(value: Any) -> bool:
    """Whether this is a Function in the Real space."""
    return isinstance(value, Function) and value.ufl_element().family() == "Real"


def _convert(name: str, value: Any) -> Any:
    """Return an array of floats if ``value`` holds only numbers, and otherwise a UFL expression."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and _holds_ufl(value):
        value = ufl.as_tensor(value)
    if isinstance(value, ufl.classes.Expr):
        if not value.ufl_free_indices and not ufl.algorithms.extract_arguments(value):
            return value
    elif np.asarray(value).dtype.kind in "iuf":
        return np.array(value, dtype=float)
    raise TypeError(f"{name} must be a real number, an array or a UFL expression, not {value!r}.")


def _holds_ufl(value: Any) -> bool:
    return (
        any(map(_holds_ufl, value))
        if isinstance(value, list | tuple)
        else isinstance(value, ufl.classes.Expr)
    )
