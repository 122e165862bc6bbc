"""A mixture of normal distributions, fitted to the posterior by tempering.

It needs no derivative and no solve, and it has the prior as a component, so its weights are bounded and exact
whatever the model. It is efficient only if the data inform few directions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from ..records.tally import Array
from .modes import LocalModel
from .slices import Point, Slice

#: The prior's share of the samples.
PRIOR_SHARE = 0.08

#: Each fitted component is drawn at these widths, with these shares, so that its tails are not too light.
WIDTHS, WIDTH_SHARES = np.array([1.1, 2.2]), np.array([0.8, 0.2])

#: A stage of tempering takes STAGE × (1 + dimension / 4) calls, and keeps this share of them effective.
STAGE, KEPT_SHARE = 400, 0.2

MOST_STAGES, MOST_COMPONENTS = 24, 16

#: Tempering is given up when three stages together have raised the likelihood's power by less than this.
SLOWEST = 2.0


def effective_count(log_weights: Array) -> float:
    """Return (Σ w)² / Σ w²."""
    return 1 / float(np.sum(softmax(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


@dataclass(frozen=True)
class Mixture:
    """The fitted components. Without any, it is the prior."""

    shares: Array
    centres: Array
    roots: Array  #: Of the covariances.
    anchors: Array  #: The residuals at the centres, on the level that they were fitted on.

    @classmethod
    def prior(cls, dimension: int) -> Self:
        return cls(
            np.empty(0), np.empty((0, dimension)), np.empty((0, dimension, dimension)), np.empty((0, 0))
        )

    @classmethod
    def of_modes(cls, modes: Sequence[LocalModel]) -> Self:
        """Return Laplace's approximation at each mode. The light ones get more than their share."""
        shares = 0.8 * softmax([mode.log_mass for mode in modes]) + 0.2 / len(modes)
        roots = [mode.power(-0.5, np.eye(len(mode.point.x))) for mode in modes]
        return cls(shares, np.array([mode.point.x for mode in modes]), np.array(roots), np.empty((0, 0)))

    @property
    def method(self) -> str:
        count = self.centres.shape[1]
        return f"tempered mixture in {count} direction{'s' * (count != 1)}" if count else "weighted prior"

    @cached_property
    def _all(self) -> tuple[Array, Array, Array, Array, Array]:
        """Of every component, the prior first: cumulative shares, centres, roots, inverses, log heights."""
        dimension = self.centres.shape[1]
        shares = np.r_[PRIOR_SHARE, (1 - PRIOR_SHARE) * np.outer(WIDTH_SHARES, self.shares).ravel()]
        shares /= shares.sum()
        centres = np.vstack([np.zeros((1, dimension)), *[self.centres] * len(WIDTHS)])
        roots = np.concatenate([np.eye(dimension)[None], *(width * self.roots for width in WIDTHS)])
        heights = np.log(shares) - np.linalg.slogdet(roots)[1]
        return shares.cumsum()[:-1], centres, roots, np.linalg.inv(roots), heights

    def log_density(self, x: Array) -> Array:
        """Return it for each row, without the factor (2π)^(-d/2)."""
        _, centres, _, inverses, heights = self._all
        terms = heights[:, None] - np.sum(((x - centres[:, None]) @ inverses) ** 2, axis=2) / 2
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def place(self, xi: Array, uniform: float) -> Array:
        """Return the coordinates of a sample. The uniform number picks its component."""
        cumulative, centres, roots, *_ = self._all
        component = cumulative.searchsorted(uniform)
        return centres[component] + roots[component] @ xi

    def log_weight(self, model: Slice, point: Point) -> float:
        """Return the logarithm of the posterior's density over that of the samples, up to the evidence."""
        return model.log_density(point) - float(self.log_density(point.x[None])[0])

    def anchored(self, model: Slice) -> Self:
        """Note the residuals at the centres. They are NaN where the model fails."""
        points = map(model.attempt, self.centres)
        rows = [point.residuals if point else np.full(model.data.size, np.nan) for point in points]
        return replace(self, anchors=np.array(rows))

    def carried(self, model: Slice) -> Self:
        """Move the components on a finer level, to where it predicts what the first level did."""
        centres = self.centres.copy()
        for centre, anchor in zip(centres, self.anchors):
            start, local, best = centre.copy(), None, math.inf
            point = model.attempt(start)
            for _ in range(6):
                if not (point and (gap := float(np.sum((point.residuals - anchor) ** 2))) < best):
                    break
                centre[:], best = point.x, gap
                if gap < 0.1:
                    break
                local = local or LocalModel(point, model.jacobian(point))
                move = local.shift(point.residuals - anchor) - local.power(-1, point.x - start)
                point = model.attempt(point.x + move)
        return replace(self, centres=centres)


def temper(
    model: Slice, modes: Sequence[LocalModel], draw: Callable[[], Array], rng: np.random.Generator
) -> Mixture:
    """Fit a mixture while the power of the likelihood rises to 1. ``draw()`` gives the prior's normals.

    Each stage weights the samples of all stages so far, as if they came from the average of their mixtures.
    """
    dimension = len(model)
    count, stages = math.ceil(STAGE * (1 + dimension / 4)), [Mixture.prior(dimension)]
    points: list[Point] = []
    log_densities: list[float] = []
    powers = [0.0]
    while len(stages) <= MOST_STAGES and powers[-3:] != [1, 1, 1]:
        for uniform in (np.arange(count) + rng.random()) / count:
            if point := model.attempt(stages[-1].place(model.pass_through(draw()), uniform)):
                points.append(point)
                log_densities.append(model.log_density(point))
        x, misfits = np.array([p.x for p in points]), np.array([p.residuals @ p.residuals for p in points])
        proposal = logsumexp([stage.log_density(x) for stage in stages], axis=0)
        log_weights, power = np.array(log_densities) - proposal, 1.0
        if powers[-1] < 1 and effective_count(log_weights) < KEPT_SHARE * count:
            base = -np.sum(x**2, axis=1) / 2 - proposal
            power = _largest_power(base, misfits, powers[-1], KEPT_SHARE * count)
            log_weights = base - power * misfits / 2
        powers.append(power)
        stages.append(_fitted(x, softmax(log_weights), modes, power, rng))
        if len(powers) > 4 and 1 > power < SLOWEST * powers[-4]:
            break
    model.rest = np.zeros_like(model.rest)
    return stages[-1].anchored(model)


def _largest_power(base: Array, misfits: Array, least: float, wanted: float) -> float:
    low, high = math.log(max(least, 1e-3 / max(float(np.median(misfits)), 1))), -1e-9
    for _ in range(30):
        middle = (low + high) / 2
        is_enough = effective_count(base - math.exp(middle) * misfits / 2) >= wanted
        low, high = (middle, high) if is_enough else (low, middle)
    return math.exp(low)


def _fitted(
    x: Array, weights: Array, modes: Sequence[LocalModel], power: float, rng: np.random.Generator
) -> Mixture:
    """Fit components to weighted points. Each known mode gets one more, so that none is lost."""
    matters = weights > 1e-4 * weights.max()
    x, weights, dimension = x[matters], weights[matters] / weights[matters].sum(), x.shape[1]
    count = int(np.clip(1 / (weights @ weights) / (4 * (dimension + 1) ** 1.5), 1, MOST_COMPONENTS))
    tempered = [LocalModel(mode.point, math.sqrt(power) * mode.jacobian) for mode in modes]
    # Clusters that are round in the prior's units follow a curved ridge. In the modes' units they tell
    # parallel ridges apart.
    precision = np.mean([each.power(1, np.eye(dimension)) for each in tempered], axis=0)
    clusters = (_clusters(y, weights, count, rng) for y in (x, x @ np.linalg.cholesky(precision)))
    _, shares, centres, roots = max(
        (_maximised(x, weights, each) for each in clusters), key=lambda fit: fit[0]
    )
    shares = np.r_[0.8 * shares / shares.sum() + 0.2 / len(shares), np.full(len(modes), 0.1 / len(modes))]
    centres = np.vstack([centres, *(mode.point.x for mode in modes)])
    roots = np.concatenate([roots, [each.power(-0.5, np.eye(dimension)) for each in tempered]])
    return Mixture(shares / shares.sum(), centres, roots, np.empty((0, 0)))


def _clusters(x: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return 1 at ``[cluster, point]`` for the nearest of some points, which are picked as in k-means++."""
    nearest, distances = np.ones(len(x)), list[Array]()
    while len(distances) < count and (chances := weights * nearest).any():
        distances.append(np.sum((x - x[rng.choice(len(x), p=chances / chances.sum())]) ** 2, axis=1))
        nearest = np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)


def _maximised(x: Array, weights: Array, belonging: Array) -> tuple[float, Array, Array, Array]:
    """Return the mean log density, the shares, the centres and the roots, after expectation–maximisation."""
    dimension = x.shape[1]
    for _ in range(10):
        parts = belonging * weights
        parts = parts[parts.sum(axis=1) > 1e-12]
        shares = parts.sum(axis=1)
        parts /= shares[:, None]
        effective = 1 / np.sum(parts**2, axis=1)
        kept = effective >= min(2 * (dimension + 1), effective.max())
        shares, parts, effective = shares[kept], parts[kept], effective[kept]
        centres = parts @ x
        gaps = x - centres[:, None]
        values, vectors = np.linalg.eigh((gaps * parts[..., None]).swapaxes(1, 2) @ gaps)
        # Few samples understate some of the variances, and a component that is too wide does less harm.
        values = np.maximum(values, 1e-20) * (1 + np.sqrt(dimension / effective))[:, None]
        squares = np.sum((gaps @ vectors) ** 2 / values[:, None], axis=2)
        terms = np.log(shares)[:, None] - (squares + np.log(values).sum(axis=1)[:, None]) / 2
        belonging = softmax(terms, axis=0)
    roots = (vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
    return float(logsumexp(terms, axis=0) @ weights), shares, centres, roots
