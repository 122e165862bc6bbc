"""Whether a level's importance weights are even enough for the errors to be trusted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, softmax

from ...sampling.records.kept import Kept
from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import FIRST_CHECK_VALUES, Array, Tally
from ...sampling.records.weighted import FOURTH_POWERS, prefix
from .goal import Goal

#: A level needs half the usual minimum of samples in effective ones, and never fewer than this.
FEWEST_EFFECTIVE = 3

#: The search for those ends at the count which would give them at this effective share.
LEAST_SHARE = 0.005

#: Below LEAST_SHARE, fewer effective samples than this are a reason to warn, whatever the goal.
MANY_EFFECTIVE = 250

#: Below this share, so is a level whose samples are together worth no more than about one.
LOW_SHARE = 0.1

#: The tail is at most this share of the weights, which even bounded weights of a share of 2% fill.
TAIL_SHARE = 0.01

#: A tail is fitted only to at least this many weights.
FEWEST_IN_TAIL = 10

#: The chance that a tail on the verge of infinite variance is called heavy.
FALSE_ALARM = 1e-3

#: Weights whose sum is below this count as zero, since their products would underflow.
UNDERFLOW = 1e-120


class LevelWeights(NamedTuple):
    """What a level's weights show. An effective share is (Σ w)² / (n Σ w²), and 0 if all are zero."""

    samples: int
    zeros: int  #: How many fine weights are zero.
    fine_share: float
    #: The least share of the two sides, and of the level below, whose many samples show the coarse side's.
    share: float
    kurtosis: float  #: E w⁴ / (E w²)², by which the weights multiply an unrelated quantity's kurtosis.
    pareto_k: float  #: The shape of the weights' tail if it seems to be above 1/2, and otherwise 0.
    heavy: bool  #: Whether that is beyond chance.
    lone: bool  #: Whether one of several samples or pairs has all the weight, so that they show no variance.

    @property
    def effective(self) -> float:
        """The number of equally weighted samples that these are worth."""
        return self.samples * self.share

    def needed(self, level: int, goal: Goal, others: int) -> float:
        """Return the count from which the errors can be trusted, or infinity if that is out of reach.

        ``others`` is the number of samples on the other levels.
        """
        usual = goal.pilot(level + 1)[-1] if level else goal.minimum_count([0, others])
        wanted, room = max(usual / 2, FEWEST_EFFECTIVE), goal.max_samples - others
        if self.effective < wanted * (1 - 1e-9):
            most = min(wanted / LEAST_SHARE, room)
            # The margin saves a stage for each small fall of the share.
            aim = min(1.1 * wanted / self.share if self.share else math.inf, 4 * self.samples, most)
            return math.ceil(aim) if self.samples < most and not self.heavy else math.inf
        if self.heavy:
            return math.inf
        undecided = self.pareto_k and 2 * self.samples <= min(goal.longest_search, room)
        return self.samples * (2 if undecided else 1)

    @property
    def is_degenerate(self) -> bool:
        """Whether the errors cannot be trusted, even for counts that were fixed beforehand."""
        few = self.share < LEAST_SHARE and self.effective < MANY_EFFECTIVE
        return self.heavy or self.lone or few or self.share < LOW_SHARE and self.effective < 1.05


def level_weights(tallies: Sequence[Tally], kept: Sequence[Kept], scheme: Scheme) -> list[LevelWeights]:
    """Return what the tallies and the kept samples of the weights show on each level."""
    found: list[LevelWeights] = []
    for tally, own in zip(tallies, kept, strict=True):
        n, sides = tally.count, [side for side in ("fine", "coarse") if side in tally.sums]
        totals = [total_weight(tally, side) for side in sides]
        squares = [tally.sums[f"products_{side}"].square for side in sides]
        shares = [min(w**2 / square / n, 1.0) if w > 0 else 0.0 for w, square in zip(totals, squares)]
        least = min(shares + [each.fine_share for each in found[-1:]])
        fourth = float(tally.sums[FOURTH_POWERS].powers[0, 0])
        kurtosis = max(n * fourth / squares[0] / squares[0], 1.0) if shares[0] else 1.0
        first = first_weights(tally)[1]
        tail = _tail(own.rows()[:, 0, 0] if own.count > len(first) else first)
        lone = n > scheme.group and math.isnan(small_sample_factor(tally, sides, scheme.group))
        found.append(LevelWeights(n, tally.zero_weights, shares[0], least, kurtosis, *tail, lone))
    return found


def total_weight(tally: Tally, side: str) -> float:
    """Return the sum of one side's weights, or NaN if they are all as good as zero."""
    total = tally.sums[f"weighted_{side}"].square
    return total if total > UNDERFLOW else math.nan


def small_sample_factor(tally: Tally, sides: Sequence[str], group: int) -> float:
    """Return the `leverage_factor` of the least even of some sides, for groups of this size."""
    totals = np.array([total_weight(tally, side) / group for side in sides])
    squares = [tally.sums[f"{prefix(group)}products_{side}"].square for side in sides]
    return leverage_factor(float(np.max(squares / totals**2)), tally.count // group)


def leverage_factor(concentration: float, count: int) -> float:
    """Return the factor on the variance of ``count`` influence values, given Σ w² / (Σ w)².

    A heavy sample draws the mean towards itself, and so hides its own deviation. Leaving out one sample at a
    time would undo that, and so does this factor. It is 1 for equal weights, and NaN if only one counts.
    """
    if count == 1:
        return 1.0
    return ((1 - 1 / count) / (1 - concentration)) ** 2 if concentration < 1 - 1e-6 else math.nan


def first_weights(tally: Tally) -> tuple[np.ndarray, Array]:
    """Return the indices and the fine weights of the first samples, which even a tally holds."""
    first = tally.check_values.indices < FIRST_CHECK_VALUES
    return tally.check_values.indices[first], tally.check_values.distances[first] + tally.first[0][0]


def _tail(weights: Array) -> tuple[float, bool]:
    """Return `LevelWeights.pareto_k` and `LevelWeights.heavy`.

    A tail of shape k has the moments below 1/k. Hill's estimate of k has a gamma distribution, which gives a
    sharp test, but it is also large for bounded weights that vary widely. The generalised Pareto fit is not.
    """
    count = int(min(TAIL_SHARE * len(weights), 3 * math.sqrt(len(weights))))
    if count < FEWEST_IN_TAIL:
        return 0.0, False
    threshold, *_ = top = np.sort(np.partition(weights, -count - 1)[-count - 1 :])
    if not threshold > 0 or (hill := np.mean(np.log(top[1:]) - np.log(threshold))) <= 0.5:
        return 0.0, False
    k = _pareto_shape((top[1:] - threshold) / top[-1])
    return (k, bool(gammaincc(count, 2 * count * hill) < FALSE_ALARM)) if k > 0.5 else (0.0, False)


def _pareto_shape(excesses: Array) -> float:
    """Fit a generalised Pareto distribution to sorted values, as Zhang and Stephens (2009) do."""
    n, points = len(excesses), 30 + math.isqrt(len(excesses))
    if not (quartile := excesses[int(n / 4 + 0.5) - 1]) > 1e-200:
        return 0.0  # Ties, as from weights that take only a few values.
    rates = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excesses[-1]
    shapes = np.log1p(rates[:, None] * excesses).mean(axis=1)
    rate = softmax(n * (np.log(rates / shapes) - shapes)) @ rates
    return float(np.log1p(rate * excesses).mean())


def needed_counts(weights: Sequence[LevelWeights], goal: Goal) -> list[float]:
    """Return `LevelWeights.needed` for each level."""
    total = sum(each.samples for each in weights)
    return [each.needed(level, goal, total - each.samples) for level, each in enumerate(weights)]


def are_trusted(weights: Sequence[LevelWeights], goal: Goal | None) -> bool:
    """Whether the weights, if there are any, leave the errors sound."""
    enough = not goal or needed_counts(weights, goal) == [each.samples for each in weights]
    return enough and not any(each.is_degenerate for each in weights)


def weight_warnings(weights: Sequence[LevelWeights], goal: Goal | None) -> list[str]:
    """Return a warning for each level whose weights are degenerate."""
    texts = []
    for level, each in enumerate(weights):
        if not (each.is_degenerate or goal and math.isinf(needed_counts(weights, goal)[level])):
            continue
        if each.heavy:
            cause = (
                f"Their tail is so heavy (Pareto k = {each.pareto_k:.2f} > 0.5) that their variance may be "
                "infinite, so the errors cannot be trusted, and more samples hardly help."
            )
        elif each.share:
            cause = "That is too few for the errors to be trusted. run() can take more samples."
        else:
            cause = "All the weights of this level or of the one below are zero, so there is no estimate."
        texts.append(
            f"The weights are degenerate on level {level}: the effective share is {100 * each.share:.2g}%, "
            f"so its {each.samples} samples are worth {each.effective:.3g}. {cause} The samples miss much of "
            "the posterior: check that the data and their errors suit the model."
        )
    return texts
