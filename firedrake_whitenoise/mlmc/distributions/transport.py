"""A distribution by transport: the samples of level 0, carried to the finest level by increasing maps.

It needs far fewer fine samples than counting, but it cannot move probability across a gap or into a tie.
So it is used only for samples that show neither.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from ...sampling.records.tally import Array
from .counting import CountedCDF
from .pairs import LevelTerm, Pairs, normal_pdf, significant

#: The search for gaps and peaks takes bins of at least this many samples, and this width in normal scores.
BIN_SAMPLES, BIN_WIDTH = 25, 0.2
#: A bin is rough if its log-density differs from its neighbours' by ROUGH plus CHANCE standard errors.
ROUGH, CHANCE = 0.2, 4.5
#: A pair jumps if it moves by JUMP local standard deviations, and RARE times as far as most pairs.
JUMP, RARE = 1.5, 10
#: Equally likely values of a normal error.
ERRORS = ndtri((np.arange(100) + 0.5) / 100)
#: The fit's half-width in z is WIDTH / (N φ(z))^(1/3), within these bounds.
WIDTH, NARROWEST, WIDEST = 2.0, 0.06, 2.0
#: The smoothing error as a multiple of the change on halving the width. It is 1 if smooth and 2 at a kink.
HALVING = 1.5
#: The jackknife leaves out one of at most this many blocks.
JACKKNIFE = 64
#: With fewer blocks than this, the spread of the corrections sets a floor on the error.
FEW_BLOCKS = 8


class TransportedCDF(CountedCDF):
    """The maps are piecewise linear between some of level 0's samples, evenly spaced in normal scores.

    Attributes
    ----------
    jumps : bool
        Whether some pair lies far from its level's map, so that counting should be used instead.
    """

    def _steps(self) -> tuple[Array, Array]:
        first, *others = self.levels
        n, self._scale = first.count, _Scale(self.levels)
        scores = np.arange(-6, 6, 0.1 if n <= 10_000 else 0.05)
        ranks = np.unique(np.r_[0, np.minimum(n * ndtr(scores), n - 1), n - 1].astype(int))
        self._z, values = ndtri((ranks + 0.5) / n), self._scale.forward(first.ordered)
        knots, self._terms, self.jumps = [values[ranks]], list[LevelTerm](), False
        for level in others:
            sides = list(map(self._scale.forward, level.sides))
            quantiles, slopes, own = _fit_map(sides, level, self._z, knots[-1])
            knots.append(_monotone(quantiles))
            fine, coarse = (side[level.typical()] for side in sides)
            self.jumps |= _jumps(fine, coarse, knots[-2], knots[-1], self._z)
            # A later level scales the errors of earlier ones, but their corrections are their own.
            scaled = (term * slopes for term in self._terms)
            self._terms = [replace(new, mean=old.mean) for old, new in zip(self._terms, scaled)]
            self._terms.append(own)
        self._knots = [self._scale.backward(each) for each in knots]
        self._terms = [term * self._scale.slope(self._knots[-1]) for term in self._terms]
        points = self._scale.backward(np.interp(values, knots[0], knots[-1])) if others else first.ordered
        return np.maximum.accumulate(points), np.arange(1, n + 1) / n

    def cdf_terms(self, x: Array) -> list[LevelTerm]:
        p = self.cdf(x)
        stretch, shifts, inside = self._quantile_slope(p), self._shifts(p), (0 < p) & (p < 1)
        density = np.divide(1, stretch, out=np.zeros_like(p), where=inside & (stretch > 0))
        if shifts:  # The errors of the maps may carry x to where the density is higher, or into the samples.
            error = np.linalg.norm(np.nan_to_num([term.error for term in shifts]), axis=0)
            moves = np.sqrt(np.mean((self.cdf(x + error * ERRORS[:, None]) - p) ** 2, axis=0))
            beyond_steps = moves - inside / len(self.points)
            nearby = np.divide(beyond_steps, error, out=np.zeros_like(p), where=error > 0)
            density = np.maximum(density, nearby)
        return [self._first(p), *(term * -density for term in shifts)]

    def quantile_terms(self, p: Array) -> tuple[list[LevelTerm], Array]:
        return [self._first(p) * -self._quantile_slope(p), *self._shifts(p)], np.zeros((2, len(p)))

    def thresholds(self, p: Array) -> list[Array]:
        first, last = self.levels[0].ordered[np.searchsorted(self.points, self.quantile(p))], self.quantile(p)
        between = [np.interp(first, self._knots[0], each) for each in self._knots[1:-1]]
        return [first, *between, last][: len(self.levels)]

    def minimum_tail_errors(self, p: Array) -> list[Array]:
        return [np.hypot(term.error, term.smoothing) for term in self._shifts(1 - (1 - p) / np.e)]

    def _first(self, p: Array) -> LevelTerm:
        """Return level 0's term in the CDF at the p-quantile."""
        first = self.levels[0]
        x = np.where(p > 0, first.ordered[np.searchsorted(self.points, self.quantile(p))], -np.inf)
        return first.term(first.counts_up_to(0, x), 1 / first.effective)

    def _shifts(self, p: Array) -> list[LevelTerm]:
        """Return the other levels' terms in the p-quantile."""
        place = np.interp(ndtri(p), self._z, np.arange(len(self._z)))
        left = np.minimum(place.astype(int), len(self._z) - 2)
        share = place - left

        def at(values: Array) -> Array:
            return (1 - share) * values[..., left] + share * values[..., left + 1]

        parts = ((term.mean, term.spread, term.minimum_error, term.smoothing) for term in self._terms)
        return [LevelTerm(*map(at, map(np.asarray, each))) for each in parts]

    def _quantile_slope(self, p: Array) -> Array:
        """Return the slope of the quantile function, from a secant against the normal score."""
        z = np.clip(ndtri(p), self._z[0], self._z[-1])
        width = 0.8 * (self.levels[0].effective * normal_pdf(z)) ** -0.2
        low, high = (np.clip(z + step, self._z[0], self._z[-1]) for step in (-width, width))
        return (self.quantile(ndtr(high)) - self.quantile(ndtr(low))) / (high - low) / normal_pdf(z)


class _Scale:
    """The logarithm, for values of one sign that it makes more symmetric; otherwise the identity."""

    def __init__(self, levels: Sequence[Pairs]) -> None:
        sides, ordered = [side for level in levels for side in level.sides], levels[0].ordered
        self._sign = next((s for s in (1, -1) if all((s * side).min() > 0 for side in sides)), 0)
        if self._sign:
            x = ordered[(len(ordered) * np.array([0.05, 0.5, 0.95])).astype(int)]
            plain, logarithmic = (abs(np.diff(y, 2)[0]) / np.ptp(y) for y in (x, self.forward(x)))
            self._sign *= bool(logarithmic < plain and np.ptp(x) > 0.01 * abs(x[1]))

    def forward(self, x: Array) -> Array:
        return self._sign * np.log(self._sign * x) if self._sign else x

    def backward(self, y: Array) -> Array:
        return self._sign * np.exp(self._sign * y) if self._sign else y

    def slope(self, x: Array) -> Array | float:
        """Return the derivative of `backward` at the point that it maps to x."""
        return abs(x) if self._sign else 1.0


def best_method(levels: Sequence[Pairs]) -> CountedCDF:
    """Return transport if the samples allow it, and otherwise counting."""
    smooth = not any(
        len(level.atoms) or _is_rough(level.evenly_weighted(round(level.effective))) for level in levels
    )
    if smooth and levels[0].effective >= 8 and not (transport := TransportedCDF(levels)).jumps:
        return transport
    return CountedCDF(levels)


def _monotone(values: Array) -> Array:
    """Make values nondecreasing, from the middle outwards, since the tails are least certain."""
    middle = len(values) // 2
    return np.r_[np.minimum.accumulate(values[middle::-1])[:0:-1], np.maximum.accumulate(values[middle:])]


def _is_rough(ordered: Array) -> bool:
    """Whether sorted values have a gap or a peak that chance does not explain."""
    n, ranks = len(ordered), [2]
    for rank in (n * ndtr(np.arange(-6, 6, BIN_WIDTH))).astype(int):
        if ranks[-1] + BIN_SAMPLES <= rank <= n - 3 - BIN_SAMPLES:
            ranks.append(rank)
    if len(ranks) < 3:
        return False
    edges = np.array([*ranks, n - 3])
    z, rises = ndtri((edges + 0.5) / n), np.diff(ordered[edges])
    if not (rises > 0).all():
        return True
    slopes, centres, variances = np.log(rises / np.diff(z)), z[1:] + z[:-1], 1 / np.diff(edges)
    share = (centres[1:-1] - centres[:-2]) / (centres[2:] - centres[:-2])
    bend = slopes[1:-1] - (1 - share) * slopes[:-2] - share * slopes[2:]
    chance = np.sqrt(variances[1:-1] + (1 - share) ** 2 * variances[:-2] + share**2 * variances[2:])
    return bool((abs(bend) > ROUGH + CHANCE * chance).any())


def _jumps(fine: Array, coarse: Array, below: Array, above: Array, z: Array) -> bool:
    """Whether a few pairs move much further than the others, from the map between two levels' knots."""
    inside = (below[0] <= coarse) & (coarse <= below[-1])
    if inside.sum() < 10:
        return False
    scores = np.r_[0, np.interp(coarse[inside], below, z)]
    local = (np.interp(scores + 1, z, above) - np.interp(scores - 1, z, above)) / 2
    mapped = np.interp(coarse[inside], below, above)
    moves = abs(fine[inside] - mapped) / np.maximum(local[1:], local[0] or np.inf)
    return bool(moves.max() > max(JUMP, RARE * np.quantile(moves, 0.75)))


def _fit_map(sides: list[Array], level: Pairs, z: Array, below: Array) -> tuple[Array, Array, LevelTerm]:
    """Return a level's quantiles at the scores z, their slopes against those ``below``, and its term.

    Let f(z) and c(z) be the fine and coarse sample quantiles. Near each z both are fitted by quadratics, and
    the quantile q of the level below becomes f + (f′/c′)(q − c). That is exact if the level shifts and scales
    the values. Every pair near z informs it, where counting needs a pair that straddles q.
    """
    n = round(level.effective)
    # Sorted values are averaged over bins of this width in z.
    step = max(WIDTH / float(np.cbrt(n * normal_pdf(0))) / 4, NARROWEST / 2)
    edges = np.unique(np.r_[0, np.round(n * ndtr(np.arange(-6, 6, min(step, 0.1)))), n]) / n
    blocks = level.blocks % JACKKNIFE
    origin = np.median(sides[1])  # So that a large mean costs no digits.
    fine, coarse = (_bin_means(sides[k] - origin, blocks, edges, level.weights(k)) for k in (0, 1))
    estimates = []
    for width in 1, 0.5:
        value, slope = _weights(edges, n, z, width)
        rise, run = fine @ slope.T, coarse @ slope.T
        ratio = np.divide(rise, run, out=np.ones_like(run), where=(run > 0) & (rise > 0))
        estimates.append((origin + fine @ value.T + ratio * (below - origin - coarse @ value.T), ratio[0]))
    (wide, slopes), (narrow, _) = estimates
    smoothing = HALVING * significant((wide - narrow)[0], np.linalg.norm(_jackknife(wide - narrow), axis=0))
    few = min(blocks.max() + 1, n // level.group) < FEW_BLOCKS
    moves = level.influence(0, sides[0]) - level.influence(1, sides[1])
    floor = np.std(moves) * np.sqrt((1 + z**2) / level.count) * few
    return wide[0], slopes, LevelTerm(wide[0] - below, _jackknife(wide), floor, smoothing)


def _bin_means(values: Array, blocks: np.ndarray, edges: Array, weights: Array | None = None) -> Array:
    """Return the mean sample quantile in each bin: row 0 from all values, row b + 1 without block b."""
    order, n, sizes = np.argsort(values), len(values), np.bincount(blocks)
    values, blocks = values[order], blocks[order]
    if weights is not None:
        left_out = range(-1, len(sizes) if len(sizes) > 1 else 0)
        return np.array([_weighted_bin_means(values, weights[order], blocks != b, edges) for b in left_out])
    sizes = np.r_[0, sizes if len(sizes) > 1 else []].astype(int)
    starts, rows = np.cumsum(sizes) - sizes, np.arange(len(sizes))[:, None]
    places = edges * (n - sizes[:, None])
    whole = np.minimum(places.astype(int), n - sizes[:, None] - 1)

    # For each value that is left out, in the order of the rows: how many that stay are below it.
    members = np.argsort(blocks, kind="stable")
    row = blocks[members].astype(int) + 1
    staying = members - (np.arange(n) - starts[np.minimum(row, len(sizes) - 1)])
    ends = np.searchsorted(row * n + staying, rows * n + whole, "right")
    ranks = whole + ends - starts[:, None]
    total, dropped = (np.r_[0, np.cumsum(each)] for each in (values, values[members]))
    return np.diff(total[ranks] - dropped[ends] + (places - whole) * values[ranks]) / np.diff(places)


def _weighted_bin_means(ordered: Array, weights: Array, staying: np.ndarray, edges: Array) -> Array:
    """Return the mean quantile in each bin, of the values that stay or, if they have no weight, of all."""
    weights = weights * staying if weights[staying].any() else weights
    mass, moment = (np.r_[0, np.cumsum(each / weights.sum())] for each in (weights, weights * ordered))
    return np.diff(np.interp(edges, mass, moment)) / np.diff(edges)


def _weights(edges: Array, n: int, z: Array, factor: float) -> tuple[Array, Array]:
    """Return the weights of the bins in the local value and in the local slope, with a row for each z."""
    mass = np.diff(edges)
    scores = -np.diff(normal_pdf(ndtri(edges))) / mass
    centre = np.clip(z, scores[0], scores[-1])[:, None]
    width = factor * np.clip(WIDTH / np.cbrt(n * normal_pdf(centre)), NARROWEST, WIDEST)
    t = (scores - centre) / width
    # Crowded bins nearer the middle must not outweigh those of a tail.
    kernel = normal_pdf(t) * mass / np.maximum(normal_pdf(scores), normal_pdf(centre))
    kernel /= kernel.sum(axis=1, keepdims=True)

    # Polynomials that are orthogonal for each row's kernel, at the bins and, in the last column, at z.
    t, kernel = np.hstack([t, (z[:, None] - centre) / width]), np.pad(kernel, ((0, 0), (0, 1)))
    basis = [np.ones_like(t)]
    for _ in range(2 if n >= 8 else 1 if n >= 4 else 0):
        new = t * basis[-1]
        for old in basis:
            new = new - old * (kernel * old * new).sum(axis=1, keepdims=True)
        basis.append(new / np.sqrt((kernel * new**2).sum(axis=1, keepdims=True)))
    value = sum(kernel * each * each[:, -1:] for each in basis)
    return np.asarray(value)[:, :-1], (kernel * (basis[1] if n >= 4 else 0))[:, :-1]


def _jackknife(estimates: Array) -> Array:
    """Return rows whose squares add up to the variance of the first row, from the others."""
    rest = estimates[1:]
    return (rest.mean(axis=0) - rest) * np.sqrt(1 - 1 / len(rest)) if len(rest) else estimates * np.nan
