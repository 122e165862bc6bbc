"""The kept samples of one number on one level, and that level's part in a statistic."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..statistics.diagnostics import deviations
from ..statistics.scheme import Scheme
from ..statistics.tally import Array

#: Independent groups are dealt into this many blocks. Their spread gives a standard error to 2%.
BLOCKS = 1024


@dataclass(frozen=True)
class Term:
    """One level's part in a statistic, at several points."""

    mean: Array  #: The level's correction; on level 0, its estimate.
    spread: Array  #: One row for each block of samples. A column's squares add up to the variance.
    least: Any = 0.0  #: The least standard error, for what the samples may have missed.
    smoothing: Any = 0.0  #: The size of the error from smoothing over neighbouring samples.

    @property
    def error(self) -> Array:
        """The standard error. NaN for a single block."""
        return np.maximum(np.linalg.norm(self.spread, axis=0), self.least)

    def __mul__(self, factor: Any) -> Term:
        size = abs(factor)
        return Term(self.mean * factor, self.spread * factor, self.least * size, self.smoothing * size)

    def __add__(self, other: Term) -> Term:
        return Term(
            self.mean + other.mean,
            self.spread + other.spread,
            np.maximum(self.least, other.least),
            np.maximum(self.smoothing, other.smoothing),
        )


class Pairs:
    """Fine and coarse values, in blocks that are independent of each other. Level 0 has only fine ones."""

    def __init__(self, indices: np.ndarray, rows: Array, scheme: Scheme) -> None:
        self.count, self.group = len(indices), scheme.group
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

    def term(self, sums: Array, least: Any = 0.0) -> Term:
        """Return the mean of some functions of a sample, given their sums over each block."""
        return Term(sums.sum(axis=0) / self.count, deviations(sums, self.sizes), least)

    def sums(self, values: Array) -> Array:
        """Return the sum of ``values`` over each block."""
        return np.asarray(np.bincount(self.blocks, values, len(self.sizes)), float)

    def counts_up_to(self, side: int, x: Array) -> Array:
        """Return how many values of each block are at most each x."""
        order = np.argsort(x)
        cells = np.searchsorted(x[order], self.sides[side])
        cells *= len(self.sizes)
        cells += self.blocks
        table = np.bincount(cells, minlength=(len(x) + 1) * len(self.sizes)).reshape(len(x) + 1, -1)
        return table.cumsum(axis=0)[np.argsort(order)].T.astype(float)

    def excesses(self, side: int, thresholds: Array) -> Array:
        """Return each block's sum of the amounts by which its values exceed each threshold."""
        return np.transpose([self.sums(np.maximum(self.sides[side] - each, 0)) for each in thresholds])


def significant(difference: Array, error: Array, errors: float = 1.5) -> Array:
    """Return the size of a difference, less what this many of its standard errors explain."""
    return np.sqrt(np.maximum(difference**2 - (errors * np.nan_to_num(error)) ** 2, 0))


def normal_pdf(z: Any) -> Array:
    """Return the standard normal density."""
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)
