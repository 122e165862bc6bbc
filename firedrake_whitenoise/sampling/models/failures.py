"""What a call of a level counts as if it fails, and rows that hold such samples."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from firedrake import Function

from ..records.tally import without_infinities
from .source import Rows

#: The user's function from the model's level and an exception to the value that the level should have given.
OnFailure = Callable[[Any, Exception], object]

#: The name under which rows say whether a sample failed, if the estimator has ``on_failure``.
FAILED = "(failed)"


def check_for_nan(level: int, value: object) -> None:
    """Raise if this rank's part of what a level returned has a NaN."""
    for name, part in value.items() if isinstance(value, Mapping) else [(None, value)]:
        if isinstance(part, Function):
            is_nan = any(np.isnan(dat.data_ro).any() for dat in part.dat)
        elif isinstance(part, float):
            is_nan = math.isnan(part)
        else:
            is_nan = (array := np.asarray(part)).dtype.kind == "f" and bool(np.isnan(array).any())
        if is_nan:
            suffix = "" if name is None else f" for {name!r}"
            raise FloatingPointError(f"the model of level {level} returned NaN{suffix}")


def needs_template(value: object) -> bool:
    """Whether what ``on_failure`` returned may stand for more numbers than it has."""
    return any(isinstance(x, Real) for x in (value.values() if isinstance(value, Mapping) else [value]))


def filled(template: Any, value: object) -> object:
    """Return ``value``, with each single number in it spread over the matching part of ``template``."""
    if isinstance(template, Mapping):
        parts = dict.fromkeys(template, value) if isinstance(value, Real) else value
        if isinstance(parts, Mapping):
            return {name: filled(template.get(name), part) for name, part in parts.items()}
    if not isinstance(value, Real) or template is None:
        return value
    if not isinstance(template, Function):
        return np.full(np.shape(template), float(value))
    function = Function(template.function_space())
    for dat in function.dat:
        dat.data_wo[:] = value
    return function


def summable(rows: Rows) -> Rows:
    """Return the quantities alone, with zero in place of infinity."""
    if FAILED not in rows:
        return rows
    return {name: without_infinities(each) for name, each in rows.items() if name != FAILED}
