"""From power sums to what the paper reports: the levels' moments, the rates and the errors."""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...sampling.records.quantity import Quantity, norm
from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import BY_REPLICATE, FAILURES, GROUPS, Array, Sums, Tally
from .weights import FEWEST_EFFECTIVE, LevelWeights

#: Above this kurtosis, a level's variance rests on a few rare samples.
KURTOSIS_LIMIT = 100.0

#: A variance counts as uncertain if its standard error is more than this fraction of it.
UNCERTAIN_VARIANCE = 0.15

#: Fewer independent values than this tell little of their variance.
FEW_GROUPS = 10


@dataclass(frozen=True)
class LevelStatistics:
    """The statistics of one level, whose correction is ``Y = P_l - P_(l-1)``, or ``P_0`` on level 0.

    For an array or a Function, a mean is given by its norm, and a variance is ``E‖Y - E Y‖²``.
    What the samples cannot tell is NaN.
    """

    samples: int
    mean: float  #: Of ``Y``.
    variance: float  #: Of ``Y``.
    fine_mean: float  #: Of ``P_l``.
    fine_variance: float  #: Of ``P_l``.
    coarse_variance: float  #: Of ``P_(l-1)``, from this level's samples.
    cost: float  #: Of one sample of ``Y``.
    kurtosis: float  #: Of ``Y``; the mean over its entries, weighted by their variances.
    telescoping: float  #: The paper's ``T``.
    consistent: bool  #: False if ``T > 1``, unless a variance from too few samples explains that.
    #: ``samples`` times the variance of ``mean``. None for independent samples, where that is ``variance``.
    effective_variance: float | None = None
    #: The number and the kurtosis of the independent groups or replicates from which that is estimated.
    units: int | None = None
    unit_kurtosis: float | None = None
    group_variance: float | None = None  #: What ``effective_variance`` would be without Sobol' points.
    group_kurtosis: float | None = None  #: Of the groups' means.
    failures: int = 0  #: How many samples have a value from ``on_failure``.

    @property
    def variance_of_groups(self) -> float:
        """The variance of a group's mean, times its size."""
        return self.variance if self.group_variance is None else self.group_variance

    @property
    def error_variance(self) -> float:
        """``samples`` times the variance of ``mean``."""
        return self.variance if self.effective_variance is None else self.effective_variance

    @property
    def gain(self) -> float:
        """How many times as many independent samples would give this level the same error."""
        if self.error_variance == 0:
            return math.inf if self.variance else math.nan
        return self.variance / self.error_variance


def summarise(
    tallies: Sequence[Tally], quantities: Sequence[Quantity], costs: Sequence[float], scheme: Scheme
) -> list[LevelStatistics]:
    """Return the statistics of each level."""
    levels: list[LevelStatistics] = []
    before = _Variances(math.nan, math.nan)
    for level, (tally, quantity, cost) in enumerate(zip(tallies, quantities, costs, strict=True)):
        n, sums = tally.count, tally.sums
        difference, fine = (_variances(tally, name, quantity, scheme) for name in ("difference", "fine"))
        fine_mean = magnitude(sums["fine"].mean(n), quantity)
        rounding = 4 * sys.float_info.epsilon * (abs(fine_mean) + math.sqrt(fine.variance))
        coarse, telescoping, consistent = _Variances(math.nan, math.nan), math.nan, True
        if level:
            below = quantity.coarse or quantities[level - 1]
            m, coarse = tallies[level - 1].count, _variances(tally, "coarse", below, scheme)
            # The paper's a - b + c is the difference of two estimates of E P_(l-1).
            estimates = quantity.as_coarse(tallies[level - 1].sums["fine"].mean(m)), sums["coarse"].mean(n)
            gap = norm(np.subtract(*estimates), below)
            errors = sum(map(math.sqrt, (difference.grouped / n, fine.grouped / n, before.grouped / m)))
            # Antithetic pairs may cancel all the variance, and leave only the solvers' tolerances.
            floor = 100 * rounding + (1e-6 * math.sqrt(fine.variance) if scheme.group > 1 else 0)
            telescoping = gap / max(3 * errors, floor, sys.float_info.min)
            # A few samples may have a small variance by chance, so the larger of two estimates is used.
            variance = max(before.grouped, coarse.grouped)
            if max(n, m) < FEW_GROUPS * scheme.group:  # Both may be small, so level 0's counts too.
                variance = max(variance, levels[0].variance_of_groups)
            spread = math.sqrt(variance * (1 / n + 1 / m))
            # The means of pairs, and values with weights, have longer tails than single samples.
            consistent = not (telescoping > 1 and gap > (5 if GROUPS["fine"] in sums else 3) * spread)
        statistics = LevelStatistics(
            samples=n,
            mean=magnitude(sums["difference"].mean(n), quantity),
            variance=difference.variance,
            fine_mean=fine_mean,
            fine_variance=fine.variance,
            coarse_variance=coarse.variance,
            cost=cost,
            kurtosis=_kurtosis(sums["difference"], n, quantity, math.sqrt(difference.variance) > rounding),
            telescoping=telescoping,
            consistent=consistent,
            failures=tally.failures,
        )
        if scheme.sampling != "random":
            varies = math.sqrt(difference.grouped) > rounding + 1e-6 * math.sqrt(difference.variance)
            kurtosis = of_groups = _kurtosis(sums[GROUPS["difference"]], n // scheme.group, quantity, varies)
            effective, units = difference.grouped, n // scheme.group
            if units > scheme.replicates > 0:
                effective = n * max(quantity.square(_replicate_residuals(tally, scheme)), 0)
                # The kurtosis of a mean of independent groups. Sobol' points give lighter tails than that.
                units, kurtosis = scheme.replicates, 3 + (kurtosis - 3) * scheme.replicates / units
            statistics = replace(
                statistics,
                effective_variance=effective,
                units=units,
                unit_kurtosis=kurtosis,
                group_variance=difference.grouped,
                group_kurtosis=of_groups,
            )
        levels.append(statistics)
        before = fine
    return levels


class _Variances(NamedTuple):
    """The variance of a sample, and that of a group's mean times the size of a group."""

    variance: float
    grouped: float


def _variances(tally: Tally, name: str, quantity: Quantity, scheme: Scheme) -> _Variances:
    n, variance = tally.count, _variance(tally.sums[name], tally.count, quantity)
    if scheme.group == 1:
        # With weights, the groups' series is that of the influence values.
        return _Variances(variance, _variance(tally.sums.get(GROUPS[name], tally.sums[name]), n, quantity))
    grouped = scheme.group * _variance(tally.sums[GROUPS[name]], n // scheme.group, quantity)
    # The mean square about the samples' own mean falls short by the variance of that mean.
    return _Variances((variance * (n - 1) + grouped) / n, grouped)


def _kurtosis(sums: Sums, n: int, quantity: Quantity, varies: bool) -> float:
    fourth, second = (quantity.total(part) for part in sums.kurtosis_parts(n))
    return fourth / second if second > 0 and varies else math.nan


def _replicate_residuals(tally: Tally, scheme: Scheme) -> Array:
    return deviations(tally.sums[BY_REPLICATE].powers, scheme.groups_by_replicate(tally.done))


def deviations(sums: Array, counts: np.ndarray) -> Array:
    """Return rows whose squares add up to the variance of a mean, from the sums of independent blocks.

    The ``counts`` of the blocks differ if a run was cut short. One block gives NaN.
    """
    shares = counts / counts.sum()
    residuals = (sums - shares[:, None] * sums.sum(axis=0)) / counts.sum()
    return residuals / math.sqrt(1 - shares @ shares) if len(counts) > 1 else residuals * np.nan


def magnitude(vector: Array, quantity: Quantity) -> float:
    """Return a number with its sign, or the norm of anything else."""
    return norm(vector, quantity) if quantity.shape else float(vector[0])


def _variance(sums: Sums, n: int, quantity: Quantity) -> float:
    return max(sums.square - quantity.square(sums.powers[:1]) / n, 0) / (n - 1) if n > 1 else math.nan


def mean_vector(tallies: Sequence[Tally], quantities: Sequence[Quantity]) -> Array:
    """Return the estimate of the mean, on the finest level."""
    mean = tallies[0].sums["difference"].mean(tallies[0].count)
    for tally, quantity in zip(tallies[1:], quantities[1:], strict=True):
        mean = quantity.lift(mean[None])[0] + tally.sums["difference"].mean(tally.count)
    return mean


def variance_vector(tallies: Sequence[Tally], quantities: Sequence[Quantity], group: int) -> Array:
    """Return the multilevel estimate of each entry's variance, ``Σ (s²[P_l] - s²[P_(l-1)])``.

    Each coarse variance is subtracted on its own level, so that the sum telescopes exactly.
    A level with one ``group`` of samples adds nothing.
    """

    def of(tally: Tally, name: str) -> Array:
        n, variance = tally.count, tally.sums[name].variance(tally.count)
        if group == 1:
            return variance
        return (variance * (n - 1) + group * tally.sums[GROUPS[name]].variance(n // group)) / n

    if tallies[0].count < 2 * group:
        return np.full_like(tallies[-1].sums["fine"].shift, np.nan)
    variance = of(tallies[0], "fine")
    for tally, quantity in zip(tallies[1:], quantities[1:], strict=True):
        if tally.count < 2 * group:
            variance = quantity.lift(variance[None])[0]
        else:
            rest = quantity.as_coarse(variance) - of(tally, "coarse")
            variance = quantity.lift_coarse(rest[None])[0] + of(tally, "fine")
    return np.maximum(variance, 0)


def error_vector(tallies: Sequence[Tally], quantities: Sequence[Quantity], scheme: Scheme) -> Array:
    """Return the standard error of each entry of the mean. See `variances_of_means` for a single sample.

    A level's errors are interpolated to the finest like its values, which overstates them between its nodes.
    """
    errors: list[Array] = []
    for level, (tally, quantity) in enumerate(zip(tallies, quantities, strict=True)):
        errors = list(quantity.lift(np.array(errors))) if level else []
        groups = tally.count // scheme.group
        if groups > scheme.replicates > 0:
            errors.append(np.linalg.norm(_replicate_residuals(tally, scheme), axis=0))
        elif groups > 1:
            sums = tally.sums["difference" if scheme.group == 1 else GROUPS["difference"]]
            errors.append(np.sqrt(sums.variance(groups) / groups))
        elif level:
            errors.append(errors[-1] * math.sqrt(tallies[level - 1].count / tally.count))
        else:
            return np.full_like(tallies[-1].sums["fine"].shift, np.nan)
    return np.linalg.norm(errors, axis=0)


def variances_of_means(levels: Iterable[tuple[float, int]]) -> list[float]:
    """Return V/N for each level's variance V and count N.

    A level with one sample has no V of its own, and borrows that of the level below.
    """
    quotients, variance = [], math.nan
    for own, count in levels:
        variance = variance if math.isnan(own) else own
        quotients.append(variance / count)
    return quotients


def mean_errors(levels: Sequence[LevelStatistics]) -> list[float]:
    """Return the standard error of each level's mean."""
    return np.sqrt(variances_of_means((level.error_variance, level.samples) for level in levels)).tolist()


def std_error(levels: Sequence[LevelStatistics]) -> float:
    """Return the standard error of the estimate."""
    return math.hypot(*mean_errors(levels))


def infinite_part(tallies: Sequence[Tally], quantity: Quantity) -> Array | None:
    """Return what infinite samples, if there are any, add to each entry of the mean: ±∞, NaN or 0."""
    counts = [tally.sums[FAILURES].powers for tally in tallies if FAILURES in tally.sums]
    if quantity.distributed:
        counts = [np.array([[quantity.total(row)] for row in each]) for each in counts]
    if not np.any(counts):
        return None
    above, below = np.sum(counts, axis=0) > 0
    return np.where(above, np.where(below, np.nan, np.inf), np.where(below, -np.inf, 0))


def is_unseen_event(tallies: Sequence[Tally]) -> bool:
    """Whether all samples of all levels are equal, with nothing but zeros and ones on this rank.

    An indicator looks like that until its event happens.
    """
    series = [sums for tally in tallies for name, sums in tally.sums.items() if name in ("fine", "coarse")]
    unmoved = all(not tally.sums["difference"].shift.any() for tally in tallies[1:])
    return unmoved and all(sums.square == 0 and np.isin(sums.shift, (0, 1)).all() for sums in series)


def decay_rate(values: Sequence[float], depths: Sequence[float] | None = None) -> float:
    """Fit ``value = c 2^(-rate depth)`` to the positive values, or return NaN if there are not two.

    The depths are 0, 1, ... by default.
    """
    pairs = zip(depths or range(len(values)), values, strict=True)
    points = [(depth, math.log2(value)) for depth, value in pairs if 0 < value < math.inf]
    if len(points) < 2:
        return math.nan
    x, y = np.array(points).T
    x -= x.mean()
    return float(-(x @ y) / (x @ x))


def sizes_with_errors(means: Iterable[float], std_errors: Iterable[float], multiple: float) -> list[float]:
    """Return the size of each mean, with a multiple of its standard error.

    That is added in quadrature, so that a mean which is zero by chance does not pass for convergence.
    A negative multiple is subtracted instead, for a lower bound.
    """
    pairs = zip(means, std_errors, strict=True)
    if multiple < 0:
        return [max(abs(mean) + multiple * error, 0) for mean, error in pairs]
    return [math.hypot(mean, multiple * error) for mean, error in pairs]


def _is_constant(level: LevelStatistics) -> bool:
    return level.samples >= 10 and math.sqrt(level.fine_variance) <= 1e-14 * abs(level.fine_mean)


def _makes_error_uncertain(levels: Sequence[LevelStatistics], number: int, kurtosis: float) -> bool:
    """Whether this kurtosis on one level leaves the variance of the whole estimate uncertain."""
    share = (mean_errors(levels)[number] / (std_error(levels) or math.inf)) ** 2
    return share * math.sqrt(kurtosis / levels[number].samples) > UNCERTAIN_VARIANCE


def reasons_to_warn(
    levels: list[LevelStatistics],
    others: list[list[LevelStatistics]],
    advice: str,
    weights: Sequence[LevelWeights] = (),
    *,
    adaptive: bool,
) -> list[str]:
    """Return the reasons that the diagnostics give to distrust an estimate.

    One quantity may well be constant, so that is a reason only if the ``others`` are too.
    ``advice`` is for that case. ``adaptive`` says that the counts were chosen for a tolerance, so that the
    error includes the rare events which the samples may have missed. Uneven ``weights`` have their own
    warning, so what they explain is no reason here.
    """
    reasons = []
    for number, level in enumerate(levels):
        if weights and (weights[number].effective < FEWEST_EFFECTIVE or weights[number].is_degenerate):
            continue
        if not level.consistent:
            reasons.append(
                f"The telescoping check fails on level {number}: T = {level.telescoping:.3g} > 1. Its coarse "
                f"values should have the same distribution as the fine values of level {number - 1}; "
                "if they do not, the estimate is biased."
            )
        if advice and all(_is_constant(each[number]) for each in (levels, *others)):
            reasons.append(f"All {level.samples} samples of level {number} have the same value. {advice}")
        kurtosis = np.fmax(level.kurtosis, level.unit_kurtosis or math.nan)
        limit = KURTOSIS_LIMIT * (max(each.kurtosis for each in weights[: number + 1][-2:]) if weights else 1)
        if kurtosis > limit and (not adaptive or _makes_error_uncertain(levels, number, kurtosis)):
            reasons.append(
                f"The kurtosis on level {number} is {kurtosis:.0f}, above {KURTOSIS_LIMIT:.0f}: rare "
                "samples dominate its variance, so the error may be underestimated. "
                "Smooth the quantity, or take more samples with run()."
            )
    return reasons
