"""What a target returned, taken apart into the statistics that a tolerance is for."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..statistics.mean import Statistic
from .estimate import Estimate
from .named import NamedResult
from .result import MLMCResult


class NamedStatistic(NamedTuple):
    """One of the statistics that a job works on."""

    name: Hashable  #: Its key in a dict of tolerances.
    label: str  #: What warnings and tables call it.
    statistic: Statistic


class TargetRow(NamedTuple):
    """The final value and errors of one statistic of a target."""

    label: str
    value: float
    std_error: float
    bias: float
    rmse: float
    tolerance: float | None
    converged: bool


def statistics_of(value: object) -> list[NamedStatistic]:
    """Return the statistics of an estimate, of a result, or of a list or dict of those."""
    named = value.items() if isinstance(value, Mapping | NamedResult) else [(None, value)]
    if not (found := [NamedStatistic(name, *pair) for name, each in named for pair in _labelled(each)]):
        raise ValueError(
            f"The target returned {value!r:.200}, which holds no estimate. "
            "Return at least one, such as result.quantile(0.95)."
        )
    return found


def _labelled(value: object) -> Iterator[tuple[str, Statistic]]:
    if isinstance(value, Estimate) and value._statistics is not None:
        yield from zip(map(str, np.ravel(value.label)), value._statistics.flat, strict=True)
    elif isinstance(value, MLMCResult) and value._sampled:
        yield f"{value._sampled.label}.mean".lstrip("."), value._sampled.mean
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _labelled(each)
    else:
        raise TypeError(
            f"The target returned {value!r:.200}, which has no error to reduce. Return an estimate such as "
            "result.quantile(0.95) itself and not its value, a result such as result[name] for its mean, "
            "or a list or dict of those."
        )
