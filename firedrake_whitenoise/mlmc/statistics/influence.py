"""Turns the sums of weighted samples into ordinary tallies that have the same means and errors.

Each side has the self-normalised mean μ = Σ w Q / Σ w. To first order, the error of a level's correction is
the mean of the influence values Y = a (fine − μ_fine) − b (coarse − μ_coarse), where a and b are the weights
over their means. So the ordinary tally has the correction's mean, and the moments of Y about it. Its fine and
coarse series have the posterior's variance, and their series of groups that of each side's part of Y.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...sampling.records.kept import Kept
from ...sampling.records.quantity import Quantity
from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import (
    BY_REPLICATE,
    FAILURES,
    GROUPS,
    Array,
    CheckValues,
    Sums,
    Tally,
    without_infinities,
)
from ...sampling.records.weighted import SIDES, group_means, inner_product, prefix, weighted_sums
from .weights import first_weights, leverage_factor, small_sample_factor, total_weight

#: A difference of sums is known to this fraction of them. No variance is taken to be smaller than that.
CANCELLATION = 32 * sys.float_info.epsilon

#: If a shift is more than this many standard deviations from the mean, the kept samples are summed anew.
FAR = 30

#: A kurtosis is taken from at most this many kept values.
MOST_VALUES = 2**19

#: A gap in the values is sought among the samples that have at least this fraction of the mean weight.
LIGHT = 0.1

#: A sum of squares entry by entry, and in the quantity's norm.
Squares = tuple[Array, float]


class WeightedLevel:
    """One level's weights, given their tally and their kept samples. For a Function it is collective.

    Without kept samples, Y is taken to have a normal's kurtosis times the ``kurtosis`` of the weights.
    """

    def __init__(self, tally: Tally, kept: Kept, scheme: Scheme, kurtosis: float) -> None:
        self._kurtosis = 3 * kurtosis
        self._tally, self._kept, self._scheme, self._count = tally, kept, scheme, tally.count
        self._sides = SIDES if "coarse" in tally.sums else SIDES[:1]
        #: The mean weight of each side. NaN if all are zero, which every estimate then inherits.
        self._means = {side: total_weight(tally, side) / tally.count for side in self._sides}

    def posterior(self, tally: Tally, kept: Kept, quantities: Sequence[Quantity]) -> Tally:
        """Return the ordinary tally of a quantity, which is given on this level and on the one below."""
        sums, n = self._well_centred(tally, kept, quantities[0]), self._count
        of_side = dict(zip(SIDES, (quantities[0], quantities[-1], quantities[0])))
        offsets = {s: sums[f"weighted_{s}"].powers[0] / (n * self._means[s]) for s in self._sides}
        shifts = {s: sums[f"weighted_{s}"].shift for s in self._sides}
        means, found = {s: shifts[s] + offsets[s] for s in self._sides}, {}
        for side in self._sides[:2]:
            own, quantity, group = sums[f"weighted_{side}"], of_side[side], self._scheme.group
            influence = self._influence(sums, offsets, [side], quantity, group)
            raw = own.powers[1] / self._means[side], own.square / self._means[side]
            spread = _difference(raw, [(n * offsets[side], offsets[side])], quantity, n)
            if group == 1:  # For pairs, those who read the tally add the variance of the mean themselves.
                entries, norm = np.nan_to_num(influence[0]), float(np.nan_to_num(influence[1]))
                spread = (spread[0] * (n - 1) + entries) / n, (spread[1] * (n - 1) + norm) / n
            found[side], found[GROUPS[side]] = _sums(means[side], spread), _sums(means[side], influence)

        sides, mean, values = self._sides[::2], means["fine"], None
        if len(sides) > 1:
            mean = (shifts["fine"] - shifts["lifted"]) + (offsets["fine"] - offsets["lifted"])
        if rows := self._kept_rows(kept, MOST_VALUES // quantities[0].size):
            parts = zip(self._sides[:2], *rows, strict=True)
            values = [w / self._means[s] * (np.where(w > 0, x, means[s]) - means[s]) for s, x, w in parts]
        size = abs(shifts["fine"]) + abs(offsets["fine"])
        if len(sides) > 1 and quantities[0].largest(abs(mean) - CANCELLATION * size) <= 0:
            mean = np.zeros_like(mean)
        found |= self._correction(sums, offsets, mean, quantities[0], values)
        found |= {name: each for name, each in tally.sums.items() if name == FAILURES}
        return replace(tally, sums=found, check_values=self._heavy(tally.check_values))

    def log_evidence(self, log_scales: Sequence[float]) -> Tally:
        """Return the tally whose means are the logarithms of the evidence. Its influence values are a − b.

        ``log_scales`` are those of this level and of the one below.
        """
        sums, number, found = self._tally.sums, Quantity(()), {}
        # For the value 1 about the offset 0, the influence values would be a and b. Their mean is 1.
        offsets = dict.fromkeys(self._sides, np.zeros(1))
        logs = [np.log([self._means[side]]) + scale for side, scale in zip(self._sides[:2], log_scales)]
        for side, log in zip(self._sides, logs):
            influence = self._influence(sums, offsets, [side], number, self._scheme.group, centre=1)
            found[side], found[GROUPS[side]] = _sums(log, influence), _sums(log, influence)
        mean, values = logs[0] - sum(logs[1:]), None
        if len(logs) > 1 and abs(mean[0]) <= CANCELLATION * (1 + abs(logs[0][0]) + abs(log_scales[0])):
            mean = np.zeros(1)
        if rows := self._kept_rows(self._kept, MOST_VALUES):
            values = [w / self._means[side] - 1 for side, w in zip(self._sides, rows[1])]
        found |= self._correction(sums, offsets, mean, number, values, centre=len(logs) % 2)
        return replace(self._tally, sums=found, check_values=CheckValues())

    def _correction(
        self,
        sums: Mapping[str, Sums],
        offsets: Mapping[str, Array],
        mean: Array,
        quantity: Quantity,
        values: list[Array] | None,
        centre: float = 0,
    ) -> dict[str, Sums]:
        """Return the series of Y, given the ``values`` of its two parts for some samples, if any are kept."""
        sides, scheme, kurtosis, found = self._sides[::2], self._scheme, self._kurtosis, {}
        # If the means agree to rounding, so do the samples.
        equal = len(sides) > 1 and quantity.largest(abs(mean)) == 0
        for name, size in ("difference", 1), (GROUPS["difference"], scheme.group):
            squares = self._influence(sums, offsets, sides, quantity, size, centre, floor=not equal)
            kurtoses: Array | float = kurtosis
            with np.errstate(all="ignore"):
                if values:
                    y = group_means(values[0] - sum(values[1:]), size)
                    y = (y / abs(y).max(axis=0)) ** 2
                    kurtoses = np.nan_to_num(np.mean(y**2, axis=0) / np.mean(y, axis=0) ** 2, nan=kurtosis)
                fourth = kurtoses * squares[0] ** 2 / (self._count // size)
            found[name] = _sums(mean, squares, np.zeros_like(mean), fourth)
        if scheme.replicates:
            own = self._tally.sums
            first, *other = (
                (sums[f"replicates_{s}"].powers - own[f"replicates_{s}"].powers * offsets[s]) / self._means[s]
                for s in sides
            )
            factor = math.sqrt(small_sample_factor(self._tally, sides, scheme.group)) / scheme.group
            varies = found[GROUPS["difference"]].square != 0
            found[BY_REPLICATE] = Sums(mean, (first - sum(other)) * factor * varies, 0.0)
        return found

    def _influence(
        self,
        sums: Mapping[str, Sums],
        offsets: Mapping[str, Array],
        sides: Sequence[str],
        quantity: Quantity,
        size: int,
        centre: float = 0,
        floor: bool = True,
    ) -> Squares:
        """Return the sum of the squares of Y − ``centre``, or of one side's part, over groups of ``size``."""
        count = self._count // size
        entries, norm, products = np.zeros_like(offsets[sides[0]]), 0.0, []
        scale: Squares = entries, norm
        for first in sides:
            for second in sides:
                # The term Σ (P − A m)(Q − B k) of these two sides. The sum over both orders is symmetric.
                name = f"{prefix(size)}products_{first if first == second else 'mixed'}"
                factor = (1 if first == second else -1) / (self._means[first] * self._means[second])
                own, weights = sums[name], self._tally.sums[name].powers[1, 0]
                entries, norm = entries + factor * own.powers[1], norm + factor * own.square
                if first == second:
                    scale = scale[0] + factor * own.powers[1], scale[1] + factor * own.square
                linear = sums[f"{prefix(size)}products_{second}"].powers[0 if first == "fine" else 2]
                products.append((factor * (2 * linear - weights * offsets[second]), offsets[first]))
        raw = entries - count * centre**2, norm - count * centre**2
        found = _difference(raw, products, quantity, count, scale, floor)
        factor = small_sample_factor(self._tally, sides, size)
        return found[0] * factor, found[1] * factor

    def _kept_rows(self, kept: Kept, most: int) -> tuple[list[Array], list[Array]] | None:
        """Return the values and the weights of each side, for about ``most`` of the first kept samples."""
        ranges, end = kept.within(self._kept).done, max(most // 2, 64) * 2
        if not (ranges := [(start, min(stop, end)) for start, stop in ranges if start < end]):
            return None
        values, weights = without_infinities(kept.rows(ranges)), self._kept.rows(ranges)
        return list(values.swapaxes(0, 1)), list(weights.swapaxes(0, 1))

    def _well_centred(self, tally: Tally, kept: Kept, quantity: Quantity) -> Mapping[str, Sums]:
        """Return the sums, about other shifts if the first sample was far out and all samples are kept."""
        if kept.within(self._kept).done != tally.done:
            return tally.sums
        parts = ((tally.sums[f"weighted_{s}"].powers / (self._count * self._means[s])) for s in self._sides)
        if not any((mean**2 * (1 + FAR**-2) > square).any() for mean, square in parts):
            return tally.sums
        values, weights = (
            without_infinities(each.rows(tally.done)).swapaxes(0, 1) for each in (kept, self._kept)
        )
        order = [0, -1, -1][: len(self._sides)]
        sides = [values[k] for k in order], [weights[k] for k in order]
        return weighted_sums(kept.indices(), *sides, [quantity] * len(order), self._scheme)

    def _heavy(self, check_values: CheckValues) -> CheckValues:
        indices, weights = first_weights(self._tally)
        chosen = np.isin(check_values.indices, indices[weights > LIGHT * self._means["fine"]])
        return CheckValues(check_values.indices[chosen], check_values.distances[chosen])


def log_ratio_tally(
    tally: Tally, weights: Sequence[Array], log_scales: Sequence[float], scheme: Scheme
) -> Tally:
    """Return the tally whose means are the logarithms of a mean weight, or of the ratio of two.

    ``weights`` has ``[sample, side]`` for the numerator, and then for any denominator. ``log_scales`` are
    those of the numerator's sides. The weights' own ``tally`` tells which samples they are.
    """
    with np.errstate(all="ignore"):
        logs = [np.log(each.mean(axis=0)) for each in weights]
        influences = [np.nan_to_num(each / each.mean(axis=0) - 1) for each in weights]
    groups = group_means(1 + influences[0], scheme.group)
    factor = leverage_factor(float(np.square(groups / len(groups)).sum(axis=0).max()), len(groups))
    centres = np.nan_to_num(logs[0] - sum(logs[1:]), neginf=np.nan, nan=np.nan) + log_scales[: len(logs[0])]
    fine, *coarse = (
        centres + math.sqrt(np.nan_to_num(factor, nan=1)) * (influences[0] - sum(influences[1:]))
    ).T
    series = {"fine": fine, "difference": fine - sum(coarse)} | dict(zip(["coarse"], coarse))
    sums = {name: each for name, each in tally.sums.items() if name == FAILURES}
    rows = {name: values[:, None] for name, values in series.items()}
    if scheme.sampling != "random":
        rows |= {GROUPS[name]: group_means(each, scheme.group) for name, each in rows.items()}
    for name, each in rows.items():
        centred = each - (mean := each[0] + (each - each[0]).mean(axis=0))
        sums[name] = _sums(
            mean,
            (np.sum(centred**2, axis=0), float(np.sum(centred**2))),
            *(np.sum(centred**k, axis=0) for k in (3, 4)),
        )
        if name == GROUPS["difference"] and scheme.replicates:
            indices = np.concatenate([np.arange(*span, scheme.group) for span in tally.done]) // scheme.group
            parts = np.bincount(indices % scheme.replicates, centred[:, 0], scheme.replicates)
            sums[BY_REPLICATE] = Sums(mean, parts[:, None], 0.0)
    return replace(tally, sums=sums, check_values=CheckValues())


def _difference(
    raw: Squares,
    products: Sequence[tuple[Array, Array]],
    quantity: Quantity,
    count: int,
    scale: Squares | None = None,
    floor: bool = True,
) -> Squares:
    """Return a sum of ``count`` squares less some products, whose first factors are sums as long.

    What is lost in the rounding of ``scale`` counts as that much if ``floor``, and otherwise as zero.
    """

    def resolved(value: Array | float, size: Array | float) -> Array:
        return np.where(value <= CANCELLATION * size, CANCELLATION * size * floor, value)

    scale = scale or raw
    entries = resolved(raw[0] - sum(x * y for x, y in products), scale[0])
    if not quantity.distributed:
        return entries, float(entries.sum())
    first, second = map(np.array, zip(*products, strict=True))
    return entries, float(resolved(raw[1] - count * inner_product(first / count, second, quantity), scale[1]))


def _sums(mean: Array, squares: Squares, *higher: Array) -> Sums:
    """Return the sums about their own mean."""
    return Sums(mean, np.array([np.zeros_like(mean), squares[0], *higher]), squares[1])
