"""The adaptive algorithm: how many levels, and how many samples on each, meet a tolerance."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from .bias import MOST_STALLS, Extrapolation
from .diagnostics import SLOWEST_RATE, LevelStatistics, decay_rate, std_error

#: A variance from fewer samples than this is raised to half of what the level below predicts.
FEW_SAMPLES = 30

#: Level 0 is cheap and sets the scale, so it starts with this many times the initial samples.
COARSEST_FACTOR = 5

#: A quantity is believed to be constant after this many times the initial samples on level 0.
CONSTANT_FACTOR = 50

#: The search for an event that has not been seen ends after this many times the initial samples.
UNSEEN_FACTOR = 5000


@dataclass(frozen=True)
class Goal:
    """What ``estimate`` was asked for. A tolerance that was not given is zero."""

    rmse: float
    rtol: float
    alpha: float | None
    initial_samples: int
    max_samples: float
    max_level: int
    thrifty: bool = False  #: Whether to plan by `Thrift`.
    extrapolate: bool = False

    def name(self) -> str:
        """Return the text by which a checkpoint knows this request. Options that are off are left out."""
        return json.dumps({key: value for key, value in asdict(self).items() if value is not False})

    def tolerance(self, size: float) -> float:
        """Return the root-mean-square error allowed for a mean of this size."""
        return max(self.rmse, self.rtol * abs(size))

    def pilot(self, count: int) -> list[int]:
        """Return the least numbers of samples for ``count`` levels."""
        first = self.initial_samples
        later = min(max(first // COARSEST_FACTOR, 4), first) if self.thrifty else first
        return [COARSEST_FACTOR * first, first, first, *[later] * count][:count]


def plan_for_unseen_event(levels: Sequence[LevelStatistics], size: float, goal: Goal) -> list[int]:
    """Return the counts that will show the event, or bound its probability by the tolerance.

    With no event in N samples the probability is below 3/N, with a confidence of 95%.
    """
    tolerance, counts = goal.tolerance(size), [level.samples for level in levels]
    most = min(UNSEEN_FACTOR * goal.initial_samples, goal.max_samples - sum(counts[1:]))
    wanted = max(3 / tolerance if tolerance else math.inf, CONSTANT_FACTOR * goal.initial_samples)
    return [max(math.ceil(min(wanted, most)), counts[0]), *counts[1:]]


def plan(
    levels: Sequence[LevelStatistics], size: float, goal: Goal, extrapolation: Extrapolation
) -> list[int]:
    """Return the numbers of samples that the goal seems to need, or the present ones if no more would help.

    Half of the mean square error goes to the variance, and half to the bias. ``size`` is the norm
    of the current estimate.
    """
    counts = [level.samples for level in levels]
    error = std_error(levels)
    # While the mean is smaller than its error, rtol applies to that error.
    tolerance = goal.tolerance(max(abs(size), error))
    if levels[0].variance == 0 and counts[0] < CONSTANT_FACTOR * goal.initial_samples:
        return [CONSTANT_FACTOR * goal.initial_samples, *counts[1:]]
    if tolerance == 0:
        return counts

    share = 0.5
    left = extrapolation.bias() / tolerance if goal.max_level else 0.0
    finest = len(levels) > goal.max_level or extrapolation.stalls >= MOST_STALLS
    if finest and math.sqrt(0.5) < left < 0.95:
        share = 1 - left**2  # No level is left to add, but a smaller variance makes up for it.
    needed = _allocate(levels, tolerance * math.sqrt(share))
    require_affordable(needed, levels, size, goal)
    targets = [max(math.ceil(min(n, 2.0**62)), count) for n, count in zip(needed, counts, strict=True)]
    targets = list(map(max, targets, extrapolation.least_samples()))
    if targets != counts or left**2 <= 1 - share + 1e-12:
        return targets
    if _bias_may_be_noise(extrapolation, tolerance):
        return [count * (1 + (level in extrapolation.refining[-3:])) for level, count in enumerate(counts)]
    return counts if finest else [*counts, goal.initial_samples]


def require_affordable(
    needed: Sequence[float], levels: Sequence[LevelStatistics], size: float, goal: Goal
) -> None:
    """Raise if these counts exceed ``max_samples``, even if the mean is larger than it seems."""
    error = std_error(levels)
    loosest = goal.tolerance(abs(size) + 3 * error)
    least = sum(needed) * (goal.tolerance(max(abs(size), error)) / loosest) ** 2
    if least > goal.max_samples:
        raise ValueError(
            f"A root-mean-square error of {loosest:.3g} needs about {least:.1e} samples, more than "
            f"max_samples={goal.max_samples:.3g}. Ask for a looser tolerance, or raise max_samples."
        )


def next_stage(levels: Sequence[LevelStatistics], targets: Sequence[int], growth: float) -> list[int]:
    """Scale ``targets`` back to ``growth`` times the cost so far.

    Early variances are rough, so the plan is made again at each stage. This also keeps the levels in
    proportion whenever the run is stopped.
    """
    if len(targets) > len(levels):
        return list(targets)
    spent = sum(level.samples * level.cost for level in levels)
    pairs = list(zip(levels, targets, strict=True))
    fraction = min(growth * spent / sum(target * level.cost for level, target in pairs), 1)
    return [max(math.ceil(fraction * target), level.samples) for level, target in pairs]


def _allocate(levels: Sequence[LevelStatistics], error: float) -> list[float]:
    """Return ``N_l ∝ √(V_l / C_l)``, the cheapest counts with this standard error."""
    pairs = [
        (math.sqrt(variance) / error, math.sqrt(level.cost))
        for variance, level in zip(cautious_variances(levels), levels, strict=True)
    ]
    work = sum(spread * root for spread, root in pairs)
    return [spread / root * work if spread else 0.0 for spread, root in pairs]


def cautious_variances(levels: Sequence[LevelStatistics]) -> list[float]:
    """Return variances to plan with, so that a level is not starved because its samples happened to agree."""
    beta = decay_rate([level.variance for level in levels[1:-1]])
    beta = max(beta, SLOWEST_RATE) if math.isfinite(beta) else 2.0
    spread = levels[0].variance or max(level.fine_variance for level in levels)
    variances: list[float] = []
    for number, level in enumerate(levels):
        n = level.samples
        if level.variance == 0 == level.error_variance:
            # An event of probability 1/n, which moves the quantity by its spread, may have been missed.
            variance = max(level.fine_variance, spread) / n
        else:
            units, kurtosis = level.units or n, level.unit_kurtosis or level.kurtosis
            kurtosis = kurtosis if 3 < kurtosis <= units else 3
            # Plus its standard error.
            variance = level.error_variance * (1 + math.sqrt((kurtosis - 1) / units))
        if number > 1:
            variance = max(variance, variances[-1] * 2**-beta / 2 * min(FEW_SAMPLES / n, 1))
        variances.append(variance)
    return variances


def _bias_may_be_noise(extrapolation: Extrapolation, tolerance: float) -> bool:
    """Whether the last corrections are so uncertain that more samples, not a level, may clear the bias."""
    lowest = extrapolation.bias(-2)
    return lowest < tolerance * math.sqrt(0.5) and extrapolation.bias() - lowest > 0.4 * tolerance
