"""The event that is asked for, and how far a level's noise is from it."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..errors import ContractError
from ..models.source import called, listed
from ..records.tally import Array, Name


class Event(NamedTuple):
    """That a number is above a limit, or below it."""

    name: Name
    limit: float
    is_above: bool

    @property
    def label(self) -> str:
        """Such as ``P(flux > 2.6)``."""
        return (
            f"P({'Q' if self.name is None else self.name} {'>' if self.is_above else '<'} {self.limit:.12g})"
        )

    @property
    def key(self) -> str:
        """The name of its group in a checkpoint."""
        return hashlib.sha256(repr(tuple(self)).encode()).hexdigest()[:16]

    def name_in(self, level: int, returned: Mapping[Name, object]) -> Name:
        """Return the name of the number among what a level returned. A single name need not be given."""
        if self.name is None and len(returned) == 1:
            return next(iter(returned))
        if self.name not in returned:
            asked = "needs a name=" if self.name is None else f"has name={self.name!r}"
            advice = "Leave it out." if None in returned else "Choose one of those."
            raise ContractError(
                f"probability() {asked}, but level {level} returned {listed(returned)}. {advice}"
            )
        return self.name

    def margin(self, level: int, returned: Mapping[Name, object]) -> float:
        """Return a number that is positive in the event, and only there."""
        part = returned[name := self.name_in(level, returned)]
        if not (isinstance(part, np.ndarray) and part.size == 1):
            kind = f"an array of shape {part.shape}" if isinstance(part, np.ndarray) else "a Function"
            raise ContractError(
                f"probability() needs a number, but {called(name)} is {kind}. Let the level also return the "
                "number that decides the event, such as the largest of those values."
            )
        if math.isnan(value := part.item()):
            raise FloatingPointError(f"the model of level {level} returned NaN")
        return value - self.limit if self.is_above else self.limit - value


class Outcome(NamedTuple):
    """What a level makes of some normals."""

    margin: float
    weight: float = 1.0  #: The posterior's, if there are data.
    has_failed: bool = False  #: Whether the margin is from ``on_failure``.
    #: What the level raised. That counts as the event until a sample needs it, so a sample that matters does.
    error: Exception | None = None

    @property
    def is_in(self) -> bool:
        return self.margin > 0


#: Calls a level with these normals. With data, the uniform number picks the component of a mixture.
Gauge = Callable[[Array, float], Outcome]
