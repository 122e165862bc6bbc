"""What the observations see of a prior: the covariance H C Hᵀ of their values, and its columns C Hᵀ."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from pyadjoint import stop_annotating

from ..combination import AnyPrior, Combination, Part, are_same
from ..prior import Prior
from .dense import CrossCovariance, require_room
from .observations import Observations
from .probe import ObservationOperator, Places, observation_operator


class Columns(Protocol):
    """A covariance C between the data and the dofs."""

    @property
    def matrix(self) -> np.ndarray:
        """H C Hᵀ."""

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Return C Hᵀ times a vector. Collective."""


class Subgrid(Protocol):
    """The covariance D of the variation within the cells, at the observations' points."""

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of D."""

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """Return the block of D for these rows."""

    def between_nodes(self, rows: np.ndarray) -> np.ndarray:
        """Return the variance midway between the nodes of these rows' cells."""

    @property
    def matrix(self) -> np.ndarray:
        """All of D."""


#: Makes the model of the variation within the cells, for a version of the prior and a std of 1.
SubgridFactory = Callable[[Prior, ObservationOperator, Places], Subgrid]


class CopySignal:
    """What ``H`` reads of each copy of a prior. It keeps what only a change of the equation would alter."""

    def __init__(self, prior: Prior, H: ObservationOperator, places: Places) -> None:
        self._prior, self.H, self._places = prior, H, places
        self.knows_subgrid = prior.subgrid is not None
        # These two hold the version of the prior that they were computed for.
        self._columns: tuple[object, CrossCovariance] | None = None
        self._remainders: tuple[object, Subgrid] | None = None

    def unit_columns(self) -> CrossCovariance:
        """Return the covariances for a std of 1."""
        prior = self._prior
        if self._columns is None or self._columns[0] is not prior.version:
            self._columns, covary = None, partial(prior.covary_scaled, factor=prior.scaling.correction)
            self._columns = prior.version, CrossCovariance(prior, self.H, covary)
        return self._columns[1]

    def remainders(self) -> Subgrid:
        """Return the variation within the cells for a std of 1."""
        prior = self._prior
        assert prior.subgrid is not None
        if self._remainders is None or self._remainders[0] is not prior.version:
            with stop_annotating():
                self._remainders = prior.version, prior.subgrid(prior, self.H, self._places)
        return self._remainders[1]

    def columns(self, copy: int) -> Columns:
        prior, std = self._prior, self._prior.scaling.stds[copy]
        if isinstance(std, float):  # A uniform std only scales the covariances.
            return _Scaled(self.unit_columns(), std**2)
        return CrossCovariance(prior, self.H, partial(prior.covary, copy))

    def stds(self, copy: int) -> np.ndarray:
        """Return the prior's ``std`` at each row."""
        std = self._prior.scaling.stds[copy]
        return np.full(self.H.count, std) if isinstance(std, float) else abs(self.H.read(std))

    def subgrid(self, copy: int) -> Subgrid:
        term = _Remainders(self.remainders(), self.stds(copy), np.ones((1, 1)))
        return _SummedSubgrid([term], self.H)


class JointSignal:
    """What ``H`` reads of a combination. ``everything`` reads all components at the same points.

    If a part's components are copies with a uniform std, one scalar covariance serves them all. Neither a
    change of their std or correlation, nor one of another part, then takes a solve for it.
    """

    def __init__(
        self, prior: Combination, H: ObservationOperator, everything: ObservationOperator, places: Places
    ) -> None:
        self._prior, self.H = prior, H
        self._parts = [
            (part, CopySignal(part.prior, everything.of_one_copy(part.prior.copies), places))
            for part in prior.parts
        ]
        self.knows_subgrid = all(signal.knows_subgrid for _, signal in self._parts)
        self._general: dict[Part, tuple[list[object], CrossCovariance]] = {}

    def columns(self, copy: int) -> Columns:
        require_room(self.H.count, self._prior.comm)
        return _SummedColumns([self._columns(part, signal) for part, signal in self._parts])

    def _columns(self, part: Part, signal: CopySignal) -> Columns:
        stds = part.prior.scaling.stds
        if len(stds) == len(part.correlation) and all(isinstance(std, float) for std in stds):
            covariance = np.outer(scales := np.array(stds), scales) * part.correlation
            return _Coregionalised(signal.unit_columns(), covariance, self.H)
        state = [part.prior.revision, part.correlation]
        if part not in self._general or not are_same(state, self._general[part][0]):
            self._general.pop(part, None)
            self._general[part] = state, CrossCovariance(self._prior, self.H, part.covary)
        return self._general[part][1]

    def _stds(self, part: Part, signal: CopySignal) -> np.ndarray:
        each = np.transpose([signal.stds(copy) for copy in range(part.prior.copies)])
        return each.reshape(-1, len(part.correlation))[self.H.points, self.H.components]

    def stds(self, copy: int) -> np.ndarray:
        return np.hypot.reduce([self._stds(*each) for each in self._parts])

    def subgrid(self, copy: int) -> Subgrid:
        terms = [
            _Remainders(s.remainders(), self._stds(part, s), part.correlation) for part, s in self._parts
        ]
        return _SummedSubgrid(terms, self.H)


def signal_of(prior: AnyPrior, observations: Observations) -> CopySignal | JointSignal:
    """Locate the observations, and return what they see. Collective."""
    with stop_annotating():
        everything, places = observation_operator(observations, prior.space, prior.shape)
    if isinstance(prior, Prior):
        return CopySignal(prior, everything, places)
    H = everything
    if observations.component is not None:
        H = H.rows(np.flatnonzero(H.components == observations.component[H.points]))
    return JointSignal(prior, H, everything, places)


class _Scaled(NamedTuple):
    unit: Columns
    scale: float

    @property
    def matrix(self) -> np.ndarray:
        return self.scale * self.unit.matrix

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self.unit.times(self.scale * weights)


class _Coregionalised(NamedTuple):
    """The scalar covariance ``unit`` between the points, times ``covariance`` between the components."""

    unit: CrossCovariance
    covariance: np.ndarray
    H: ObservationOperator

    @property
    def matrix(self) -> np.ndarray:
        return _block(self.unit.matrix, self.H.points) * _block(self.covariance, self.H.components)

    def times(self, weights: np.ndarray) -> np.ndarray:
        table = np.zeros((len(self.covariance), len(self.unit.matrix)))
        table[self.H.components, self.H.points] = weights
        return np.column_stack([self.unit.times(row) for row in self.covariance @ table]).ravel()


class _SummedColumns(NamedTuple):
    terms: Sequence[Columns]

    @property
    def matrix(self) -> np.ndarray:
        return sum((term.matrix for term in self.terms[1:]), self.terms[0].matrix)

    def times(self, weights: np.ndarray) -> np.ndarray:
        return sum((term.times(weights) for term in self.terms[1:]), self.terms[0].times(weights))


class _Remainders(NamedTuple):
    """One part's variation within the cells: a scalar one, each row's std, and the correlation."""

    unit: Subgrid
    stds: np.ndarray
    correlation: np.ndarray


class _SummedSubgrid(NamedTuple):
    terms: Sequence[_Remainders]
    H: ObservationOperator

    @property
    def variances(self) -> np.ndarray:
        return np.sum([t.stds**2 * t.unit.variances[self.H.points] for t in self.terms], axis=0)

    def between_nodes(self, rows: np.ndarray) -> np.ndarray:
        points = self.H.points[rows]
        return np.sum([t.stds[rows] ** 2 * t.unit.between_nodes(points) for t in self.terms], axis=0)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        points, places = np.unique(self.H.points[rows], return_inverse=True)
        return self._sum(rows, [_block(t.unit.covariance(points), places) for t in self.terms])

    @property
    def matrix(self) -> np.ndarray:
        return self._sum(np.arange(self.H.count), [_block(t.unit.matrix, self.H.points) for t in self.terms])

    def _sum(self, rows: np.ndarray, blocks: Sequence[np.ndarray]) -> np.ndarray:
        total = np.zeros((len(rows), len(rows)))
        for (_, stds, correlation), block in zip(self.terms, blocks):
            total += np.outer(stds[rows], stds[rows]) * _block(correlation, self.H.components[rows]) * block
        return total


def _block(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return matrix[np.ix_(rows, rows)]
