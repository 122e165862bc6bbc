"""The likeliest noise that gives an event, as precisely as a level allows."""

import math

import numpy as np

from ..records.tally import Array
from ..steering.plan import FUNCTIONS
from .designs import STEP, Boundary
from .search import Search

#: Every direction is moved if the noise has at most this many.
MOST_DIRECTIONS = 1200

#: Each descent takes about this many calls, but at least two iterations.
POLISHING_CALLS = 1500


def likeliest(search: Search, starts: Array, uniforms: Array) -> tuple[Array, float] | None:
    """Return the likeliest normals in the event and their uniform number, from points in the span."""
    search.announce("seeking the likeliest way")
    if search.gauge(np.zeros(search.normals.size), 0.5).is_in:
        return np.zeros(search.normals.size), 0.5
    found = map(search.boundary.along, starts, uniforms.tolist(), np.linalg.norm(starts, axis=1).tolist())
    if not (point := min(filter(None, found), key=lambda each: each.radius, default=None)):
        return None
    # In turn: the search's own functions, more of them, and a step that needs a very smooth model.
    span, finer = search.span, None
    if search.normals.dimension > MOST_DIRECTIONS:
        finer = search.normals.layouts(min(4 * len(span), FUNCTIONS[-1]))
    wider = search.normals.span(finer)
    for new, step in (span, STEP), (wider, STEP), (wider, 1e-4):
        boundary, x = Boundary(search.gauge, new, step), search.normals.summed(new @ (point.x @ span))
        closer = boundary.along(x, point.uniform, point.radius, point.slope)
        if closer and (math.isfinite(closer.slope) or step == STEP):
            most = min(max(POLISHING_CALLS // len(new), 2), 50)
            point, span = boundary.descend(closer, np.empty((0, len(new))), math.sqrt(step) / 2, most), new
    for excess in 10.0 ** np.arange(-9, 0):
        if search.gauge(z := (1 + excess) * point.x @ span, point.uniform).is_in:
            break
    return z, point.uniform
