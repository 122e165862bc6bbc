"""What ``estimate`` was asked for: the tolerances, the options, and the counts that follow from them."""

import json
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace

#: Level 0 is cheap and sets the scale, so it starts with this many times the initial samples.
COARSEST_FACTOR = 5

#: An error is trusted once level 0 has this many times the initial samples. By default that is 500, which
#: miss an event of probability 1% in fewer than 1% of runs. A quantity that has never varied gets twice that.
MINIMUM_FACTOR = 25

#: Some errors need not fall with more samples: that of an event which never happens, or of a quantile on a
#: step of the CDF. The search ends when level 0 has this many times the initial samples.
SEARCH_FACTOR = 5000

#: One number for all quantities, or one for each of some names. Zero stands for none.
Tolerance = float | dict[Hashable, float]


@dataclass(frozen=True)
class Goal:
    """The arguments of ``estimate`` for one quantity. A tolerance that was not given is zero."""

    rmse: float
    rtol: float
    alpha: float | None
    initial_samples: int
    max_samples: float
    max_level: int
    short_pilot: bool = False  #: Whether the levels from 3 on start with a fifth of the initial samples.
    extrapolate: bool = False

    def tolerance(self, size: float) -> float:
        """Return the root-mean-square error allowed for an estimate of this size."""
        return max(self.rmse, self.rtol * abs(size))

    def pilot(self, count: int) -> list[int]:
        """Return the numbers of samples that ``count`` levels start with."""
        first = self.initial_samples
        later = min(max(first // COARSEST_FACTOR, 4), first) if self.short_pilot else first
        return [COARSEST_FACTOR * first, first, first, *[later] * count][:count]

    def minimum_count(self, counts: Sequence[int], factor: float = 1) -> int:
        """Return the count on level 0 from which an error is trusted, as far as ``max_samples`` allows."""
        wanted = factor * MINIMUM_FACTOR * self.initial_samples
        return math.ceil(min(wanted, self.max_samples - sum(counts[1:])))

    def count_to_rule_out(self, size: float) -> float:
        """Return how many samples without an event bound its probability by the tolerance.

        After N of them the probability is below 3/N, with a confidence of 95%.
        """
        return 3 / allowed if (allowed := self.tolerance(size)) else math.inf

    @property
    def longest_search(self) -> int:
        """The count on level 0 at which an error that does not fall is given up."""
        return SEARCH_FACTOR * self.initial_samples


@dataclass(frozen=True)
class Request:
    """The tolerances, and a ``goal`` with the other options. `goal_of` combines them for one name."""

    goal: Goal
    rmse: Tolerance
    rtol: Tolerance
    target: Callable[..., object] | None = field(repr=False)
    has_target: bool  #: Ranks compare requests by their ``repr``, which a function would spoil.

    def name(self) -> str:
        """Return the text by which a checkpoint knows this request. Options that are off are left out."""
        entries = asdict(self.goal) | {"rmse": self.rmse, "rtol": self.rtol, "target": self.has_target}
        given = {key: repr(x) if isinstance(x, dict) else x for key, x in entries.items() if x is not False}
        return json.dumps(given)

    def goal_of(self, name: Hashable) -> Goal:
        """Return the goal of one name. A name without a tolerance has one that is always met."""
        rmse, rtol = (x.get(name, 0.0) if isinstance(x, dict) else x for x in (self.rmse, self.rtol))
        return replace(self.goal, rmse=rmse if rmse or rtol else math.inf, rtol=rtol)

    def check_names(self, names: Collection[Hashable]) -> None:
        """Raise if a tolerance is for a name that is not among these."""
        for option, given in ("rmse", self.rmse), ("rtol", self.rtol):
            if isinstance(given, dict) and (unknown := [name for name in given if name not in names]):
                source = "the target" if self.target else "the levels"
                known = [name for name in names if name is not None]
                raise ValueError(
                    f"{option} has the name {unknown[0]!r}, but the names of {source} are {known}. "
                    + ("Choose among those." if known else f"Give a number, or let {source} return a dict.")
                )
