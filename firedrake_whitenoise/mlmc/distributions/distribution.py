"""The statistics of one number's distribution: probabilities, quantiles, the CVaR and the density."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ...sampling.records.tally import Array
from .counting import CountedCDF
from .pairs import LevelTerm, Pairs, normal_pdf, significant
from .statistic import DistributionStatistic, SampleSummary, statistics_from
from .transport import best_method

#: A quantile needs this many samples of level 0 beyond it. With 3, one is there with a chance of 95%.
FEWEST_BEYOND = 3
#: With fewer samples than this in the tail, a level's error of the CVaR is raised to `minimum_tail_errors`.
FEW_BEYOND = 10
#: The density is a difference over WIDTH / (N φ(z))^(1/5) normal scores.
WIDTH = 1.6
#: For a tolerance, a standard deviation is taken to depend on a tail of this probability.
SPREAD_TAIL = 0.01
#: An infinite value is replaced by one that lies this many times the range of the others beyond them.
FAR_BEYOND = 1000.0

EVERYWHERE = -math.inf, math.inf


def without_infinite_values(levels: Sequence[Array]) -> tuple[list[Array], tuple[float, float]]:
    """Return the samples with distant values in place of infinite ones, and limits short of those."""
    values = np.concatenate([rows.ravel() for rows in levels])
    if (is_finite := np.isfinite(values)).all():
        return list(levels), EVERYWHERE
    low, high = (values[is_finite].min(), values[is_finite].max()) if is_finite.any() else (0.0, 0.0)
    gap = FAR_BEYOND * (high - low or abs(high) or 1)
    reach = np.where(
        [values.min(), values.max()] == np.array(EVERYWHERE), [low - gap, high + gap], EVERYWHERE
    )
    return [rows.clip(low - 2 * gap, high + 2 * gap) for rows in levels], (reach[0], reach[1])


class Distribution:
    """Each method takes a flat array of points, and gives the statistic at each.

    Values outside ``reach`` stand for infinite ones.
    """

    def __init__(
        self, levels: Sequence[Pairs], summary: SampleSummary, reach: tuple[float, float] = EVERYWHERE
    ) -> None:
        self._levels, self._summary, self._reach = levels, summary, reach

    def answer(self, question: str, points: Array) -> list[DistributionStatistic]:
        """Call the method of that name, and allow for infinite values."""
        if question in ("cdf", "sf", "pdf"):
            return getattr(self, question)(np.where(points == np.inf, points, points.clip(*self._reach)))
        statistics = self.std() if question == "std" else getattr(self, question)(points)
        low, high = self._reach
        for each in statistics:
            if question == "std" and self._reach != EVERYWHERE or question == "cvar" and high < math.inf:
                each.value = math.inf
            elif each.value < low or each.value > high:
                each.value = math.inf if each.value > high else -math.inf
            if math.isinf(each.value):
                each.is_infinite, each.error = True, math.inf
        return statistics

    @cached_property
    def method(self) -> CountedCDF:
        """The CDF and its inverse, without their errors."""
        return best_method(self._levels) if self._reach == EVERYWHERE else CountedCDF(self._levels)

    @cached_property
    def atoms(self) -> Array:
        """The values that have a probability of their own."""
        return np.unique(np.concatenate([level.atoms for level in self._levels]))

    @cached_property
    def is_discrete(self) -> bool:
        """Whether nearly all samples are at atoms."""
        first = self._levels[0]
        return bool(np.average(np.isin(first.sides[0], self.atoms), weights=first.weights(0)) > 0.9)

    def cdf(self, x: Array) -> list[DistributionStatistic]:
        """P(Q ≤ x)."""
        return self._probabilities(x, self.method.cdf(x), self.method.cdf_terms(x))

    def sf(self, x: Array) -> list[DistributionStatistic]:
        """P(Q > x)."""
        return self._probabilities(x, 1 - self.method.cdf(x), [t * -1 for t in self.method.cdf_terms(x)])

    def _probabilities(self, x: Array, p: Array, terms: list[LevelTerm]) -> list[DistributionStatistic]:
        statistics = statistics_from(self._summary, p, terms, _tail(p), is_probability=True)
        if len(self.atoms) and len(self._levels) > 1:
            # An atom that moves from level to level shows in no correction until it has crossed x. If it
            # converges at first order or faster, it goes no further than the last level moved it.
            fine, coarse = self._levels[-1].sides
            moving = ~np.isin(coarse, fine) & ~np.isin(fine, self._levels[-2].sides[0])
            ends = np.sort([fine, 2 * fine - coarse], axis=0)
            low, high = (self._levels[-1].total_up_to(0, end, x, moving) for end in ends)
            for statistic, share in zip(statistics, (low - high) / len(fine), strict=True):
                statistic.allow_for_bias(float(share))
        return statistics

    def quantile(self, p: Array) -> list[DistributionStatistic]:
        """The least x with P(Q ≤ x) ≥ p."""
        terms, gaps = self.method.quantile_terms(p)
        statistics = self._tail_statistics(self.method.quantile(p), terms, _tail(p))
        for statistic, gap in zip(statistics, gaps.T.tolist(), strict=True):
            statistic.gap = tuple(gap)
        return statistics

    def cvar(self, p: Array) -> list[DistributionStatistic]:
        """The least value of θ + E(Q − θ)⁺/(1 − p), which the p-quantile takes.

        Each level has its own θ. The sum over the levels telescopes whatever they are.
        """
        first, *others = self._levels
        thresholds, floors = self.method.thresholds(p), self.method.minimum_tail_errors(p)
        terms = [first.mean_of(first.excess(0, x) / tail for x, tail in zip(thresholds[0], 1 - p))]
        for level, coarse, fine, floor in zip(others, thresholds, thresholds[1:], floors):
            points = zip(fine, coarse, 1 - p)
            columns = ((level.excess(0, x) - level.excess(1, y)) / tail for x, y, tail in points)
            term = level.mean_of(columns, np.nan_to_num(floor) * (level.effective * (1 - p) < FEW_BEYOND))
            terms.append(replace(term, mean=term.mean + fine - coarse))
        values = np.maximum(thresholds[0] + sum(term.mean for term in terms), thresholds[-1])
        if len(self.atoms):
            changes = np.diff(self.method.by_level(CountedCDF.cvar, p), axis=0)
            terms[1:] = map(LevelTerm.with_larger_mean, terms[1:], changes)
        return self._tail_statistics(values, terms, 1 - p)

    def _tail_statistics(
        self, values: Array, terms: list[LevelTerm], tails: Array
    ) -> list[DistributionStatistic]:
        """Return the statistics, with an infinite error where too few samples lie in the tail."""
        statistics = statistics_from(self._summary, values, terms, tails)
        for statistic in statistics:
            if statistic.tail * self._levels[0].effective < FEWEST_BEYOND * (1 - 1e-9):
                statistic.error = math.inf
        return statistics

    def std(self) -> list[DistributionStatistic]:
        """The root of Σ (s²[fine] − s²[coarse])."""
        terms = []
        for level in self._levels:
            fine, *coarse = (_squares(level, side) for side in range(len(level.sides)))
            terms.append(level.mean_of([fine - sum(coarse)]))
        variance = max(sum(float(term.mean[0]) for term in terms), 0)
        error = math.hypot(*np.nan_to_num([term.error[0] for term in terms]))
        slope = 1 / (math.sqrt(variance) + math.sqrt(variance + error)) if variance + error else 0.0
        value = math.sqrt(variance) if len(self._levels[0].sizes) > 1 else math.nan
        scaled = [term * slope for term in terms]
        return statistics_from(self._summary, np.array([value]), scaled, np.array([SPREAD_TAIL]))

    def pdf(self, x: Array) -> list[DistributionStatistic]:
        """φ(z) z′(x), with a central difference of the normal score z = Φ⁻¹(F(x)).

        The difference stays within the samples' range and clear of atoms, and follows their density.
        """
        method, n, p = self.method, self._levels[0].effective, self.method.cdf(x)
        z, errors = method.score(x), np.nan_to_num([term.error for term in method.cdf_terms(x)])
        effective_n = np.clip(p * (1 - p) / (np.square(errors).sum(axis=0) + n**-2.0), 1, n)
        width = WIDTH * (effective_n * normal_pdf(z)) ** -0.2
        low, high = method.quantile(ndtr(z - width)), method.quantile(ndtr(z + width))
        bounds = np.r_[-np.inf, self.atoms, np.inf]
        place, finite = np.searchsorted(self.atoms, x), np.where(np.isfinite(x), x, low)
        to_atom = 0.999 * np.minimum(finite - bounds[place], bounds[place + 1] - finite)
        reach = np.minimum(np.minimum(x - low, high - x), to_atom)
        inside = reach > 0
        reach = np.where(inside, reach, np.inf)

        def difference(step: Array) -> tuple[Array, list[LevelTerm]]:
            ends = [finite + sign * np.where(inside, step, 0) for sign in (-1, 1)]
            scores = list(map(method.score, ends))
            value = normal_pdf(z) * (scores[1] - scores[0]) / (2 * step)
            left, right = (normal_pdf(z) / normal_pdf(score) / (2 * step) for score in scores)
            parts = zip(*map(method.cdf_terms, (*ends, x)))
            return value, [a * -left + b * right + c * (-z * value / normal_pdf(z)) for a, b, c in parts]

        (value, terms), (wider, others) = difference(reach / 2), difference(reach)
        by_level = [np.linalg.norm(a.spread - b.spread, axis=0) for a, b in zip(terms, others)]
        noise = np.linalg.norm(by_level, axis=0)
        # Beyond the samples, a probability as large as the CDF's error may lie between them and x.
        cdf_error = np.maximum(np.linalg.norm(errors, axis=0), 1 / n)
        span = np.maximum(*(abs(x - method.quantile(p + step)) for step in (-cdf_error, cdf_error)))
        beyond = errors / np.where(span > 0, span, np.inf)
        floors = (np.where(inside, term.minimum_error, each) for term, each in zip(terms, beyond))
        terms = [replace(term, minimum_error=floor) for term, floor in zip(terms, floors)]
        terms[0] = replace(terms[0], smoothing=significant(value - wider, noise, 1) / 3)
        return statistics_from(self._summary, value, terms, np.maximum(_tail(p), 1 / n) ** inside)


def _tail(p: Array) -> Array:
    return np.minimum(p, 1 - p)


def _squares(level: Pairs, side: int) -> Array:
    """Return each sample's part in N times the unbiased variance, as ``MLMCResult.variance`` has it."""
    values, weights = level.sides[side], level.weights(side)
    centred = values - np.average(values, weights=weights)
    means = level.influence(side, centred).reshape(-1, level.group).mean(axis=1)
    if len(means) < 2:
        return np.zeros_like(values)
    return level.influence(side, centred**2) + means @ means / (len(means) * (len(means) - 1))
