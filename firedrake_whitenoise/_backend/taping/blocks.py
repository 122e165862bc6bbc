"""Corrections to Firedrake's own blocks, for equations with noise and for assignments of a noise or a field.

Firedrake tapes ``solve(a == L + W)`` as ``a == 0``, and for ``a == W`` or ``F - W == 0`` it leaves a
transpose out of the gradient. Nothing raises. These equations are plain UFL objects, so the only place to
correct them is the constructor of Firedrake's block, which gets an equivalent equation between forms.
"""

from functools import cache, partial, reduce, wraps
from operator import add

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import SolveVarFormBlock
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import reduced_functional, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyadjoint.optimization import optimization_problem
from ufl.equation import Equation

from ..tape import Linear, record

_MASS_SOLVER = {"mat_type": "nest", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0}


class OwnConstructor:
    """Marks a subclass of Function or Cofunction that has its own constructor, and whose copies are plain."""


@cache
def correct_firedrakes_blocks() -> None:
    """Apply the corrections, once. The first noise calls this, so a program without any is left alone."""
    solving, delegating = SolveVarFormBlock.__init__, DelegatedFunctionCheckpoint.__init__

    @wraps(solving)
    def solve_block(self: SolveVarFormBlock, *args: object, **kwargs: object) -> None:
        solving(self, *(_between_forms(x) if isinstance(x, Equation) else x for x in args), **kwargs)

    @wraps(delegating)
    def delegate(self: DelegatedFunctionCheckpoint, *args: BlockVariable, **kwargs: object) -> None:
        # Firedrake would call our constructor as if it were a Function's.
        if len(args) == 1 and not kwargs and isinstance(getattr(args[0], "output", None), OwnConstructor):
            self.other, self.count = args[0], fd.Function(args[0].output.function_space()).count()
        else:
            delegating(self, *args, **kwargs)

    SolveVarFormBlock.__init__, DelegatedFunctionCheckpoint.__init__ = solve_block, delegate
    reduced_functional.isinstance = optimization_problem.isinstance = _is_value_of_control


def _is_value_of_control(value: object, classes: type | tuple[type, ...]) -> bool:
    """``isinstance`` for the two modules of pyadjoint that check a control's new values and its bounds.

    They require the control's own class, yet pyadjoint makes those values as plain Functions or Cofunctions.
    """
    given = classes if isinstance(classes, tuple) else (classes,)
    ours = [each for each in given if OwnConstructor in getattr(each, "__mro__", ())]
    plain = [fd.Function if issubclass(each, fd.Function) else fd.Cofunction for each in ours]
    return isinstance(value, (*given, *plain))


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
    return isinstance(value, OwnConstructor) or hasattr(value, "_holds_noise")


def _as_form(term: ufl.BaseForm) -> ufl.BaseForm:
    """Return a linear form in which each Cofunction is the integral of its Riesz representer, on the tape."""
    if isinstance(term, ufl.FormSum):
        terms = zip(term.weights(), term.components())
        return reduce(add, (weight * _as_form(each) for weight, each in terms))
    if not isinstance(term, fd.Cofunction):
        return term
    V = term.function_space().dual()
    represent = partial(_representer, V)
    result, meshes = represent(term), list(dict.fromkeys(block.mesh() for block in V))
    record(result, [term], Linear("a noise in an equation", represent, represent), meshes)
    return _inner_with_test(result)


def _inner_with_test(function: fd.Function | fd.Argument) -> ufl.Form:
    """Return ∫ function·v. Its quadrature is fixed, so that one rule serves the mass matrix and any sum."""
    V = function.function_space()
    parts = (ufl.split(each) if len(V) > 1 else [each] for each in (function, fd.TestFunction(V)))
    degree = 2 * max(int(np.max(block.ufl_element().embedded_superdegree)) for block in V)
    return reduce(add, (ufl.inner(f, v) * ufl.dx(U.mesh(), degree=degree) for U, f, v in zip(V, *parts)))


def _representer(V: WithGeometry, dual: fd.Cofunction) -> fd.Function:
    with stop_annotating():
        result = fd.Function(V)
        fd.solve(_inner_with_test(fd.TrialFunction(V)) == dual, result, solver_parameters=_MASS_SOLVER)
    return result
