"""A functional that is assembled many times."""

import ufl

from .._backend.assembly import CompilerParameters, Functional
from .._backend.tape import refuse_taping


class RepeatedFunctional:
    """``assemble(form)`` for a form without arguments, with microseconds of overhead a call.

    Calling it returns a float, for the values that the form's Functions and Constants hold then.

    Parameters
    ----------
    form : ufl.Form
        For example ``q**2 * dx``.
    form_compiler_parameters : dict, optional
        As for ``assemble``.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import RepeatedFunctional
    >>> f = Function(FunctionSpace(UnitSquareMesh(8, 8), "CG", 1))
    >>> square = RepeatedFunctional(f**2 * dx)
    >>> _ = f.assign(3)
    >>> round(square(), 12)
    9.0
    """

    def __init__(self, form: ufl.Form, *, form_compiler_parameters: CompilerParameters = None) -> None:
        if not isinstance(form, ufl.BaseForm) or form.arguments():
            raise TypeError(
                f"form={form!s:.200} is not a functional. Give a form without arguments, like q*q*dx."
            )
        self._functional = Functional(form, form_compiler_parameters)

    def __call__(self) -> float:
        refuse_taping()
        return self._functional.assemble()
