"""The sum of the corrections beyond the finest level, with its sign, where the last three fall regularly.

With the corrections a, b, c and the ratio r = c/b, it is T = c r/(1 − r). The same rule one level earlier
gave another limit, and the drift between the two measures the error. A slower term that hides in the
corrections shows in that drift, and is missed by about as much if it is of first order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...sampling.records.quantity import Quantity
from ...sampling.records.tally import Array, Tally
from .diagnostics import LevelStatistics, mean_errors

#: A correction is used up to the relative standard error PRECISE, and is worth more samples up to VAGUE.
PRECISE, VAGUE = 0.1, 0.5
#: The largest ratio of two corrections, and the largest change of its logarithm beyond two standard errors.
SLOWEST_RATIO, MOST_CHANGE = 0.6, 0.25
#: The error as a multiple of the drift, if the ratio falls and if it rises. A rise shows a slower term.
FALLING, RISING = 1.5, 2.5
#: The least error as a part of T. Unrelated meshes scatter the corrections, and three may agree by luck.
LEAST_ERROR = 0.25


def last_corrections(tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> Array:
    """Return the mean corrections of the last three levels, as rows on the finest."""
    rows = [tally.sums["difference"].mean(tally.count)[None] for tally in tallies[-3:]]
    return np.vstack([quantities[-1].lift(np.vstack([quantities[-2].lift(rows[0]), rows[1]])), rows[2]])


def inner_products(rows: Array, quantity: Quantity) -> Array:
    """Return the Gram matrix of some values of a quantity."""
    sums, differences = (
        (rows[:, None] + sign * rows).reshape(len(rows) ** 2, rows.shape[1]) for sign in (1, -1)
    )
    return (quantity.squares(sums) - quantity.squares(differences)).reshape(len(rows), -1) / 4


class Remainder:
    """T as a ``factor`` of the last correction. For an array or a Function, ratios are by least squares.

    Attributes
    ----------
    precise : bool
        Whether the corrections are known well enough for T to be used. If not, they need ``least_samples``.
    systematic, weights
        T's squared error is ``systematic**2``, plus ``weights`` times the variances of the last three means.
    at_best : float
        What more samples may bring ``systematic`` down to.
    """

    def __init__(self, levels: Sequence[LevelStatistics], gram: Array) -> None:
        self._variances = np.square(mean_errors(levels)[-3:])
        self._counts = np.array([level.samples for level in levels[-3:]])
        self._relative = np.sqrt(self._variances / gram.diagonal())
        self._ratios = before, r = gram[0, 1] / gram[0, 0], gram[1, 2] / gram[1, 1]
        self.factor, self.precise = r / (1 - r), bool(self._relative.max() <= PRECISE)

        drift = np.array([0, -before / (1 - before), 1 / (1 - r)])
        slopes = np.array([r**2, 2 * r, 1]) / (1 - r) ** 2  # The drift's derivatives in a, b and c.
        seen, noise = drift @ gram @ drift, slopes**2 @ self._variances
        multiple, least = RISING if r > before else FALLING, LEAST_ERROR * self.factor * np.sqrt(gram[2, 2])
        self.systematic = math.hypot(multiple * np.sqrt(max(seen - noise, 0)), least)
        self.at_best = math.hypot(multiple * max(np.sqrt(abs(seen)) - 2 * np.sqrt(noise), 0), least)
        # The sampling error of c also counts 1/(1 − r)² times in c + T.
        self.weights = (FALLING * slopes) ** 2 + [0, 0, (1 - r) ** -4 - 1]

    @classmethod
    def of(cls, levels: Sequence[LevelStatistics], gram: Array) -> Remainder | None:
        """Return the remainder, unless the corrections are irregular, slow or mostly noise."""
        with np.errstate(all="ignore"):
            found = cls(levels, gram)
            ratios, relative = np.array(found._ratios), found._relative
            if not (relative.max() <= VAGUE and ratios.min() > 0 and ratios.max() <= SLOWEST_RATIO):
                return None
        cosines = ratios * np.sqrt(gram.diagonal()[:2] / gram.diagonal()[1:])
        change = abs(math.log(ratios[1] / ratios[0])) - 2 * math.hypot(*(relative * [1, 2, 1]))
        return found if change <= MOST_CHANGE and cosines.min() > 0.8 else None

    @property
    def error(self) -> float:
        """The root-mean-square error that adding T leaves, beyond the standard error of the levels."""
        return math.sqrt(self.systematic**2 + self.weights @ self._variances)

    def least_samples(self) -> list[int]:
        """Return the counts that would make the last three corrections precise."""
        return np.ceil(self._counts * (self._relative / PRECISE) ** 2).astype(int).tolist()
