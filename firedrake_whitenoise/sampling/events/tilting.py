"""A sampler for an event that surrounds the origin, such as that an energy stays below a small limit.

The prior is multiplied by exp(λ × margin), with a quadratic in place of the margin. That gives a normal
distribution, and λ puts its mean margin on the edge of the event.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ..records.tally import Array
from .rays import Draws
from .search import LEAKAGE, PROBES, Search

#: The quadratic takes about half the square of the number of directions in calls, so it has at most these.
MOST_DIRECTIONS = 150

#: The share of the samples that the normal distribution gets. The prior has the rest.
SHARE = 0.9


def tilted(search: Search) -> Draws | None:
    """Return that sampler in the directions of the search, or None if the margin has no such peak."""
    while len(search.span) <= MOST_DIRECTIONS and (quadratic := _quadratic(search)):
        peak, gradient, curvatures, axes = quadratic

        def mean_margin(factor: float) -> float:
            variances = 1 / (1 + factor * curvatures)  # noqa: B023
            means = factor * gradient * variances  # noqa: B023
            return float(peak + gradient @ means - curvatures @ (means**2 + variances) / 2)  # noqa: B023

        if not mean_margin(0) < 0 < mean_margin(largest := len(axes) / peak):
            return None
        factor = brentq(mean_margin, 0, largest, xtol=1e-6 * largest)
        # The noise outside the directions is not steered, so it must hardly move the margin.
        rests = (z - search.coordinates(z) @ search.span for z in (search.draw() for _ in range(PROBES)))
        losses = [factor * (peak - search.gauge(z, 0.5).margin) for z in rests]
        if np.mean(losses) > LEAKAGE and 4 * len(axes) <= MOST_DIRECTIONS and search.refine():
            continue
        variances, prior = 1 / (1 + factor * curvatures), Draws.about(axes[:0], np.empty(0), 1)
        return replace(
            prior,
            shares=np.array([SHARE, 1 - SHARE]),
            centres=np.vstack([axes @ (factor * gradient * variances), prior.centres]),
            roots=((axes * np.sqrt(variances)) @ axes.T)[None],
        )
    return None


def _quadratic(search: Search) -> tuple[float, Array, Array, Array] | None:
    """Return the margin at the origin, its slopes and downward curvatures along some axes, and those."""
    if not 0 < (peak := search.gauge(np.zeros(search.normals.size), 0.5).margin) < np.inf:
        return None
    search.announce("measuring the curvature")
    size, step = len(search.span), 0.1

    def change(x: Array) -> float:
        return search.gauge(step * x @ search.span, 0.5).margin - peak

    unit = np.eye(size)
    ahead, behind = (np.array([change(side * x) for x in unit]) for side in (1, -1))
    second = np.diag(ahead + behind)
    for i, j in zip(*np.tril_indices(size, -1), strict=True):
        second[i, j] = change(unit[i] + unit[j]) - ahead[i] - ahead[j]
    if not np.isfinite(second).all():
        return None
    curvatures, axes = np.linalg.eigh(-second / step**2)
    return peak, (ahead - behind) / (2 * step) @ axes, np.maximum(curvatures, 0), axes
