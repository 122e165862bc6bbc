"""How one level is steered towards an event."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..records.tally import Array
from ..steering.plan import LevelPlan, nothing
from .rays import Draws, Rays


@dataclass(frozen=True, kw_only=True)
class EventPlan(LevelPlan):
    """The mean weight is the probability. A level on which the event was never seen has no directions."""

    KINDS = {"rays": Rays, "points": Draws}

    #: The design points as rows, the likeliest first, and the uniform number that each was found with.
    designs: Array = field(default_factory=nothing)
    uniforms: Array = field(default_factory=nothing)
    radii: Array = field(default_factory=nothing)  #: Their distances from the origin, on this level.
    slope: float = math.nan  #: Of the margin along the first design point's ray.
    scale: float = 1.0  #: The factor on the noise at which many draws are in the event.
    leakage: float = (
        0.0  #: What the noise outside the layouts' functions adds to the variance of a log weight.
    )
    ways: int = 0  #: How many of the design points matter.

    @classmethod
    def unseen(cls, bound: float) -> Self:
        """Return the plan of a level that never showed the event, whose probability is at most ``bound``."""
        return cls(Rays.about(np.empty((0, 1)), np.empty(0), 1), math.log(bound), 1.0)

    @property
    def is_seen(self) -> bool:
        return len(self.directions) > 0

    @property
    def method(self) -> str:
        """A few words for the table of a result."""
        if not self.is_seen:
            return "the event was not found"
        return self.proposal.method + f", {self.ways} design point{'s' * (self.ways != 1)}" * bool(self.ways)
