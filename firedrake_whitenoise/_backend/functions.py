"""A base for subclasses of Firedrake's Function that have a constructor of their own."""

from __future__ import annotations

from typing import Any

from firedrake import CoordinatelessFunction, Function
from pyop2 import op2

from .tape import ControlType


class DerivedFunction(Function, metaclass=ControlType):
    """A Function whose copies, components and subfunctions are plain Functions.

    Firedrake makes those by calling ``type(self)(V, val)`` with the data to wrap.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        val = args[1] if len(args) > 1 else kwargs.get("val")
        if "val" in kwargs or isinstance(val, CoordinatelessFunction | Function | op2.Dat):
            return Function(*args, **kwargs)
        return object.__new__(cls)

    @classmethod
    def _ad_init_object(cls, obj: Any) -> Any:
        return Function._ad_init_object(obj)  # pyadjoint would pass a gradient to the subclass's constructor.
