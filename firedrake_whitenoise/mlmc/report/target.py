"""What a target returned, taken apart into the numbers that a tolerance is for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..statistics.mean import Aim
from .estimate import Estimate
from .named import NamedResult
from .result import MLMCResult


class Part(NamedTuple):
    """One number or norm, and the name by which a dict of tolerances refers to it."""

    name: Any
    label: str
    aim: Aim


class TargetRow(NamedTuple):
    """The final value and errors of one part of a target."""

    label: str
    value: float
    std_error: float
    bias: float
    rmse: float
    tolerance: float | None
    converged: bool

    @classmethod
    def of(cls, part: Part, tolerance: float, converged: bool) -> TargetRow:
        """Return the row of a part. An infinite tolerance stands for none."""
        aim, smoothing = part.aim, getattr(part.aim, "smoothing", 0.0)
        error, bias = getattr(aim, "std_error", aim.error), math.hypot(aim.bias, smoothing)
        given = tolerance if tolerance < math.inf else None
        return cls(part.label, aim.value, error, bias, math.hypot(error, bias), given, converged)


def parts_of(value: Any) -> list[Part]:
    """Return the parts of an estimate, of a result, or of a list or dict of those."""
    named = value.items() if isinstance(value, Mapping | NamedResult) else [(None, value)]
    if not (parts := [Part(name, *pair) for name, each in named for pair in _aims(each)]):
        raise ValueError(
            f"The target returned {value!r:.200}, which holds no estimate. "
            "Return at least one, such as result.quantile(0.95)."
        )
    return parts


def _aims(value: Any) -> Iterator[tuple[str, Aim]]:
    if isinstance(value, Estimate) and value._answers is not None:
        yield from zip(map(str, np.ravel(value.label)), value._answers.flat, strict=True)
    elif isinstance(value, MLMCResult) and value._findings:
        yield f"{value._findings.label}.mean".lstrip("."), value._findings.assessment
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _aims(each)
    else:
        raise TypeError(
            f"The target returned {value!r:.200}, which has no error to reduce. Return an estimate such as "
            "result.quantile(0.95) itself and not its value, a result such as result[name] for its mean, "
            "or a list or dict of those."
        )
