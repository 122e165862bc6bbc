"""Corrections to Firedrake's own blocks, for equations with noise and for assignments of a noise or a field.

Firedrake tapes ``solve(a == L + W)`` as ``a == 0``, and for ``a == W`` or ``F - W == 0`` it leaves a
transpose out of the gradient. Nothing raises. These equations are plain UFL objects, so the only place to
step in is the constructor of Firedrake's block, which gets an equivalent equation between forms.
"""

from __future__ import annotations

from functools import cache, partial, reduce, wraps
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


@cache
def correct_firedrakes_blocks() -> None:
    """Wrap the two constructors, once. The first noise calls this, so a program without any is left alone."""
    solving, delegating = SolveVarFormBlock.__init__, DelegatedFunctionCheckpoint.__init__

    @wraps(solving)
    def solve_block(self: SolveVarFormBlock, *args: object, **kwargs: object) -> None:
        solving(self, *(_between_forms(x) if isinstance(x, Equation) else x for x in args), **kwargs)

    @wraps(delegating)
    def delegate(self: DelegatedFunctionCheckpoint, *args: BlockVariable, **kwargs: object) -> None:
        # Firedrake would call our constructor as if it were a Function's.
        if len(args) == 1 and not kwargs and _is_ours(getattr(args[0], "output", None)):
            self.other, self.count = args[0], fd.Function(args[0].output.function_space()).count()
        else:
            delegating(self, *args, **kwargs)

    SolveVarFormBlock.__init__, DelegatedFunctionCheckpoint.__init__ = solve_block, delegate


def _between_forms(equation: Equation) -> Equation:
    """Return an equivalent equation without Cofunctions, if this one has noise or a sum on the right."""
    lhs, rhs = equation.lhs, equation.rhs
    if isinstance(rhs, ufl.FormSum) or _is_noise(rhs):
        if not isinstance(form := _as_form(rhs), ufl.Form):  # Such as the adjoint of an interpolation.
            form = _as_form(fd.assemble(form))
        return Equation(lhs, form)
    if isinstance(lhs, ufl.FormSum) and any(map(_is_noise, lhs.components())):
        return Equation(_as_form(lhs), rhs)
    return equation


def mark_as_noise(plain: fd.Cofunction) -> fd.Cofunction:
    """Have equations treat a plain copy or block of a noise as they treat the noise. Returns it."""
    plain._holds_noise = True
    return plain


def _is_noise(value: object) -> bool:
    return _is_ours(value) or hasattr(value, "_holds_noise")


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
