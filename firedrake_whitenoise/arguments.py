"""Checks of arguments that fields and padding share."""

import math
from numbers import Integral, Real

import numpy as np


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool, or raise if it is anything else: the text "false" would count as true."""
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def positive_number(name: str, value: object) -> float:
    """Return ``value`` as a float, or raise unless it is a positive finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)
