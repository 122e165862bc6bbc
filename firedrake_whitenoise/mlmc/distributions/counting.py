"""A distribution by counting: F = F₀ + Σ (share of fine values ≤ x − share of coarse values ≤ x).

That is unbiased for any quantity, with ties and gaps too. But few pairs of a fine level straddle x, so it
needs many of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from ..statistics.tally import Array
from .pairs import Pairs, Term, normal_pdf

#: Equally likely values of a normal error.
ERRORS = ndtri((np.arange(100) + 0.5) / 100)


class Counting:
    """A CDF that steps up to ``cumulative`` at the sorted ``points``, and the levels' parts in it."""

    def __init__(self, levels: Sequence[Pairs]) -> None:
        self.levels = levels
        self.points, self.cumulative = self._steps()

    def _steps(self) -> tuple[Array, Array]:
        points = np.unique(np.concatenate([side for level in self.levels for side in level.sides]))
        total = np.zeros(len(points))
        for level in self.levels:
            fine, *coarse = (np.searchsorted(np.sort(side), points, "right") for side in level.sides)
            total += (fine - sum(coarse)) / level.count
        if len(self.levels) > 1 and len(points) > 1:  # The nearest function that never falls, in L².
            widths = np.diff(points)
            total[:-1] = isotonic_regression(total[:-1], weights=np.maximum(widths / widths.max(), 1e-12)).x
        return points, np.clip(total, 0, 1)

    def cdf(self, x: Array) -> Array:
        """Return the probability of a value at most x."""
        place = np.searchsorted(self.points, x, "right")
        return np.where(place > 0, self.cumulative[place - 1], 0)

    def quantile(self, p: Array) -> Array:
        """Return the least x whose `cdf` reaches p."""
        place = np.searchsorted(self.cumulative, np.maximum(p - 1e-14, 1e-14))
        return self.points[np.minimum(place, np.searchsorted(self.cumulative, 1 - 1e-14))]

    def score(self, x: Array) -> Array:
        """Return Φ⁻¹ of `cdf`, kept finite."""
        least = 0.5 / self.levels[0].count
        return ndtri(np.clip(self.cdf(x), least, 1 - least))

    @cached_property
    def _travels(self) -> list[float]:
        """For each level above 0, how far all its pairs together move, in normal scores."""
        return [abs(np.subtract(*map(self.score, level.sides))).sum() for level in self.levels[1:]]

    def cdf_terms(self, x: Array) -> list[Term]:
        """Return the levels' parts in `cdf`."""
        first, p = self.levels[0], self.cdf(x)
        terms = [first.term(first.counts_up_to(0, x), 1 / first.count)]
        for level, travel in zip(self.levels[1:], self._travels, strict=True):
            # A pair that straddles x may have been missed: one at most, and less if few pairs move far.
            missed = np.minimum(normal_pdf(ndtri(p)) * travel + p * (1 - p), 1)
            sums = level.counts_up_to(0, x) - level.counts_up_to(1, x)
            terms.append(level.term(sums, np.sqrt(missed) / level.count))
        return terms

    def quantile_terms(self, p: Array) -> list[Term]:
        """Return the levels' parts in `quantile`: how far it moves if the CDF is off by its error."""
        x = self.quantile(p)
        # At a tie, the nearer end of the step is the one that the error may carry p across.
        before = np.nextafter(x, -np.inf) - np.finfo(float).tiny
        terms = self.cdf_terms(np.where(p - self.cdf(before) < self.cdf(x) - p, before, x))
        errors = [term.error for term in terms] + [term.mean for term in terms[1:][-1:]]
        error = np.linalg.norm(np.nan_to_num(errors), axis=0) + 1 / self.levels[0].count
        moves = self.quantile(p + error * ERRORS[:, None]) - x
        return [term * -(np.sqrt(np.mean(moves**2, axis=0)) / error) for term in terms]

    def thresholds(self, p: Array) -> list[Array]:
        """Return a value near the p-quantile of each level."""
        return [self.quantile(p)] * len(self.levels)

    def least_tail_errors(self, p: Array) -> list[Array]:
        """Return an error of the CVaR for each level above 0, in case it has few samples in the tail."""
        squares = (np.mean(np.subtract(*level.sides) ** 2) / level.count for level in self.levels[1:])
        return [np.sqrt(square / (1 - p)) for square in squares]
