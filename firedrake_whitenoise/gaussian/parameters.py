"""Parameters given as numbers or as UFL, and what follows from them as they change."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives
from ufl.classes import Division, Expr, MathFunction, Power, Product, Sum, Terminal
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
from ufl.domain import extract_domains
from ufl.utils.stacks import StackDict

from .._backend.subclasses import DerivedFunction
from .._backend.vectors import refresh_halos
from ..collective import free_garbage
from ..random.inputs import RandomInput

#: A parameter as it is used: an array if it is the same everywhere, and otherwise a UFL expression.
Value: TypeAlias = np.ndarray | Expr
#: A parameter as a user may give it.
ValueLike: TypeAlias = ArrayLike | Expr | Sequence[Expr]


class Dependencies:
    """The Constants and Functions that some result is computed from, and whether they have changed.

    Parameters
    ----------
    name
        What messages call them.
    terminals
        Anything else among these is ignored.
    """

    def __init__(self, name: str, terminals: Iterable[Expr], comm: MPI.Comm) -> None:
        self.name, self._comm = name, comm
        read = [each for each in dict.fromkeys(terminals) if isinstance(each, Constant | Function)]
        self.functions = [each for each in read if isinstance(each, Function)]
        self.constants = [each for each in read if isinstance(each, Constant)]
        #: The RandomConstants and the random fields among them.
        self.random = [each for each in read if isinstance(each, RandomInput | DerivedFunction)]
        #: Whether the result can never change.
        self.is_fixed = not read
        self._dats = [part.dat for each in read for part in each.subfunctions]
        self._seen: list[bytes] | None = None

    def refresh(self, compute: Callable[[], None]) -> bool:
        """Call ``compute`` unless it has succeeded for the present values. Return whether it was called."""
        # Values are compared, since a version counter misses writes through a kept array.
        state = [dat.data_ro.tobytes() for dat in self._dats]
        changed = state != self._seen
        if state and self._comm.size > 1:
            changed = self._comm.allreduce(changed, op=MPI.LOR)
        if changed:
            self._seen = None
            refresh_halos(self.functions)
            with stop_annotating():
                compute()
            free_garbage(self._comm)
            self._seen = state
        return changed

    def forget(self) -> None:
        """Make the next `refresh` compute, even if nothing has changed."""
        self._seen = None


class Parameter(Dependencies):
    """A number, an array or a UFL expression, which may have these ``shapes`` and be on these ``meshes``."""

    def __init__(
        self, name: str, given: ValueLike, shapes: list[tuple[int, ...]], meshes: list[MeshGeometry]
    ) -> None:
        self.value = value = _convert(name, given)
        shape = value.shape if isinstance(value, np.ndarray) else value.ufl_shape
        if shape not in shapes:
            allowed = " or ".join(f"of shape {s}" if s else "a scalar" for s in dict.fromkeys(shapes))
            raise ValueError(f"{name} has shape {shape}, but must be {allowed}.")
        domains = extract_domains(value) if isinstance(value, Expr) else ()
        if len(domains) > 1 or any(domain not in meshes for domain in domains):
            raise ValueError(
                f"{name} = {value} is defined on another mesh, or on several. "
                "Write it on V's mesh or on the mesh of the noise, interpolating first if need be."
            )
        terminals = list(traverse_unique_terminals(value)) if isinstance(value, Expr) else []
        #: Whether the value is the same everywhere.
        self.is_uniform = all(is_number(each) or not extract_domains(each) for each in terminals)
        super().__init__(name, terminals, meshes[0].comm)

    def follow(self, use: Callable[[Value], None]) -> bool:
        """As `refresh`, for a function that takes the present value."""
        return self.refresh(lambda: use(evaluate(self.name, self.value) if self.is_uniform else self.value))

    def change(self, directions: Mapping[Function, Function]) -> Value | None:
        """Return the derivative along these changes of Functions, in the form of the value; None for none."""
        if not (own := [each for each in self.functions if each in directions]):
            return None
        parts = [expand_derivatives(ufl.derivative(self.value, each, directions[each])) for each in own]
        total = sum(parts[1:], parts[0])
        return evaluate(self.name, total) if self.is_uniform else total


def evaluate(name: str, value: Value) -> np.ndarray:
    """Return the present value of an expression that is the same everywhere."""
    if isinstance(value, np.ndarray):
        return value
    formula = value
    if reals := ufl.algorithms.extract_coefficients(value):  # UFL cannot evaluate those without a point.
        formula = ufl.replace(value, {f: Constant(f.dat.data_ro.reshape(f.ufl_shape)) for f in reals})
    try:
        entries = [_number(formula[index] if index else formula) for index in np.ndindex(value.ufl_shape)]
        return np.array(entries, dtype=float).reshape(value.ufl_shape)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise ValueError(f"{name} = {formula} has no finite real value ({error}).") from None


def _number(scalar: Expr) -> float:
    """Evaluate a scalar. A call would first rewrite it, which is slow, and needless for plain arithmetic."""
    plain = Terminal | Sum | Product | Division | Power | MathFunction
    if all(isinstance(node, plain) for node in unique_pre_traversal(scalar)):
        return scalar.evaluate((0.0,), {}, (), StackDict())
    return scalar((0.0,))


def is_number(value: Expr) -> bool:
    """Whether this is a Function in the Real space."""
    return isinstance(value, Function) and value.ufl_element().family() == "Real"


def _convert(name: str, value: ValueLike) -> Value:
    """Return an array of floats if ``value`` holds only numbers, and otherwise a UFL expression."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and _holds_ufl(value):
        value = ufl.as_tensor(value)
    if isinstance(value, Expr):
        if not value.ufl_free_indices and not ufl.algorithms.extract_arguments(value):
            return value
    elif np.asarray(value).dtype.kind in "iuf":
        return np.array(value, dtype=float)
    raise TypeError(f"{name} must be a real number, an array or a UFL expression, not {value!r}.")


def _holds_ufl(value: object) -> bool:
    return any(map(_holds_ufl, value)) if isinstance(value, list | tuple) else isinstance(value, Expr)
