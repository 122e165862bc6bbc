"""Directional importance sampling in a few directions of the noise, and its adaptation to the event.

A sample is a ray from the origin, whose direction θ is that of a draw from a mixture of normal distributions.
The prior's mass beyond the point where the ray enters the event is known from the χ distribution. So the
weight is smooth in the noise, unlike an indicator, and two levels have nearly the same. One more point on
each side of that edge keeps the weight unbiased if the ray leaves the event again, or has entered it before.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln, logsumexp

from ..models.normals import LevelNormals
from ..records.tally import Array
from .edges import TOLERANCE, find_edge
from .event import Gauge, Outcome

#: The shares of the samples that adaptation leaves to the prior, and to the components that it starts with.
PRIOR_SHARE, FIRST_SHARE = 0.04, 0.5

#: Each design point is the centre of round components with these widths and shares.
WIDTHS, WIDTH_SHARES = np.array([1.0, 2.0]), np.array([0.5, 0.5])

#: A ray ends where the prior has this fraction of the event's probability beyond it.
NEGLIGIBLE = 1e-6

#: This share of the rays is checked at a point before the edge.
CHECKED_SHARE = 0.5

#: A component is fitted only to at least this many effective points, and only for so many design points.
FEWEST_POINTS, MOST_FITTED = 8, 6

#: A fitted covariance is widened by this factor, since one that is too narrow does far more harm.
WIDENING = 1.3


class Weighted(NamedTuple):
    """An unbiased estimate of the probability, and the point in the event that it is mostly from."""

    weight: float
    point: Array
    outcome: Outcome


@dataclass(frozen=True)
class Rays:
    """A mixture. Its first components have any covariance, and its last is the prior."""

    shares: Array
    centres: Array
    roots: Array  #: Of the first components' covariances.
    widths: Array  #: Of the others.

    KIND = "rays"

    @classmethod
    def about(cls, designs: Array, masses: Array, radius: float) -> Self:
        """Return round components at some design points, given their probabilities and a typical radius."""
        dimension, shares = designs.shape[1], masses / (masses.sum() or 1) + 0.1 / max(len(masses), 1)
        shares = np.outer(WIDTH_SHARES, shares).ravel()
        shares = np.r_[(1 - PRIOR_SHARE) * shares / (shares.sum() or 1), PRIOR_SHARE]
        # The prior's rays are the same at any width. This one tells where to look for their edges.
        widths = np.r_[
            WIDTHS.repeat(len(designs)), radius / math.sqrt(dimension) if cls.KIND == "rays" else 1
        ]
        centres = np.vstack([*[designs] * len(WIDTHS), np.zeros(dimension)])
        return cls(shares / shares.sum(), centres, np.empty((0, dimension, dimension)), widths)

    @property
    def dimension(self) -> int:
        return self.centres.shape[1]

    @property
    def method(self) -> str:
        return f"{self.KIND} in {self.dimension} direction{'s' * (self.dimension != 1)}"

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """The cumulative shares, the inverse roots, the first centres in their units, and the log heights."""
        inverses = np.linalg.inv(self.roots)
        whitened = np.einsum("kij,kj->ki", inverses, self.centres[: len(inverses)])
        heights = -np.r_[np.linalg.slogdet(self.roots)[1], self.dimension * np.log(self.widths)]
        return self.shares.cumsum()[:-1], inverses, whitened, heights

    def _lines(self, x: Array) -> tuple[Array, Array, Array]:
        """Return, for each row and component: the length of x, and the centre's position along x and squared
        distance from it, all in the component's own units."""
        _, inverses, whitened, _ = self._parts
        images, round_centres = x @ inverses.swapaxes(1, 2), self.centres[len(inverses) :]
        lengths, norms = np.linalg.norm(images, axis=2), np.linalg.norm(x, axis=1)[:, None]
        along = np.sum(images * whitened[:, None], axis=2) / lengths
        apart = np.sum((whitened[:, None] - images * (along / lengths)[..., None]) ** 2, axis=2)
        projections = x @ round_centres.T / norms / self.widths
        beside = np.sum(round_centres**2, axis=1) / self.widths**2 - projections**2
        pairs = (lengths, norms / self.widths), (along, projections), (apart, beside)
        first, second, third = (np.hstack([fitted.T, others]) for fitted, others in pairs)
        return first, second, third

    def log_ratios(self, x: Array) -> Array:
        """Return each component's density over the prior's, for the direction of each row."""
        return self._of_lines(*self._lines(x / np.linalg.norm(x, axis=1)[:, None]))

    def _of_lines(self, lengths: Array, along: Array, apart: Array) -> Array:
        radial = _log_radial_integral(self.dimension, along) - _log_of_chi(self.dimension)
        return self._parts[3] - apart / 2 - self.dimension * np.log(lengths) + radial

    def log_weights(self, x: Array) -> Array:
        """Return the logarithm of the weight of a sample that first meets the event at each row."""
        tails = chdtrc(self.dimension, np.sum(x**2, axis=1))
        return np.log(tails + 1e-300) - logsumexp(self.log_ratios(x), b=self.shares, axis=1)

    def _place(self, xi: Array, uniform: float) -> Array:
        component, fitted = int(self._parts[0].searchsorted(uniform)), len(self.roots)
        move = self.roots[component] @ xi if component < fitted else self.widths[component - fitted] * xi
        return self.centres[component] + move

    def sample(
        self, gauge: Callable[[Array], Outcome], xi: Array, uniforms: Array, slope: float, log_scale: float
    ) -> Weighted:
        """Return the sample of the prior's coordinates ξ, with its weight over ``exp(log_scale)``.

        ``slope`` is that of a typical margin along a ray, or NaN.
        """
        x, d = self._place(xi, uniforms[0]), self.dimension
        direction = x / np.linalg.norm(x)
        lengths, along, _ = lines = self._lines(direction[None])
        terms = self._of_lines(*lines)[0] + np.log(self.shares)
        log_factor = -terms[best := terms.argmax()] - math.log(np.exp(terms - terms[best]).sum()) - log_scale
        # The start depends on the direction alone. Its jitter lets the errors of bisection average out.
        start = float(_peak(d, along[0, best])) / lengths[0, best] + 0.1 * (uniforms[3] - 0.5)
        end = math.sqrt(chdtri(d, NEGLIGIBLE * math.exp(max(min(log_scale, 0), -650))))
        edge = find_edge(lambda r: gauge(r * direction).margin, start, slope, (0, end))

        points = []
        if (before := uniforms[2] * min(edge, end) / CHECKED_SHARE) < min(edge - TOLERANCE, end):
            log_density = (d - 1) * math.log(before) - before**2 / 2 - _log_of_chi(d)
            points.append((before, math.log(min(edge, end) / CHECKED_SHARE) + log_density))
        if (tail := chdtrc(d, edge**2)) > 0:
            points.append(
                (max(math.sqrt(chdtri(d, (1 - uniforms[1]) * tail)), edge + TOLERANCE), math.log(tail))
            )
        found = [Weighted(0.0, x, Outcome(-math.inf))]
        for radius, log_mass in points:
            if (outcome := gauge(radius * direction)).is_in:
                weight = outcome.weight * math.exp(min(log_mass + log_factor, 150))
                found.append(Weighted(weight, radius * direction, outcome))
        return max(found, key=lambda each: each.weight)._replace(weight=sum(each.weight for each in found))

    def adapted(self, points: Array, weights: Array, designs: Array, correlation: float = 1) -> Self:
        """Return these round components and some fitted ones, with the shares that best explain the points.

        ``correlation`` is how many of the points count as one.
        """
        points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        fits = [_fitted(points, weights, np.zeros(self.dimension), correlation, is_centred=True)]
        if len(designs):
            nearest = np.argmax(points @ designs.T - np.sum(designs**2, axis=1) / 2, axis=1)
            for k in np.argsort(-np.bincount(nearest, weights))[:MOST_FITTED]:
                fits.append(_fitted(points, weights * (nearest == k), designs[k], correlation))
        if found := [fit for fit in fits if fit]:
            centres, roots = map(np.array, zip(*found, strict=True))
            self = replace(self, centres=np.vstack([centres, self.centres]), roots=roots)
        first = np.r_[np.zeros(len(found)), self.shares]
        fixed, free = FIRST_SHARE * first, first + np.r_[np.full(len(found), 0.5), np.zeros(len(self.widths))]
        fixed[-1] = PRIOR_SHARE
        ratios = self.log_ratios(points)
        ratios = np.exp(ratios - ratios.max(axis=1, keepdims=True)) + 1e-200
        for _ in range(20):  # Expectation–maximisation.
            free *= (1 - fixed.sum()) / free.sum()
            free = free * (weights / (ratios @ (fixed + free)) @ ratios) + 1e-12
        return replace(self, shares=fixed + free * (1 - fixed.sum()) / free.sum())


@dataclass(frozen=True)
class Draws(Rays):
    """Plain importance sampling, for an event that is thin or that surrounds the origin."""

    KIND = "points"

    def log_ratios(self, x: Array) -> Array:
        lengths, along, apart = self._lines(x)
        return self._parts[3] + (np.sum(x**2, axis=1)[:, None] - (lengths - along) ** 2 - apart) / 2

    def log_weights(self, x: Array) -> Array:
        return -logsumexp(self.log_ratios(x), b=self.shares, axis=1)

    def sample(
        self, gauge: Callable[[Array], Outcome], xi: Array, uniforms: Array, slope: float, log_scale: float
    ) -> Weighted:
        outcome = gauge(x := self._place(xi, uniforms[0]))
        weight = math.exp(min(self.log_weights(x[None])[0] - log_scale, 150))
        return Weighted(outcome.is_in * outcome.weight * weight, x, outcome)


class Steered(NamedTuple):
    """A level, with what it needs to turn the prior's normals into a sample."""

    normals: LevelNormals
    gauge: Gauge
    directions: Array
    proposal: Rays
    slope: float
    log_scale: float

    def sample(self, z: Array, uniforms: Array) -> Weighted:
        """The noise outside the directions stays as it is. The first uniform number is the gauge's."""
        xi = self.normals.summed(self.directions @ z)
        rest = z - xi @ self.directions

        def gauge(x: Array) -> Outcome:
            return self.gauge(rest + x @ self.directions, uniforms[0])

        return self.proposal.sample(gauge, xi, uniforms[1:], self.slope, self.log_scale)


def _fitted(
    points: Array, weights: Array, centre: Array, correlation: float, is_centred: bool = False
) -> tuple[Array, Array] | None:
    """Return a mean and the root of a covariance, without what the noise of so few points may explain."""
    dimension, total = len(centre), weights.sum()
    if not total > 1e-3 or (count := total**2 / (weights @ weights) / correlation) < FEWEST_POINTS:
        return None
    weights = weights / total
    gaps = points - (mean := centre if is_centred else weights @ points)
    values, vectors = np.linalg.eigh((gaps.T * weights) @ gaps)
    # Equal variances would give eigenvalues within these factors, by the law of Marchenko and Pastur.
    spread, usual = math.sqrt(dimension / count), np.ones(dimension, bool)
    lowest = max(1 - spread, 0.03) ** 2 / 2 * (count * correlation > 3 * dimension)
    for _ in range(3):
        level = values[usual].mean() if usual.any() else 1.0
        usual = (lowest * level <= values + 1e-12 * level) & (values <= 1.2 * (1 + spread) ** 2 * level)
    values = np.maximum(np.where(usual, values[usual].mean() if usual.any() else 1, values), 1e-24)
    if shift := np.sum(((mean - centre) @ vectors) ** 2 / values):  # James and Stein's shrinkage.
        mean = centre + max(float(1 - dimension / count / shift), 0) * (mean - centre)
    widening = 1 + (WIDENING - 1) * np.where(usual, min(2 / math.sqrt(dimension), 1), 1)
    return mean, (vectors * np.sqrt(widening * values)) @ vectors.T


def _peak(dimension: int, centre: Array) -> Array:
    """Return the r at which r^d exp(−(r − centre)²/2) is largest."""
    root = np.sqrt(centre**2 + 4 * dimension)
    return np.where(centre > 0, (centre + root) / 2, 2 * dimension / (root + abs(centre)))


def _log_of_chi(dimension: int) -> float:
    """Return the logarithm of the integral of r^(d−1) exp(−r²/2) over r > 0."""
    return (dimension / 2 - 1) * math.log(2) + float(gammaln(dimension / 2))


def _log_radial_integral(dimension: int, centre: Array) -> Array:
    """Return the logarithm of the integral of r^(d−1) exp(−(r − centre)²/2) over r > 0, to about 1e-6."""
    r = _peak(dimension, centre)
    laplace = dimension * np.log(r) - (r - centre) ** 2 / 2 - np.log(r**2 + dimension) / 2
    return laplace + np.interp(np.arcsinh(centre), *_corrections(dimension))


@cache
def _corrections(dimension: int) -> tuple[Array, Array]:
    """Return a table of what Laplace's method in log r misses of that, from the trapezoidal rule."""
    grid, t = np.linspace(-9, 9, 3601)[:, None], np.arange(-24, 8, 0.25)
    r = _peak(dimension, centre := np.sinh(grid))
    s = t / np.sqrt(r**2 + dimension)
    move = r * np.expm1(s)
    return grid[:, 0], np.log(0.25 * np.exp(dimension * s - move * (r - centre + move / 2)).sum(axis=1))
