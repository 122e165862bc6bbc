"""What ``estimate`` was asked for: a tolerance for each name, or for a target."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from . import arguments
from .statistics.goal import Goal

#: One number for all quantities, or one for each of some names. Zero stands for none.
Tolerance = float | dict[Any, float]


@dataclass(frozen=True)
class Request:
    """The tolerances, and a ``goal`` with the other options. `goal_of` combines them for one name."""

    goal: Goal
    rmse: Tolerance
    rtol: Tolerance
    target: Callable[[Any], Any] | None = field(repr=False)
    has_target: bool  #: Ranks compare requests by their ``repr``, which a function would spoil.

    def name(self) -> str:
        """Return the text by which a checkpoint knows this request."""
        given = {key: getattr(self, key) for key in ("rmse", "rtol")}
        extra = {key: repr(value) if isinstance(value, dict) else value for key, value in given.items()}
        return json.dumps(json.loads(self.goal.name()) | extra | ({"target": True} if self.target else {}))

    def goal_of(self, name: Any) -> Goal:
        """Return the goal of one name. A name without a tolerance has one that is always met."""
        rmse, rtol = (
            each.get(name, 0.0) if isinstance(each, dict) else each for each in (self.rmse, self.rtol)
        )
        return replace(self.goal, rmse=rmse if rmse or rtol else math.inf, rtol=rtol)

    def check_names(self, names: Collection[Any]) -> None:
        """Raise if a tolerance is for a name that is not among these."""
        for option, given in ("rmse", self.rmse), ("rtol", self.rtol):
            if isinstance(given, dict) and (unknown := [name for name in given if name not in names]):
                source = "the target" if self.target else "the levels"
                known = [name for name in names if name is not None]
                raise ValueError(
                    f"{option} has the name {unknown[0]!r}, but the names of {source} are {known}. "
                    + ("Choose among those." if known else f"Give a number, or let {source} return a dict.")
                )


def tolerance(option: str, value: Any, limit: float = math.inf) -> Tolerance:
    """Return a checked ``rmse`` or ``rtol``."""
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{option}={{}} is not valid. Give a tolerance for at least one name.")
        return {name: _below(f"{option}[{name!r}]", value[name], limit) for name in sorted(value, key=repr)}
    return 0.0 if value is None else _below(option, value, limit)


def _below(option: str, value: Any, limit: float) -> float:
    if (number := arguments.positive(option, value)) >= limit:
        raise ValueError(f"{option}={value!r} is not valid. Give a fraction below 1, such as 0.01.")
    return number
