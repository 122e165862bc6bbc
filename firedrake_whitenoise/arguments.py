"""A check of arguments that fields and padding share."""

import math
from numbers import Real
from typing import Any


def positive_number(name: str, value: Any) -> float:
    """Return ``value`` as a float, or raise unless it is a positive finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)
