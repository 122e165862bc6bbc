"""Interpolating an expression again and again, by calling the loops that Firedrake compiles for it."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from pyop2 import op2
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from .assembly import is_real
from .compilation import bare_call
from .vectors import distinct_parts, exchange, has_halo
from .versions.shortcuts import attempt, internal

SameMeshInterpolator = internal("firedrake.interpolation", "SameMeshInterpolator")
_build_interpolation_callables = internal("firedrake.interpolation", "_build_interpolation_callables")


def without_mixed_functions(expression: Expr) -> Expr:
    """Write each Function of a mixed space as the vector of its parts' components."""
    mixed = (each for each in extract_coefficients(expression) if len(each.function_space()) > 1)
    flat = {f: [part[i] for part in f.subfunctions for i in np.ndindex(part.ufl_shape)] for f in mixed}
    return (
        ufl.replace(expression, {f: ufl.as_vector(parts) for f, parts in flat.items()})
        if flat
        else expression
    )


class Interpolation:
    """The interpolant of an expression in a space that is not mixed. Every call is collective."""

    def __init__(self, expression: Expr, space: WithGeometry) -> None:
        self._expression, self._result = expression, fd.Function(space)
        self._values = self._result.dat.data_ro
        meshes: list[fd.MeshGeometry] = [*extract_domains(expression)]
        read = [*extract_coefficients(expression), *(mesh.coordinates for mesh in meshes)]
        self._shared = list(filter(has_halo, distinct_parts(each.dat for each in read)))
        with stop_annotating():
            self._call = attempt(self._compile, self._through_firedrake) or self._through_firedrake

    def _compile(self) -> Callable[[], None] | None:
        """Return the loop over the target's cells, or None if the interpolation takes more than that."""
        space = self._result.function_space()
        symbolic = fd.interpolate(self._expression, space)
        if is_real(space) or type(symbolic._interpolator) is not SameMeshInterpolator:
            return None
        subset = symbolic._interpolator.subset
        (self._parloop,) = _build_interpolation_callables(symbolic, self._result.dat, op2.WRITE, subset)
        self._shared = list(
            filter(has_halo, distinct_parts(each.data for each in self._parloop.arguments[1:]))
        )
        return bare_call(self._parloop)

    def _through_firedrake(self) -> None:
        with stop_annotating():
            self._result.interpolate(self._expression)

    def __call__(self) -> np.ndarray:
        """Return the present values at this rank's nodes, which the next call overwrites."""
        exchange(self._shared)
        self._call()
        return self._values
