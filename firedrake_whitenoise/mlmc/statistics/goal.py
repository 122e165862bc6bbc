"""What ``estimate`` was asked for, and the sample counts that follow from that alone."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

#: Level 0 is cheap and sets the scale, so it starts with this many times the initial samples.
COARSEST_FACTOR = 5

#: An error is believed once level 0 has this many times the initial samples. By default that is 500, which
#: miss an event of probability 1% in fewer than 1% of runs. A quantity that has never varied gets twice that.
BELIEVED_FACTOR = 25

#: Some errors need not fall with more samples: that of an event which never happens, or of a quantile on a
#: step of the CDF. The search ends when level 0 has this many times the initial samples.
SEARCH_FACTOR = 5000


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

    def name(self) -> str:
        """Return the text by which a checkpoint knows this request. Options that are off are left out."""
        return json.dumps({key: value for key, value in asdict(self).items() if value is not False})

    def tolerance(self, size: float) -> float:
        """Return the root-mean-square error allowed for an estimate of this size."""
        return max(self.rmse, self.rtol * abs(size))

    def pilot(self, count: int) -> list[int]:
        """Return the numbers of samples that ``count`` levels start with."""
        first = self.initial_samples
        later = min(max(first // COARSEST_FACTOR, 4), first) if self.short_pilot else first
        return [COARSEST_FACTOR * first, first, first, *[later] * count][:count]

    def believed(self, counts: Sequence[int], factor: float = 1) -> int:
        """Return the count on level 0 from which an error is believed, as far as ``max_samples`` allows."""
        return math.ceil(
            min(factor * BELIEVED_FACTOR * self.initial_samples, self.max_samples - sum(counts[1:]))
        )

    @property
    def longest_search(self) -> int:
        """The count on level 0 at which an error that does not fall is given up."""
        return SEARCH_FACTOR * self.initial_samples
