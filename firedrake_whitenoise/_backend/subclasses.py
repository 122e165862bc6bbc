"""Bases for subclasses of Firedrake's Cofunction, Function and Constant with their own constructors."""

import numbers
from functools import cached_property
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.checks import is_scalar_constant_expression
from ufl.utils.stacks import StackDict

from .tape import ControlType
from .taping.blocks import correct_firedrakes_blocks, mark_as_noise
from .taping.constants import ChangeWatch
from .taping.schedules import checkpoint_of
from .taping.variables import note_data


class _Weight(fd.Constant):
    """An expression of Constants as a Constant, evaluated each time that it is read.

    Firedrake assembles a sum of forms only if each weight is a number or a single Constant,
    yet ``F - c*W`` makes the product ``-1*c``. Products with this weight are weights again.
    """

    def __init__(self, expression: Any) -> None:
        self._expression = ufl.as_ufl(expression)
        # UFL cannot evaluate Functions of the Real space without a point, so Constants stand in.
        self._reals = {f: fd.Constant(np.zeros(f.ufl_shape)) for f in extract_coefficients(self._expression)}
        self._formula = expand_derivatives(ufl.replace(self._expression, self._reals))
        super().__init__(0.0)

    @property
    def dat(self) -> Any:
        for real, constant in self._reals.items():
            constant.dat.data = real.dat.data_ro
        self._dat.data = self._formula.evaluate((), {}, (), StackDict())
        return self._dat

    @dat.setter
    def dat(self, dat: Any) -> None:
        self._dat = dat

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, ufl.BaseForm) and not isinstance(other, ufl.Form):
            return NotImplemented
        # A compiled form would not see this Constant change, so it gets the expression itself.
        product = self._expression * other
        return _Weight(product) if _is_weight(product) else product

    __rmul__ = __mul__


def _is_weight(value: Any) -> bool:
    if isinstance(value, ufl.core.expr.Expr):
        return is_scalar_constant_expression(value) and not extract_arguments(value)
    return isinstance(value, numbers.Real)


def _not_an_integrand(what: str) -> NoReturn:
    raise TypeError(
        f"white noise is already integrated against the test functions, so it cannot {what}. Write "
        "`a == W`, or use W.field inside an integral, as in `inner(g*W.field, v)*dx`"
    )


class _Arithmetic:
    """Sums and scalar multiples of a Cofunction, written in any order. Their results have them too."""

    def _terms(self) -> list[tuple[Any, Any]]:
        return [(self, 1)]

    def __rmul__(self, other: Any) -> Any:
        if _is_weight(other):
            weight = other if isinstance(other, numbers.Real) else _Weight(other)
            return _Sum(*((form, weight * old) for form, old in self._terms()))
        if isinstance(other, ufl.core.expr.Expr):
            _not_an_integrand("be multiplied by something that varies in space")
        return NotImplemented

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, fd.Function) and other.function_space() == self.arguments()[0].function_space():  # type: ignore[attr-defined]
            return ufl.action(self, other)
        if isinstance(other, ufl.Measure):
            _not_an_integrand("be multiplied by a measure")
        return self.__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self.__rmul__(1 / other)

    def __neg__(self) -> Any:
        # Not the number -1, so that a Constant can still multiply a sum like F - W.
        return self.__rmul__(ufl.as_ufl(-1))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, ufl.BaseForm) and not isinstance(other, ufl.ZeroBaseForm):
            return _Sum(*self._terms(), (other, 1))
        if isinstance(other, ufl.core.expr.Expr) and other != 0:
            _not_an_integrand("be added to an expression")
        return super().__add__(other)  # type: ignore[misc]

    @property
    def ufl_free_indices(self) -> NoReturn:
        _not_an_integrand("be part of an expression")


class _Sum(_Arithmetic, ufl.FormSum):
    @property
    def ufl_shape(self) -> tuple[int, ...]:
        return self.arguments()[0].ufl_shape  # Lets inner(2*W, v) get as far as our error.

    def _terms(self) -> list[tuple[Any, Any]]:
        return list(zip(self.components(), self.weights()))

    def equals(self, other: Any) -> bool:
        return self is other


class NoiseCofunction(_Arithmetic, fd.Cofunction, metaclass=ControlType):
    """A zero Cofunction in the dual of the primal space ``V``, whose copies and parts are plain ones."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # The tape wraps a noise's data by calling type(noise)(V, dat, count=...).
        return fd.Cofunction(*args, **kwargs) if "count" in kwargs else object.__new__(cls)

    def __init__(self, V: Any, name: str | None = None) -> None:
        correct_firedrakes_blocks()
        super().__init__(V.dual(), name=name)

    @cached_property
    def _plain(self) -> Any:
        plain = fd.Cofunction(self.function_space(), val=self.dat, name=self.name())
        plain._block_variable = lambda: self.block_variable  # So that the tape sees a block's new samples.
        return plain

    def copy(self, deepcopy: bool = True) -> Any:
        """A plain Cofunction with the present values, which it shares unless ``deepcopy``."""
        return mark_as_noise(self._plain.copy(deepcopy=deepcopy))

    @property
    def subfunctions(self) -> tuple[Any, ...]:
        """The blocks, as plain Cofunctions that follow each new sample."""
        return tuple(map(mark_as_noise, self._plain.subfunctions))

    def sub(self, i: int) -> Any:
        """A block or a component, as a plain Cofunction that follows each new sample."""
        return mark_as_noise(self._plain.sub(i))

    def equals(self, other: Any) -> bool:
        return self is other

    @classmethod
    def _ad_init_object(cls, obj: Any) -> Any:
        return obj.copy(deepcopy=True)  # A gradient, which is a Function.

    def _ad_create_checkpoint(self) -> Any:
        return checkpoint_of(self)

    def _ad_add(self, other: Any) -> Any:
        result = self.copy()  # Firedrake's own cannot add Cofunctions.
        result += other
        return result

    def _ad_mul(self, other: Any) -> Any:
        return self._plain._ad_mul(other)


class DerivedFunction(fd.Function, metaclass=ControlType):
    """A Function whose copies, components and subfunctions are plain Functions.

    Firedrake makes those by calling ``type(self)(V, val)`` with the data to wrap.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        val = args[1] if len(args) > 1 else kwargs.get("val")
        if "val" in kwargs or isinstance(val, fd.CoordinatelessFunction | fd.Function | op2.Dat):
            return fd.Function(*args, **kwargs)
        return object.__new__(cls)

    @classmethod
    def _ad_init_object(cls, obj: Any) -> Any:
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

    def _constant_from_values(self, values: Any = None) -> Any:
        return fd.Constant(np.reshape(self.values() if values is None else values, self.ufl_shape))

    def _ad_init_zero(self, dual: bool = False) -> Any:
        return fd.Constant(np.zeros(self.ufl_shape))

    @classmethod
    def _ad_init_object(cls, obj: Any) -> Any:
        return fd.Constant(obj)
