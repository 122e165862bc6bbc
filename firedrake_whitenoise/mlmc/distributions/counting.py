"""A distribution by counting: F = F₀ + Σ (share of fine values ≤ x − share of coarse values ≤ x).

That is unbiased for any quantity, with ties and gaps too. But few pairs of a fine level straddle x, so it
needs many of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from ...sampling.records.tally import Array
from .pairs import LevelTerm, Pairs, normal_pdf

#: Errors are found for this many points at a time, which bounds their memory.
POINTS = 512

#: A quantile may lie wherever the CDF is within this many errors of p. It is large, as each stage tests it.
REACH = 4

#: That range is divided into this many intervals on each side.
INTERVALS = 16


class CountedCDF:
    """A CDF that steps up to ``cumulative`` at the sorted ``points``, and the levels' terms in it."""

    def __init__(self, levels: Sequence[Pairs]) -> None:
        self.levels = levels
        self.points, self.cumulative = self._steps()

    def _steps(self) -> tuple[Array, Array]:
        points = np.unique(np.concatenate([side for level in self.levels for side in level.sides]))
        total = np.zeros(len(points))
        for level in self.levels:
            fine, *coarse = (level.total_up_to(k, side, points) for k, side in enumerate(level.sides))
            total += (fine - sum(coarse)) / level.count
        total[-1] = 1  # Sums of weights miss that by rounding.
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
        least = 0.5 / self.levels[0].effective
        return ndtri(np.clip(self.cdf(x), least, 1 - least))

    @cached_property
    def _total_shifts(self) -> list[float]:
        """For each level above 0, how far all its pairs together move, in normal scores."""
        totals = []
        for level in self.levels[1:]:
            fine, coarse = map(self.score, level.sides)
            total = float(level.influence(0, np.abs(fine - coarse)).sum())
            totals.append(total * (level.effective / level.count))
        return totals

    def cdf_terms(self, x: Array) -> list[LevelTerm]:
        """Return the levels' terms in `cdf`."""
        first, p = self.levels[0], self.cdf(x)
        terms = [first.term(first.counts_up_to(0, x), 1 / first.effective)]
        for level, travel in zip(self.levels[1:], self._total_shifts, strict=True):
            # A pair that straddles x may have been missed: one at most, and less if few pairs move far.
            missed = np.minimum(normal_pdf(ndtri(p)) * travel + p * (1 - p), 1)
            sums = level.counts_up_to(0, x) - level.counts_up_to(1, x)
            terms.append(level.term(sums, np.sqrt(missed) / level.effective))
        return terms

    @cached_property
    def _coarser(self) -> list[CountedCDF]:
        """The distribution of each level below the finest."""
        return [CountedCDF(self.levels[:count]) for count in range(1, len(self.levels))]

    def _cdf_errors(self, x: Array) -> Array:
        """Return the error of `cdf`, with the last correction for its bias."""
        points, places = np.unique(x, return_inverse=True)
        found = []
        for start in range(0, len(points), POINTS):
            terms = self.cdf_terms(points[start : start + POINTS])
            parts = [term.error for term in terms] + [term.mean for term in terms[1:][-1:]]
            found.append(np.linalg.norm(np.nan_to_num(parts), axis=0) + 1 / self.levels[0].effective)
        return np.concatenate(found)[places].reshape(x.shape)

    def quantile_terms(self, p: Array) -> tuple[list[LevelTerm], Array]:
        """Return the levels' terms in `quantile`, and the ends of the widest gap that it may lie beyond.

        The quantile lies beyond a nearby interval if the CDF in it is really on the other side of p, and the
        CDF's error there gives the chance of that. Beside an atom, each interval has a different error.
        """
        x, columns = self.quantile(p), np.arange(len(p))
        before = np.nextafter(x, -np.inf) - np.finfo(float).tiny
        steps = np.linspace(-REACH, REACH, 2 * INTERVALS + 1)[:, None]
        ends = self.quantile(p + steps * self._cdf_errors(np.array([before, x])).max(axis=0))
        middles, widths = ends[:-1] / 2 + ends[1:] / 2, np.diff(ends, axis=0)
        errors = self._cdf_errors(middles)
        scores = np.where(widths > 0, abs(self.cdf(middles) - p) / errors, 0)
        for outwards in scores[INTERVALS:], scores[:INTERVALS][::-1]:
            np.maximum.accumulate(outwards, out=outwards)
        widths[scores > REACH] = 0
        squares = abs(np.diff((ends - x) ** 2, axis=0)) * ndtr(-scores) * (widths > 0)
        move, widest, reaches = np.sqrt(squares.sum(axis=0)), widths.argmax(axis=0), widths.sum(axis=0)
        gaps = np.transpose(list(map(self._gap, ends[widest, columns], ends[widest + 1, columns], reaches)))
        # Three errors must reach across a gap, however unlikely it is that the quantile lies beyond.
        gap = gaps[1] - gaps[0]
        dominant = np.where(gap / 3 > move, widest, squares.argmax(axis=0)), columns
        move = np.maximum(move, gap / 3)
        # The error is shared out between the levels as in the interval that adds most to it.
        first, *others = (term * -(move / errors[dominant]) for term in self.cdf_terms(middles[dominant]))
        others = [replace(term, mean=np.clip(term.mean, -move, move)) for term in others]
        # If the quantile only changes from one atom to another, no atom has moved.
        quantiles = self.by_level(CountedCDF.quantile, p)
        moved = [
            ~(np.isin(old, level.sides[0]) | np.isin(new, level.sides[1]))
            for level, old, new in zip(self.levels[1:], quantiles, quantiles[1:])
        ]
        shifts = np.diff(quantiles, axis=0) * np.reshape(moved, (-1, len(p)))
        return [first, *map(LevelTerm.with_larger_mean, others, shifts)], gaps

    def _gap(self, low: float, high: float, reach: float) -> tuple[float, float]:
        """Return the widest interval without values between two points, unless chance may explain it.

        ``reach`` is the length of all the values that the quantile may have.
        """
        points = self.points[slice(*np.searchsorted(self.points, [low, high]) + [0, 1])]
        if reach > 0:
            k = np.diff(points).argmax()
            if points[k + 1] - points[k] > reach / 2 or np.isin(points, self.levels[0].atoms).any():
                return points[k], points[k + 1]
        return low, low

    def cvar(self, p: Array) -> Array:
        """Return the mean beyond the p-quantile."""
        place = np.searchsorted(self.points, self.quantile(p))
        excess = np.r_[np.cumsum((np.diff(self.points) * (1 - self.cumulative[:-1]))[::-1])[::-1], 0]
        return self.points[place] + excess[place] / (1 - p)

    def by_level(self, statistic: Callable[[CountedCDF, Array], Array], p: Array) -> Array:
        """Return a statistic of each level. Its changes show atoms that move, which the terms do not."""
        return np.array([statistic(each, p) for each in (*self._coarser, self)])

    def thresholds(self, p: Array) -> list[Array]:
        """Return a value near the p-quantile of each level."""
        return [self.quantile(p)] * len(self.levels)

    def minimum_tail_errors(self, p: Array) -> list[Array]:
        """Return an error of the CVaR for each level above 0, in case it has few samples in the tail."""
        squares = (level.mean_square_move() / level.count for level in self.levels[1:])
        return [np.sqrt(square / (1 - p)) for square in squares]
