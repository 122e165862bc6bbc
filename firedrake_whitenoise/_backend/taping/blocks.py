"""Corrections to Firedrake's own blocks, for equations with noise and for assignments of a noise or a field.

Firedrake tapes ``solve(a == L + W)`` as ``a == 0``, and for ``a == W`` or ``F - W == 0`` it leaves a
transpose out of the gradient. Nothing raises. These equations are plain UFL objects, so the only place to
step in is the constructor of Firedrake's block, which gets an equivalent equation between forms.
"""

from __future__ import annotations

from functools import partial, reduce, wraps
from operator import add

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import SolveVarFormBlock
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.equation import Equation

from ..tape import ControlType, Linear, record

_MASS_SOLVER = {"mat_type": "nest", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0}


def correct_firedrakes_blocks() -> None:
    """Wrap the two constructors. What Firedrake tapes correctly without noise passes through unchanged."""
    solving, delegating = SolveVarFormBlock.__init__, DelegatedFunctionCheckpoint.__init__

    @wraps(solving)
    def solve_block(self: SolveVarFormBlock, equation: Equation, *args: object, **kwargs: object) -> None:
        lhs, rhs = equation.lhs, equation.rhs
        if isinstance(rhs, ufl.FormSum) or _is_ours(rhs):
            if not isinstance(form := _as_form(rhs), ufl.Form):  # Such as the adjoint of an interpolation.
                form = _as_form(fd.assemble(form))
            equation = Equation(lhs, form)
        elif isinstance(lhs, ufl.FormSum) and any(map(_is_ours, lhs.components())):
            equation = Equation(_as_form(lhs), rhs)
        solving(self, equation, *args, **kwargs)

    @wraps(delegating)
    def delegate(self: DelegatedFunctionCheckpoint, other: BlockVariable) -> None:
        if _is_ours(other.output):  # Firedrake would call our constructor as if it were a Function's.
            self.other, self.count = other, fd.Function(other.output.function_space()).count()
        else:
            delegating(self, other)

    SolveVarFormBlock.__init__, DelegatedFunctionCheckpoint.__init__ = solve_block, delegate


def _is_ours(value: object) -> bool:
    return isinstance(type(value), ControlType)


def _as_form(term: ufl.BaseForm) -> ufl.BaseForm:
    """Return a linear form in which each Cofunction is the integral of its Riesz representer, on the tape."""
    if isinstance(term, ufl.FormSum):
        return reduce(
            add, (weight * _as_form(each) for weight, each in zip(term.weights(), term.components()))
        )
    if not isinstance(term, fd.Cofunction):
        return term
    V = term.function_space().dual()
    represent = partial(_representer, V)
    result, meshes = represent(term), list(dict.fromkeys(block.mesh() for block in V))
    record(result, [term], Linear("a noise in an equation", represent, represent), meshes)
    return _tested(result)


def _tested(function: fd.Function | fd.Argument) -> ufl.Form:
    """Return ∫ function·v. Its rule is fixed, so that the same one serves the mass matrix and any sum."""
    V = function.function_space()
    parts = (ufl.split(each) if len(V) > 1 else [each] for each in (function, fd.TestFunction(V)))
    degree = 2 * max(int(np.max(block.ufl_element().embedded_superdegree)) for block in V)
    return reduce(add, (ufl.inner(f, v) * ufl.dx(U.mesh(), degree=degree) for U, f, v in zip(V, *parts)))


def _representer(V: WithGeometry, dual: fd.Cofunction) -> fd.Function:
    with stop_annotating():
        result = fd.Function(V)
        fd.solve(_tested(fd.TrialFunction(V)) == dual, result, solver_parameters=_MASS_SOLVER)
    return result
