"""The bias of the finest level, which is the sum of all the corrections beyond it.

`BiasModel` estimates its size. `Remainder` gives it with its sign, for extrapolation, where that is safe.

The error of a level is modelled as two terms that fall geometrically, with either sign. The leading one is
fitted to the sizes of the last corrections, cautiously. A slower one may hide beneath it, and then shows in
how the last three corrections depart from a geometric series.
"""

import copy
import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from ...sampling.records.quantity import Quantity
from ...sampling.records.tally import Array, Tally
from .diagnostics import LevelStatistics, decay_rate, mean_errors, sizes_with_errors, variances_of_means
from .refinement import MAX_STALLS, Refinement
from .sampling_error import LevelError

#: The slowest decay of the bias that is assumed, whatever the fit says.
SLOWEST_RATE = 0.5
#: Extrapolation needs relative standard errors up to PRECISE. Up to NOISY, more samples are worth taking.
PRECISE, NOISY = 0.1, 0.5
#: The largest ratio of two corrections, and the largest change of its logarithm beyond two standard errors.
SLOWEST_RATIO, MAX_RATIO_CHANGE = 0.6, 0.25
#: The error as a multiple of the drift, if the ratio falls and if it rises. A rise shows a slower term.
FALLING, RISING = 1.5, 2.5
#: The least error as a fraction of T. Unrelated meshes scatter the corrections, and three may agree by luck.
MIN_ERROR = 0.25


class BiasModel:
    """The bias that the corrections of a mean, or of another statistic, point to.

    Parameters
    ----------
    alpha
        The user's rate for each level, if there is one.
    gram
        For an array or a Function, the inner products of the last three corrections.
    weighted
        Whether the samples have importance weights.

    Attributes
    ----------
    minimum : float
        A lower bound on the bias, from other evidence than the corrections.
    """

    minimum, _weighted = 0.0, False

    def __init__(
        self,
        refinement: Refinement,
        levels: list[LevelError],
        alpha: float | None,
        gram: Array | None = None,
        *,
        weighted: bool = False,
    ) -> None:
        self.refinement, self._alpha, self._weighted = refinement, alpha, weighted
        # Missed events would only blur the rate, so they count from level 2 on, in corrections that vary.
        variances = variances_of_means(
            (level.variance() if k > 1 and level.independent else level.observed, level.samples)
            for k, level in enumerate(levels)
        )
        refining, errors = refinement.refining, np.nan_to_num(np.sqrt(variances)).tolist()
        self._means, self._std_errors = [levels[k].mean for k in refining], [errors[k] for k in refining]
        self._step_sizes, self._by_mesh = refinement.steps, refinement.by_mesh
        self._spreads = [math.sqrt(levels[k].independent) for k in refining]
        # A level that is coarser than the one below adds its correction to the error.
        self._coarsening_error = sum(abs(level.mean) for level in levels[max(refining, default=0) + 1 :])
        self._gram = gram
        self._fit()

    def _fit(self) -> None:
        alpha, self._tail = self._alpha, 1.0
        if self.refinement.short:
            self._rate = self._rate_of_short_steps(alpha)
        elif alpha is None and (slow := self._slow_rate()) is not None:
            # Errors like 1/(l + l0) leave twice the sum of the geometric series with the same ratio.
            self._rate, self._tail = slow, 2.0
        else:
            self._rate = alpha or max(self._fitted_rate(), self._rate_of_spreads())

    def size(self) -> float:
        """Return the bias, with the standard errors of the corrections added. NaN if no level refines."""
        leading = self._leading_term()
        both, noise = self._with_slower_term()
        return max(leading + math.sqrt(max(max(both - leading, 0) ** 2 - noise**2, 0)), self.minimum)

    def with_more_samples(self, factor: float) -> float:
        """Predict `size` after ``factor`` times the samples, if it is sampling noise that inflates it."""
        left = 1 / math.sqrt(factor)
        other = copy.copy(self)
        other._means = list(map(math.copysign, self._sizes(-2 * (1 - left)), self._means))
        other._std_errors = [left * error for error in self._std_errors]
        other._fit()
        both, noise = self._with_slower_term()
        return min(max(other._leading_term(), both - (2 - left) * noise, self.minimum), self.size())

    @property
    def ratio(self) -> float:
        """The factor by which one more level like the last would multiply the bias."""
        return 2.0 ** (-self._rate * self._step_sizes[-1]) if self._step_sizes else 1.0

    def levels_needed(self, limit: float, most: int = 50) -> int:
        """Return how many more levels like the last will probably bring `size` below ``limit``.

        This is a forecast, so it takes the likeliest rate and not the cautious one.
        """
        if not self._step_sizes:
            return 1
        depths = [depth for depth, _ in self._slopes(0)[-2:]]
        # The spread of the corrections shows a rate long before their means do. With one, assume 2.
        seen = np.fmax(decay_rate(self._sizes(-2)[-2:], depths), decay_rate(self._spreads[-2:], depths))
        rate = self._rate if self.refinement.short else max(self._rate, np.nan_to_num(seen, nan=2))
        ratio, future = 2.0 ** (-rate * self._step_sizes[-1]), copy.copy(self)
        # Corrections that are mostly noise will have more samples by then.
        future._means = [max(low, size * ratio) for low, size in zip(self._sizes(-1), self._sizes(0))]
        for added in range(1, most):
            future._means = [*future._means, future._means[-1] * ratio]
            future._std_errors = [0.0] * len(future._means)
            future._step_sizes = [*future._step_sizes, self._step_sizes[-1]]
            future._by_mesh = [*future._by_mesh, self._by_mesh[-1]]
            future._fit()
            if future._leading_term() <= limit:
                return added
        return most

    def _leading_term(self) -> float:
        sizes, rate = self._sizes(1), self._rate
        if not sizes:
            return math.nan
        # With an error of C 2^(-rate x) at depth x, a correction over a step s is 2^(rate s) - 1 times
        # the error that it leaves. The worst of the last three is carried down to the finest level.
        bias, depth = 0.0, 0.0
        for size, step in zip(sizes[:-4:-1], self._step_sizes[::-1]):
            ratio = 2.0 ** (-rate * step)
            bias = max(bias, self._tail * size * 2.0 ** (-rate * depth) * ratio / (1 - ratio))
            depth += step
        if self.refinement.stalls >= MAX_STALLS and not self._by_mesh[-1]:
            # A solver that has converged also repeats itself. Its last correction is then tiny.
            bias = min(bias, sizes[-1] / (2**SLOWEST_RATE - 1))
        return bias + self._coarsening_error

    def _with_slower_term(self) -> tuple[float, float]:
        """Return the bias and its standard error, given a second term of half the order (at most 1).

        If that term has the ratio s, it cancels in the differences b − s a and c − s b of the last three
        corrections. Their ratio q is that of the other term, and the sum of both series follows.
        """
        if self._alpha or not self.refinement.even_steps:
            return 0.0, 0.0
        gram = np.outer(self._means[-3:], self._means[-3:]) if self._gram is None else self._gram
        s = 2.0 ** -min(max(self._rate / 2, SLOWEST_RATE), 1)
        first, second = np.array([[-s, 1, 0], [0, -s, 1]])
        square = first @ gram @ first
        q = float(np.clip(first @ gram @ second / square, -s, s)) if square > 0 else 0.0
        weights = ([0, 0, s] + second * q / (1 - q)) / (1 - s)
        slopes = weights + (second - q * first) * q / (1 - q) ** 2 / (1 - s)
        return math.sqrt(max(weights @ gram @ weights, 0)), math.hypot(*slopes * self._std_errors[-3:])

    def _sizes(self, errors: float) -> list[float]:
        return sizes_with_errors(self._means, self._std_errors, errors)

    def _slopes(self, errors: float) -> list[tuple[float, float]]:
        """Return the depth (the refinement so far) at the middle of each step, and correction/length."""
        rows = zip(accumulate(self._step_sizes), self._step_sizes, self._sizes(errors), strict=True)
        return [(depth - step / 2, size / step) for depth, step, size in rows]

    def _fitted_rate(self) -> float:
        """Return a rate of decay that no single small correction can make too fast."""
        slopes = self._slopes(1)
        fits = [
            decay_rate([slope for _, slope in part], [depth for depth, _ in part])
            for part in (slopes, slopes[:-1], slopes[-3:])
        ]
        if math.isnan(fits[0]):
            return SLOWEST_RATE
        # Two corrections cannot tell fast decay from a change of sign, so they count as first order at most.
        return max(min(1 / self._step_sizes[-1] if math.isnan(fit) else fit for fit in fits), SLOWEST_RATE)

    def _rate_of_spreads(self) -> float:
        """With weights, return the rate at which the corrections' spread falls, up to first order.

        The noise of the weights hides the corrections' means, so a fit to those finds no decay. But a mean is
        at most its root mean square, and so must fall as quickly in the end. The means may overrule that.
        """
        if not self._weighted or len(self._means) < 2:
            return SLOWEST_RATE
        sizes = list(map(math.hypot, self._means, self._spreads))
        rate = decay_rate(sizes, [depth for depth, _ in self._slopes(0)][: len(sizes)])
        allowed = (self._rate_bounds(first, -1)[1] for first in range(len(self._means) - 1))
        return min(np.nan_to_num(rate), 1 / self._step_sizes[-1], *allowed)

    def _rate_bounds(self, first: int, second: int) -> tuple[float, float]:
        """Return the slowest and fastest decay between two corrections that two standard errors allow."""
        lows, highs = self._slopes(-2), self._slopes(2)
        distance = lows[second][0] - lows[first][0]

        def rate(before: float, after: float, default: float) -> float:
            return math.log2(before / after) / distance if before > 0 and after > 0 else default

        slowest = rate(lows[first][1], highs[second][1], -math.inf)
        return slowest, rate(highs[first][1], lows[second][1], math.inf)

    def _rate_of_short_steps(self, alpha: float | None) -> float:
        """Return first order, unless the corrections rule it out. Short steps leave a fit too noisy."""
        bounds = [self._rate_bounds(first, -1) for first in range(len(self._step_sizes) - 1)]
        proven = min(max((slowest for slowest, _ in bounds), default=1), self._fitted_rate())
        if alpha is not None:
            # The user's rate is per level. In case it was meant per halving, the order is capped.
            return min(alpha / self._step_sizes[-1], max(alpha, proven, 2))
        return max(min([max(proven, 1), *(fastest for _, fastest in bounds[-2:])]), SLOWEST_RATE)

    def _slow_rate(self) -> float | None:
        """Return the rate of levels that keep the cell size, if it is surely below SLOWEST_RATE."""
        last, means = list(range(len(self._means)))[-3:], self._means[-3:]
        if len(last) < 2 or any(self._by_mesh[-3:]):
            return None
        # Corrections that change sign or grow fast have not begun to converge, and have no rate yet.
        steady = all(before != 0 and 0 < after / before < 1.25 for before, after in pairwise(means))
        if not steady or any(self._rate_bounds(*pair)[1] >= SLOWEST_RATE for pair in pairwise(last)):
            return None
        return max(decay_rate([abs(mean) for mean in means]), 0.1)


def last_corrections(tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> Array:
    """Return the mean corrections of the last three levels, as rows on the finest."""
    rows = [tally.sums["difference"].mean(tally.count)[None] for tally in tallies[-3:]]
    return np.vstack([quantities[-1].lift(np.vstack([quantities[-2].lift(rows[0]), rows[1]])), rows[2]])


def inner_products(rows: Array, quantity: Quantity) -> Array:
    """Return the Gram matrix of some values of a quantity."""
    shape = len(rows) ** 2, rows.shape[1]
    sums, differences = ((rows[:, None] + sign * rows).reshape(shape) for sign in (1, -1))
    return (quantity.squares(sums) - quantity.squares(differences)).reshape(len(rows), -1) / 4


class Remainder:
    """The sum T of the corrections beyond the finest level, as a ``factor`` of the last correction.

    With the corrections a, b, c and the ratio r = c/b, it is T = c r/(1 − r). The same rule one level earlier
    gave another limit, and the drift between the two measures the error. A slower term that hides in the
    corrections shows in that drift, and is missed by about as much if it is of first order.
    For an array or a Function, the ratios are fitted by least squares.

    Attributes
    ----------
    precise : bool
        Whether the corrections are known well enough for T to be used. If not, they need ``minimum_counts``.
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
        multiple, least = RISING if r > before else FALLING, MIN_ERROR * self.factor * np.sqrt(gram[2, 2])
        self.systematic = math.hypot(multiple * np.sqrt(max(seen - noise, 0)), least)
        self.at_best = math.hypot(multiple * max(np.sqrt(abs(seen)) - 2 * np.sqrt(noise), 0), least)
        # The sampling error of c also counts 1/(1 − r)² times in c + T.
        self.weights = (FALLING * slopes) ** 2 + [0, 0, (1 - r) ** -4 - 1]

    @classmethod
    def of(cls, levels: Sequence[LevelStatistics], gram: Array) -> Self | None:
        """Return the remainder, unless the corrections are irregular, slow or mostly noise."""
        with np.errstate(all="ignore"):
            found = cls(levels, gram)
            ratios, relative = np.array(found._ratios), found._relative
            if not (relative.max() <= NOISY and ratios.min() > 0 and ratios.max() <= SLOWEST_RATIO):
                return None
        cosines = ratios * np.sqrt(gram.diagonal()[:2] / gram.diagonal()[1:])
        change = abs(math.log(ratios[1] / ratios[0])) - 2 * math.hypot(*(relative * [1, 2, 1]))
        return found if change <= MAX_RATIO_CHANGE and cosines.min() > 0.8 else None

    @property
    def error(self) -> float:
        """The root-mean-square error that adding T leaves, beyond the standard error of the levels."""
        return math.sqrt(self.systematic**2 + self.weights @ self._variances)

    def minimum_counts(self) -> list[int]:
        """Return the counts that would make the last three corrections precise."""
        return np.ceil(self._counts * (self._relative / PRECISE) ** 2).astype(int).tolist()
