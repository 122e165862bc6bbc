"""The errors of one quantity's mean, and the samples that would reduce them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

from . import allocation, diagnostics
from .allocation import Goal
from .bias import Change, Extrapolation
from .diagnostics import LevelStatistics
from .quantity import Quantity
from .remainder import Remainder, inner_products, last_corrections
from .scheme import Scheme
from .tally import Tally
from .thrift import Thrift, with_predictions

T = TypeVar("T")


class Setting(NamedTuple):
    """What all quantities of a job have in common."""

    scheme: Scheme
    costs: Sequence[float]  #: The cost of a sample on each level.
    changes: Sequence[Change | None]  #: How each level above 0 differs from the one below.
    building: float  #: What the finest level cost to build, in the same unit.
    max_level: int


class Aim(Protocol):
    """Something that a tolerance can be set for: a mean, or a statistic of a distribution."""

    size: float  #: What a relative tolerance refers to.
    value: float  #: The estimate, or its norm.
    error: float  #: The error that more samples reduce.
    bias: float  #: The error that more levels reduce.
    unseen: float  #: The error of an event that was never seen, and otherwise zero.
    extrapolation: Extrapolation

    def plan(self, goal: Goal) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help."""


class Ranks(Protocol):
    """How the ranks of a job come to the same decisions."""

    def broadcast(self, value: T) -> T: ...

    def everywhere(self, condition: bool) -> bool: ...


class _Alone:
    def broadcast(self, value: T) -> T:
        return value

    def everywhere(self, condition: bool) -> bool:
        return condition


class Assessment:
    """The `Aim` of a mean. Making one is collective on ``ranks``, and it is then equal on all of them.

    Of the ``goal``, only the way to estimate counts here, and not the tolerance.

    Attributes
    ----------
    remainder : Remainder or None
        What to add to the mean for the levels beyond the finest. ``bias`` is then its error.
    """

    def __init__(
        self,
        tallies: Sequence[Tally],
        quantities: Sequence[Quantity],
        setting: Setting,
        goal: Goal | None,
        ranks: Ranks | None = None,
    ) -> None:
        ranks, self.setting = ranks or _Alone(), setting
        levels = diagnostics.summarise(tallies, quantities, setting.costs, setting.scheme)
        if goal and goal.thrifty:
            levels = with_predictions(levels, goal)
        size = diagnostics.magnitude(diagnostics.mean_vector(tallies, quantities), quantities[-1])
        self.levels: list[LevelStatistics] = ranks.broadcast(levels)
        self.size = ranks.broadcast(size)
        # N samples miss an event of probability p with a mean square error of p² exp(-pN) < 1/N².
        self.unseen = 1 / tallies[0].count if ranks.everywhere(diagnostics.is_unseen_event(tallies)) else 0.0
        self.error = max(diagnostics.std_error(self.levels), self.unseen)
        self.extrapolation = Extrapolation(self.levels, setting.changes, goal.alpha if goal else None)

        self._candidate = None  # A remainder that more samples may make usable.
        if goal and goal.extrapolate and self.extrapolation.even_steps:
            gram = inner_products(last_corrections(tallies, quantities), quantities[-1])
            self._candidate = Remainder.of(self.levels, ranks.broadcast(gram))
        self.bias, self.remainder = self.extrapolation.bias(), None
        if setting.max_level == 0 or len(levels) > 1 and self.unseen:  # A single level is the whole model.
            self.bias = 0.0
        elif self._candidate and self._candidate.precise and self._candidate.error < self.bias:
            self.bias, self.remainder = self._candidate.error, self._candidate
        self.value = self.size
        if self.remainder and not quantities[-1].shape:
            self.value += self.remainder.factor * self.levels[-1].mean

    def adopt(self, remainder: Remainder | None) -> None:
        """For some entries of an array: extrapolate as the whole does, so that their means agree."""
        own, factor = self.remainder, remainder.factor if remainder else 0.0
        if remainder or own:
            last = self.levels[-1].mean
            off = abs((factor - (own.factor if own else 0)) * last)
            self.bias = self.bias + off if remainder else self.extrapolation.bias()
            self.remainder, self.value = remainder, self.size + factor * last
        self._candidate = None

    def plan(self, goal: Goal) -> list[int]:
        """Return the counts to work towards, or the present ones if no more would help."""
        if self.unseen:
            return allocation.plan_for_unseen_event(self.levels, self.size, goal)
        if goal.thrifty:
            thrift = Thrift(self.levels, self.size, goal, self.setting.scheme, self.setting.building)
            return thrift.plan(self.extrapolation, self._candidate)
        return allocation.plan(self.levels, self.size, goal, self.extrapolation)
