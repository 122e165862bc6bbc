"""The kept samples of one number on one level, and that level's term in a statistic."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...sampling.records.scheme import Scheme
from ...sampling.records.tally import FIRST_CHECK_VALUES, Array
from ..statistics.diagnostics import deviations
from ..statistics.influence import LIGHT
from ..statistics.sampling_error import widest_gap
from ..statistics.weights import leverage_factor

#: Independent groups are dealt into this many blocks. Their spread gives a standard error to 2%.
BLOCKS = 1024

#: The value of a sample with less than this fraction of the mean weight is not taken for a possible one.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class LevelTerm:
    """One level's term in the telescoping sum for a statistic, at several points."""

    mean: Array  #: The level's correction; on level 0, its estimate.
    spread: Array  #: One row for each block of samples. A column's squares add up to the variance.
    minimum_error: Array | float = 0.0  #: A floor on the error, for what the samples may have missed.
    smoothing: Array | float = 0.0  #: The size of the error from smoothing over neighbouring samples.
    #: These three are as in `LevelError`. They are set only for the mean of an unbounded function.
    independent: Array | float = 0.0
    kurtosis: Array | float = np.nan
    gap: Array | float = 0.0

    @property
    def error(self) -> Array:
        """The standard error. NaN for a single block."""
        return np.maximum(np.linalg.norm(self.spread, axis=0), self.minimum_error)

    def with_larger_mean(self, correction: Array) -> LevelTerm:
        """Return this term with another estimate of its correction, where that is the larger."""
        return replace(self, mean=np.where(abs(correction) > abs(self.mean), correction, self.mean))

    def __mul__(self, factor: Array | float) -> LevelTerm:
        size = np.abs(factor)
        errors = self.minimum_error * size, self.smoothing * size, self.independent * size**2
        return LevelTerm(self.mean * factor, self.spread * factor, *errors, self.kurtosis, self.gap * size)

    def __add__(self, other: LevelTerm) -> LevelTerm:
        floor = np.maximum(self.minimum_error, other.minimum_error)
        smoothing = np.maximum(self.smoothing, other.smoothing)
        return LevelTerm(self.mean + other.mean, self.spread + other.spread, floor, smoothing)


class Pairs:
    """Fine and coarse values, in blocks that are independent of each other. Level 0 has only fine ones.

    Attributes
    ----------
    effective : float
        The number of equally weighted samples that these are worth.
    """

    def __init__(self, indices: np.ndarray, rows: Array, scheme: Scheme) -> None:
        self.count, self.group = len(indices), scheme.group
        self.effective: float = self.count
        self.sides: list[Array] = list(np.ascontiguousarray(rows.T))
        labels = (indices // scheme.group % (scheme.replicates or BLOCKS)).astype(np.int16)
        sizes = np.bincount(labels)
        self.blocks, self.sizes = (np.cumsum(sizes > 0) - 1).astype(np.int16)[labels], sizes[sizes > 0]

    @cached_property
    def ordered(self) -> Array:
        """The fine values, in order."""
        return np.sort(self.sides[0])

    @cached_property
    def atoms(self) -> Array:
        """The tied fine values whose probability is not small beside the CDF's sampling error."""
        x, most = self.ordered, max(int(0.1 * self.count**0.5), 2)
        return np.unique(x[most:][x[most:] == x[:-most]])

    def weights(self, side: int) -> Array | None:
        """Return the weights of one side, whose mean is 1, or None if the samples have none."""
        return None

    def typical(self) -> np.ndarray | slice:
        """Return an index of the samples whose weights are not small."""
        return slice(None)

    def evenly_weighted(self, count: int) -> Array:
        """Return ``count`` equally likely values, in order, with the distribution of the fine ones."""
        return self.ordered

    def influence(self, side: int, values: Array) -> Array:
        """Return numbers whose plain mean has the value and the error of a side's mean of ``values``."""
        return values

    def total_up_to(
        self, side: int, values: Array, x: Array, chosen: np.ndarray | slice = slice(None)
    ) -> Array:
        """Return how many ``chosen`` samples have ``values`` at most x, counted with a side's weights."""
        if (weights := self.weights(side)) is None:
            return np.searchsorted(np.sort(values[chosen]), x, "right").astype(float)
        order = np.argsort(values[chosen])
        return np.r_[0, weights[chosen][order].cumsum()][np.searchsorted(values[chosen][order], x, "right")]

    def mean_square_move(self) -> float:
        """Return the mean square of the influence of a pair on the correction to the mean."""
        return float(np.mean((self.influence(0, self.sides[0]) - self.influence(1, self.sides[1])) ** 2))

    def term(self, sums: Array, minimum_error: Array | float = 0.0) -> LevelTerm:
        """Return the mean of some functions of a sample, given their sums over each block."""
        return LevelTerm(sums.sum(axis=0) / self.count, deviations(sums, self.sizes), minimum_error)

    def mean_of(self, columns: Iterable[Array], minimum_error: Array | float = 0.0) -> LevelTerm:
        """Return the means of some functions, given the value of each for every sample."""
        sums, variances, kurtoses, gaps = [], [], [], []
        for values in columns:
            groups = values.reshape(-1, self.group).mean(axis=1) - values.mean()
            squares = (groups / (abs(groups).max() or 1)) ** 2
            sums.append(np.bincount(self.blocks, values, len(self.sizes)))
            variances.append(self.group * np.mean(groups**2))
            kurtoses.append(np.mean(squares**2) / np.mean(squares) ** 2 if squares.any() else np.nan)
            gaps.append(widest_gap(values[:FIRST_CHECK_VALUES]) if len(self.sides) == 1 else 0)
        term = self.term(np.transpose(sums), minimum_error)
        return replace(term, independent=np.array(variances), kurtosis=np.array(kurtoses), gap=np.array(gaps))

    def counts_up_to(self, side: int, x: Array) -> Array:
        """Return how many values of each block are at most each x."""
        order = np.argsort(x)
        cells = np.searchsorted(x[order], self.sides[side])
        cells *= len(self.sizes)
        cells += self.blocks
        table = np.bincount(cells, self.weights(side), (len(x) + 1) * len(self.sizes)).reshape(len(x) + 1, -1)
        return table.cumsum(axis=0)[np.argsort(order)].T.astype(float)

    def excess(self, side: int, threshold: float) -> Array:
        """Return the amount by which each value exceeds a threshold."""
        return self.influence(side, np.maximum(self.sides[side] - threshold, 0))


class WeightedPairs(Pairs):
    """Pairs with importance weights, of which each side has its own.

    A self-normalised mean μ of values v has the error of the plain mean of μ + w (v − μ), for weights w of
    mean 1. So the errors of all statistics follow as they do without weights.
    """

    def __init__(self, indices: np.ndarray, rows: Array, scheme: Scheme, weights: Array) -> None:
        weights = weights / weights.mean(axis=0)
        heaviest = rows[weights.argmax(axis=0), np.arange(rows.shape[1])]
        super().__init__(indices, np.where(weights > NEGLIGIBLE, rows, heaviest), scheme)
        self._weights = np.ascontiguousarray(weights.T)
        self.effective = self.count / float(np.mean(self._weights**2, axis=1).max())
        groups = self._weights.reshape(len(self.sides), -1, self.group).sum(axis=2) / self.count
        factor = leverage_factor(float(np.square(groups).sum(axis=1).max()), groups.shape[1])
        self._widening = 1.0 if np.isnan(factor) else factor**0.5

    @cached_property
    def ordered(self) -> Array:
        return self.evenly_weighted(self.count)

    @cached_property
    def atoms(self) -> Array:
        possible = self._weights[0] > NEGLIGIBLE
        values, places, counts = np.unique(self.sides[0][possible], return_inverse=True, return_counts=True)
        effective = np.bincount(places, self._weights[0, possible]) * self.effective / self.count
        return values[(counts > 2) & (effective > 0.1 * self.effective**0.5)]

    def weights(self, side: int) -> Array:
        return self._weights[side]

    def typical(self) -> np.ndarray:
        return self._weights.min(axis=0) > LIGHT

    def evenly_weighted(self, count: int) -> Array:
        order, middles = np.argsort(self.sides[0]), np.arange(count) + 0.5
        places = np.searchsorted(self._weights[0, order].cumsum(), middles * self.count / count)
        # A heavy sample is spread out towards its neighbours, since copies of it would look like an atom.
        chosen, copies = np.unique(np.minimum(places, self.count - 1), return_counts=True)
        return np.interp(middles, copies.cumsum() - copies / 2, self.sides[0][order[chosen]])

    def influence(self, side: int, values: Array) -> Array:
        mean = np.average(values, weights=self._weights[side])
        return mean + self._widening * self._weights[side] * (values - mean)

    def counts_up_to(self, side: int, x: Array) -> Array:
        sums, weights = super().counts_up_to(side, x), np.bincount(self.blocks, self._weights[side])
        mean = sums.sum(axis=0) / self.count
        return self.sizes[:, None] * mean + self._widening * (sums - weights[:, None] * mean)


def significant(difference: Array, error: Array, errors: float = 1.5) -> Array:
    """Return the size of a difference, less what this many of its standard errors explain."""
    return np.sqrt(np.maximum(difference**2 - (errors * np.nan_to_num(error)) ** 2, 0))


def normal_pdf(z: Array | float) -> Array:
    """Return the standard normal density."""
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)
