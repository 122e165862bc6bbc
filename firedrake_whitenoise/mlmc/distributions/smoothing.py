"""How one level moves the quantiles of the level below, by a local fit to its sorted values.

Let f(z) and c(z) be the fine and coarse sample quantiles at the normal score z. Near each z both are fitted
by quadratics, and the quantile q of the level below becomes f + (f′/c′)(q − c). That is exact if the level
shifts and scales the values, and every pair near z informs it, where counting needs a pair that straddles q.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ...sampling.records.tally import Array
from .pairs import Term, normal_pdf, significant

#: The fit's half-width in z is WIDTH / (N φ(z))^(1/3), within these bounds.
WIDTH, NARROWEST, WIDEST = 2.0, 0.06, 2.0
#: The smoothing error as a multiple of the change on halving the width. It is 1 if smooth and 2 at a kink.
HALVING = 1.5
#: The jackknife leaves out one of at most this many blocks.
JACKKNIFE = 64
#: With fewer blocks than this, the error is held up by the spread of the corrections.
FEW_BLOCKS = 8


class Move(NamedTuple):
    """A level's quantiles, their slope against those below, and the errors that the level adds."""

    quantiles: Array
    slopes: Array
    term: Term


def moved(sides: list[Array], blocks: np.ndarray, z: Array, below: Array) -> Move:
    """Carry the quantiles ``below``, at the scores ``z``, up to the level with these pairs."""
    n = len(blocks)
    # Sorted values are averaged over bins of this width in z.
    step = max(WIDTH / float(np.cbrt(n * normal_pdf(0))) / 4, NARROWEST / 2)
    edges = np.unique(np.r_[0, np.round(n * ndtr(np.arange(-6, 6, min(step, 0.1)))), n]) / n
    blocks = blocks % JACKKNIFE
    origin = np.median(sides[1])  # So that a large mean costs no digits.
    fine, coarse = (_bin_means(side - origin, blocks, edges) for side in sides)
    estimates = []
    for width in 1, 0.5:
        value, slope = _weights(edges, n, z, width)
        rise, run = fine @ slope.T, coarse @ slope.T
        ratio = np.divide(rise, run, out=np.ones_like(run), where=(run > 0) & (rise > 0))
        estimates.append((origin + fine @ value.T + ratio * (below - origin - coarse @ value.T), ratio[0]))
    (wide, slopes), (narrow, _) = estimates
    smoothing = HALVING * significant((wide - narrow)[0], np.linalg.norm(_jackknife(wide - narrow), axis=0))
    least = np.std(np.subtract(*sides)) * np.sqrt((1 + z**2) / n) * (blocks.max() + 1 < FEW_BLOCKS)
    return Move(wide[0], slopes, Term(wide[0] - below, _jackknife(wide), least, smoothing))


def _bin_means(values: Array, blocks: np.ndarray, edges: Array) -> Array:
    """Return the mean sample quantile in each bin: row 0 from all values, row b + 1 without block b."""
    order, n, sizes = np.argsort(values), len(values), np.bincount(blocks)
    values, blocks = values[order], blocks[order]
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
    total, left_out = (np.r_[0, np.cumsum(each)] for each in (values, values[members]))
    return np.diff(total[ranks] - left_out[ends] + (places - whole) * values[ranks]) / np.diff(places)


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
