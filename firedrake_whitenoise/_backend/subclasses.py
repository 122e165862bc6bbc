"""Bases for subclasses of Firedrake's Cofunction, Function and Constant with their own constructors."""

import numbers
from functools import cached_property
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.checkpointing import CheckpointFunction
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from pyop2 import op2
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.checks import is_scalar_constant_expression
from ufl.core.expr import Expr
from ufl.utils.stacks import StackDict

from .taping.blocks import OwnConstructor, correct_firedrakes_blocks, mark_as_noise
from .taping.constants import ChangeWatch
from .taping.variables import checkpoint_of, note_data

Operand = ufl.BaseForm | Expr | float


class _Weight(fd.Constant):
    """An expression of Constants as a Constant, evaluated each time that it is read.

    Firedrake assembles a sum of forms only if each weight is a number or a single Constant,
    yet ``F - c*W`` makes the product ``-1*c``. Products with this weight are weights again.
    """

    def __init__(self, expression: Expr | float) -> None:
        self._expression = ufl.as_ufl(expression)
        # UFL cannot evaluate Functions of the Real space without a point, so Constants stand in.
        self._reals = {f: fd.Constant(np.zeros(f.ufl_shape)) for f in extract_coefficients(self._expression)}
        self._formula = expand_derivatives(ufl.replace(self._expression, self._reals))
        super().__init__(0.0)

    @property
    def dat(self) -> op2.Constant:
        for real, constant in self._reals.items():
            constant.dat.data = real.dat.data_ro
        self._dat.data = self._formula.evaluate((), {}, (), StackDict())
        return self._dat

    @dat.setter
    def dat(self, dat: op2.Constant) -> None:
        self._dat = dat

    def __mul__(self, other: Operand) -> Operand:
        if isinstance(other, ufl.BaseForm) and not isinstance(other, ufl.Form):
            return NotImplemented
        # A compiled form would not see this Constant change, so it gets the expression itself.
        product = self._expression * other
        return _Weight(product) if _is_weight(product) else product

    __rmul__ = __mul__


def as_weight(value: Expr | float) -> float | fd.Constant:
    """Return the weight of a term in a sum of forms as a number, or as a Constant that follows it."""
    if isinstance(value, numbers.Real | ufl.classes.RealValue):
        return float(value)
    return value if isinstance(value, fd.Constant) else _Weight(value)


def _is_weight(value: object) -> bool:
    if isinstance(value, Expr):
        return is_scalar_constant_expression(value) and not extract_arguments(value)
    return isinstance(value, numbers.Real)


def _not_an_integrand(what: str) -> NoReturn:
    raise TypeError(
        f"white noise is already integrated against the test functions, so it cannot {what}. Write "
        "`a == W`, or use W.field inside an integral, as in `inner(g*W.field, v)*dx`"
    )


class _Arithmetic:
    """Sums and scalar multiples of a Cofunction, written in any order. The results support them too."""

    def _terms(self) -> list[tuple[Any, Expr | float]]:
        return [(self, 1)]

    def __rmul__(self, other: Any) -> ufl.BaseForm:
        if _is_weight(other):
            weight = other if isinstance(other, numbers.Real) else _Weight(other)
            return _Sum(*((form, weight * old) for form, old in self._terms()))
        if isinstance(other, Expr):
            _not_an_integrand("be multiplied by something that varies in space")
        return NotImplemented

    def __mul__(self, other: Operand) -> ufl.BaseForm:
        if isinstance(other, fd.Function) and other.function_space() == self.arguments()[0].function_space():  # type: ignore[attr-defined]
            return ufl.action(self, other)
        if isinstance(other, ufl.Measure):
            _not_an_integrand("be multiplied by a measure")
        return self.__rmul__(other)

    def __truediv__(self, other: Expr | float) -> ufl.BaseForm:
        return self.__rmul__(1 / other)

    def __neg__(self) -> ufl.BaseForm:
        # Not the number -1, so that a Constant can still multiply a sum like F - W.
        return self.__rmul__(ufl.as_ufl(-1))

    def __add__(self, other: Operand) -> ufl.BaseForm:
        if isinstance(other, ufl.BaseForm) and not isinstance(other, ufl.ZeroBaseForm):
            return _Sum(*self._terms(), (other, 1))
        if isinstance(other, Expr) and other != 0:
            _not_an_integrand("be added to an expression")
        return super().__add__(other)  # type: ignore[misc]

    @property
    def ufl_free_indices(self) -> NoReturn:
        _not_an_integrand("be part of an expression")


class _Sum(_Arithmetic, ufl.FormSum):
    @property
    def ufl_shape(self) -> tuple[int, ...]:
        return self.arguments()[0].ufl_shape  # Lets inner(2*W, v) get as far as our error.

    def _terms(self) -> list[tuple[ufl.BaseForm, Expr | float]]:
        return list(zip(self.components(), self.weights()))

    def equals(self, other: object) -> bool:
        return self is other


class NoiseCofunction(_Arithmetic, OwnConstructor, fd.Cofunction):
    """A zero Cofunction in the dual of the primal space ``V``, whose copies and parts are plain ones."""

    def __new__(cls, *args: object, **kwargs: object) -> Any:
        # The tape wraps a noise's data by calling type(noise)(V, dat, count=...).
        return fd.Cofunction(*args, **kwargs) if "count" in kwargs else object.__new__(cls)

    def __init__(self, V: WithGeometry, name: str | None = None) -> None:
        correct_firedrakes_blocks()
        super().__init__(V.dual(), name=name)

    @cached_property
    def _plain(self) -> fd.Cofunction:
        plain = fd.Cofunction(self.function_space(), val=self.dat, name=self.name())
        plain._block_variable = lambda: self.block_variable  # So that the tape sees a block's new samples.
        return plain

    def copy(self, deepcopy: bool = True) -> fd.Cofunction:
        """A plain Cofunction with the present values, which it shares unless ``deepcopy``."""
        return mark_as_noise(self._plain.copy(deepcopy=deepcopy))

    @property
    def subfunctions(self) -> tuple[fd.Cofunction, ...]:
        """The blocks, as plain Cofunctions that follow each new sample."""
        return tuple(map(mark_as_noise, self._plain.subfunctions))

    def sub(self, i: int) -> fd.Cofunction:
        """A block or a component, as a plain Cofunction that follows each new sample."""
        return mark_as_noise(self._plain.sub(i))

    def equals(self, other: object) -> bool:
        return self is other

    @classmethod
    def _ad_init_object(cls, obj: fd.Function) -> fd.Function:
        return obj.copy(deepcopy=True)  # A gradient, which is a Function.

    def _ad_create_checkpoint(self) -> fd.Cofunction | CheckpointFunction:
        return checkpoint_of(self)

    def _ad_add(self, other: fd.Cofunction) -> fd.Cofunction:
        result = self.copy()  # Firedrake's own cannot add Cofunctions.
        result += other
        return result

    def _ad_mul(self, other: float) -> fd.Cofunction:
        return self._plain._ad_mul(other)


class DerivedFunction(OwnConstructor, fd.Function):
    """A Function whose copies, components and subfunctions are plain Functions.

    Firedrake makes those by calling ``type(self)(V, val)`` with the data to wrap.
    """

    def __new__(cls, *args: object, **kwargs: object) -> Any:
        val = args[1] if len(args) > 1 else kwargs.get("val")
        # Only the tape passes a Function to wrap. Any other is an argument of the subclass's own.
        if kwargs.keys() & {"val", "block_class"} or isinstance(val, fd.CoordinatelessFunction | op2.Dat):
            return fd.Function(*args, **kwargs)
        return object.__new__(cls)

    @classmethod
    def _ad_init_object(cls, obj: fd.Function | fd.Cofunction) -> fd.Function:
        # pyadjoint would pass a gradient to the subclass's constructor.
        return fd.Function._ad_init_object(obj)


class DerivedConstant(fd.Constant):
    """A Constant whose copies, such as the tape's, are plain Constants."""

    @cached_property
    def _watch(self) -> ChangeWatch:
        return ChangeWatch()

    def _set_values(self, values: np.ndarray) -> None:
        """Set the values, more quickly than ``assign``."""
        self._watch.before_change(self)
        self.dat.data.flat = values
        note_data(self)

    def _constant_from_values(self, values: ArrayLike | None = None) -> fd.Constant:
        return fd.Constant(np.reshape(self.values() if values is None else values, self.ufl_shape))

    def _ad_init_zero(self, dual: bool = False) -> fd.Constant:
        return fd.Constant(np.zeros(self.ufl_shape))

    @classmethod
    def _ad_init_object(cls, obj: ArrayLike) -> fd.Constant:
        return fd.Constant(obj)
