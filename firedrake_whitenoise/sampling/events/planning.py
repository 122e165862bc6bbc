"""Choosing how a level samples an event, and checking that against what the search has seen."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..posterior.modes import extended
from ..records.tally import Array
from ..steering.source import UNIFORMS
from .designs import EdgePoint
from .plan import EventPlan
from .rays import Draws, Rays, Steered
from .search import DRAWS, LEAKAGE, MATTERS, Design, Search
from .subsets import LEAST
from .tilting import tilted

#: A noise with no more directions than these is steered in all of them. No sampler exceeds the second.
FEW_DIRECTIONS, MOST_DIRECTIONS = 4, 600

#: The edge's curvature is measured along this many directions, at as many design points as the second says.
CURVATURES, CURVED_DESIGNS = 10, 3

#: A direction is steered if the log weight changes by more than this at two standard deviations along it.
CURVED = 0.3

#: A sampler is adapted in up to this many rounds of this many samples, and the last number more a direction.
ROUNDS, TRIALS, TRIALS_A_DIRECTION = 5, 140, 4

#: Adaptation ends at the first effective share. With the second, no other kind of sampler is tried.
GOOD_SHARE, FAIR_SHARE = 0.3, 0.06

#: A point whose weight is this many times the mean is drawn too seldom for a run to show it. A sampler may
#: leave this share of the particles at such points.
RARE_WEIGHT, MISSED = 500, 0.05

#: Particles of one chain are alike, so about this many count as one.
CORRELATION = 4

#: A finer level is searched afresh if a design point has the first share of the probability, and a weight of
#: more than the second times the mean.
SHARE_OF_DESIGN, LARGE_WEIGHT = 0.02, 100

#: So it is if a design point's share grows by this factor, since its few samples might all miss that way.
GROWTH = 2.5

#: It finds the edge again at this many of the design points of the level below.
MOST_CHECKED = 16

#: A tilted sampler is made anew on this many finer levels.
TILTED_LEVELS = 2

UNREACHED = (
    "The event happens if the noise is magnified, but the search found no direction that leads to it. It may "
    "depend on the finest details of the noise, and the quantity gives no warning of it."
)


class Candidate(NamedTuple):
    """A sampler, and what its trial has shown."""

    rows: Array  #: Its directions, in the coordinates of the span.
    proposal: Rays
    log_scale: float
    share: float
    missed: float

    @property
    def merit(self) -> float:
        return self.share * (1 if self.missed <= MISSED else 1e-3 * (1.1 - self.missed))


def searched(search: Search) -> EventPlan:
    """Return the best plan that a search on this level finds."""
    if not search.explore():
        return _unseen(search, UNREACHED * search.has_hits)
    tried: list[Candidate] = []
    for kind, rows, given in _samplers(search):
        tried.append(_adapted(search, kind, rows, given))
        # If every direction that was tried has mattered, others will too.
        is_partial = search.is_cut_short or len(rows) >= len(search.designs) + CURVATURES
        if tried[-1].merit >= FAIR_SHARE and not (
            is_partial and len(rows) < len(search.span) <= MOST_DIRECTIONS
        ):
            tried = tried[-1:]
            break
    best, span, designs = max(tried, key=lambda each: each.merit), search.span, search.designs
    if not (best.share or search.inside) and search.log_mass < math.log(LEAST):  # Its weights underflow.
        return _unseen(search, "")
    warning = ""
    if best.missed > MISSED:
        warning = (
            f"About {best.missed:.0%} of the event, as subset simulation finds it, lies where the samples "
            "seldom go. It may happen in very many ways, or through details of the noise that the search "
            "cannot move."
        )
    elif search.is_cut_short and len(best.rows) < len(span):
        warning = (
            f"The search was cut short at {len(designs)} ways for the event to happen, and was finding more."
        )
    # Without a design point, the particle that is nearest to the origin stands in for one.
    points = search.points if designs else np.array([min(_coordinates(search), key=np.linalg.norm)])
    return EventPlan(
        best.proposal,
        best.log_scale,
        best.share,
        search.layouts,
        span.portable(best.rows),
        warning and f"{warning} So the probability may be larger than stated, by more than its error.",
        designs=span.portable(points),
        uniforms=np.array([each.point.uniform for each in designs] or [0.5]),
        radii=np.array([each.point.radius for each in designs]),
        slope=_slope(search),
        scale=search.scale,
        leakage=search.leakage,
        ways=int(np.sum(search.masses > MATTERS * search.masses.max(initial=0))),
    )


def _unseen(search: Search, warning: str) -> EventPlan:
    particles, probability = search.climbed
    return replace(EventPlan.unseen(probability * 3 / len(particles)), warning=warning)


def _slope(search: Search) -> float:
    return search.designs[0].point.slope if search.designs else math.nan


def _coordinates(search: Search) -> Array:
    return np.reshape([search.coordinates(each.z) for each in search.inside], (-1, len(search.span)))


def _samplers(search: Search) -> Iterator[tuple[type[Rays], Array, Rays | None]]:
    """Yield the kinds of sampler and their directions, the most efficient for a simple event first.

    A sampler that needs no adaptation comes with them.
    """
    if not search.designs and (given := tilted(search)):
        yield Draws, np.eye(len(search.span)), given
    everything = rows = np.eye(len(search.span))
    if search.designs:
        if len(everything) > FEW_DIRECTIONS:
            rows = _active(search)
            yield Rays, rows, None
        if len(rows) < len(everything) <= MOST_DIRECTIONS or len(everything) <= FEW_DIRECTIONS:
            yield Rays, everything, None
    if search.inside:
        yield Draws, everything if len(everything) <= MOST_DIRECTIONS or not search.designs else rows, None


def _active(search: Search) -> Array:
    """Return orthonormal rows: the directions of the design points, and those along which the edge curves."""
    search.announce("measuring the curvature")
    masses, boundary = search.masses, search.boundary
    points = search.points[masses > MATTERS**2 * masses[0]]
    rows = extended(points[:1] / np.linalg.norm(points[0]), points, 0.5)
    if not boundary.normals:
        return rows
    others = extended(rows, np.array(boundary.normals), 0.02, CURVATURES)[len(rows) :]
    is_curved = np.zeros(len(others), bool)
    for design, _ in zip(search.designs[:CURVED_DESIGNS], masses[masses > 0.05 * masses[0]]):
        point, z = design.point, design.point.x @ search.span
        for k in np.flatnonzero(~is_curved):
            retreats = [boundary.retreat(point, z, side * others[k] @ search.span, 0.02) for side in (-2, 2)]
            # An edge that curves away from the origin only wastes samples, so it takes more to count.
            is_curved[k] = point.radius * max(max(retreats), -min(retreats) / 3) > CURVED
    return np.vstack([rows, others[is_curved]])


def _adapted(search: Search, kind: type[Rays], rows: Array, given: Rays | None) -> Candidate:
    """Fit a sampler to the particles and then to its own samples, by the cross-entropy method."""
    search.announce(f"adapting {kind.KIND} in {len(rows)} directions")
    designs, particles, log_scale = search.points @ rows.T, _coordinates(search) @ rows.T, search.log_mass
    is_usable = np.linalg.norm(designs, axis=1) > 1e-6
    designs, masses = designs[is_usable], search.masses[is_usable]
    radii = np.linalg.norm(particles if len(particles) else designs, axis=1)
    proposal = first = kind.about(designs, masses, float(np.median(radii)))
    evenly = np.array([each.outcome.weight for each in search.inside])
    if given:
        proposal = given
    elif evenly.any() and len(rows) > 1:
        proposal = first.adapted(
            particles, evenly, designs if len(designs) else particles[:1] * 0, CORRELATION
        )
    directions, points, weights, shares = rows @ search.span, list[Array](), list[Array](), [0.0]
    trials = TRIALS + TRIALS_A_DIRECTION * min(len(rows), 100)
    for _ in range(ROUNDS):
        steered = Steered(search.normals, search.gauge, directions, proposal, _slope(search), log_scale)
        samples = [steered.sample(search.draw(), search.rng.random(UNIFORMS)) for _ in range(trials)]
        if not (own := np.array([each.weight for each in samples])).sum() > 1e-100:
            shares.append(0.0)
            break
        shares.append(own.sum() ** 2 / (own @ own) / trials)
        log_scale += math.log(own.mean())
        if own.mean() > 1e30:  # Such weights have been capped.
            shares[-1] = 0.0
            continue
        if given or shares[-1] >= GOOD_SHARE or len(rows) == 1 and len(designs) == 1 and kind is Rays:
            break
        # A few huge weights would leave nothing to fit, so they are capped.
        own = np.minimum(own, own.mean() * math.sqrt(trials))
        points.append(np.array([each.point for each in samples]))
        weights.append(own / own.sum() * shares[-1])
        centres = designs if len(designs) else np.zeros((1, len(rows)))
        proposal = first.adapted(np.vstack(points), np.concatenate(weights), centres)
        if len(shares) > 2 and FAIR_SHARE < shares[-1] < 1.3 * shares[-2]:
            break
    missed = 0.0
    if evenly.any():
        log_weights = proposal.log_weights(particles) + np.log(evenly + 1e-300)
        is_rare = log_weights > log_scale + math.log(RARE_WEIGHT)
        missed = float(np.average(is_rare, weights=evenly))
    return Candidate(rows, proposal, log_scale, float(np.mean(shares[1:][-2:])), missed)


def carried(search: Search, below: EventPlan, depth: int) -> EventPlan | None:
    """Return the plan of the level below, adjusted to this one, or None if the event happens in other ways.

    ``depth`` counts the levels below that have shown the event. The finer a level is, the less is checked.
    """
    search.announce("checking the design points")
    search.use(below.layouts)
    if (directions := search.normals.orthonormalised(search.span.combined(below.directions))) is None:
        return None
    if not len(below.radii):
        if not (depth <= TILTED_LEVELS and (proposal := tilted(search))):
            return below
        rows_of_span = search.span.portable(np.eye(len(search.span)))
        return replace(
            below,
            proposal=proposal,
            layouts=search.layouts,
            directions=rows_of_span,
            designs=0 * rows_of_span[:1],
        )
    old = [search.coordinates(search.span.combined(each)) for each in below.designs]
    rows = list(zip(old, below.uniforms.tolist(), below.radii.tolist(), strict=True))
    found = [search.boundary.along(*row, below.slope) for row in rows[:MOST_CHECKED]]
    if not (points := [point for point in found if point]):
        return None
    squares = np.square([each.radius for each in points]), np.square(below.radii[: len(found)])
    change = logsumexp(-squares[0] / 2) - logsumexp(-squares[1] / 2)
    now, before = (softmax(-each / 2) for each in squares)
    if len(points) == len(found) and (now > np.maximum(GROWTH * before, 10 * SHARE_OF_DESIGN)).any():
        return None
    search.designs = sorted(map(search.design, points), key=lambda each: -each.log_mass)
    main, log_scale = search.designs[0].point, below.log_scale + float(change)
    if search.leakage_at(main) > 3 * max(below.leakage, LEAKAGE) + 1:
        return None
    for x, uniform, radius in rows[MOST_CHECKED:]:  # These are taken to have moved as the others did.
        new = math.sqrt(max(radius**2 - 2 * change, 1))
        point = EdgePoint(x * new / np.linalg.norm(x), uniform, math.nan, 0)
        search.designs.append(Design(point, search.designs[0].log_mass + (main.radius**2 - new**2) / 2))
    search.most_designs = len(search.designs) + MOST_CHECKED // 4
    starts = list(search.magnified(below.scale, max(DRAWS >> depth, 20)))
    search.seek(starts, max(4 - depth, 1), may_refine=False)
    x = search.normals.summed(np.array([directions @ (each @ search.span) for each in search.points]))
    # What a design point has outside the directions is left to the rest of the noise.
    outside = np.sum(search.points**2, axis=1) - np.sum(x**2, axis=1)
    is_rare = below.proposal.log_weights(x + 1e-9) > log_scale + math.log(LARGE_WEIGHT)
    if ((is_rare | (outside > math.log(LARGE_WEIGHT))) & (search.masses > SHARE_OF_DESIGN)).any():
        return None
    radii = np.array([each.point.radius for each in search.designs])
    return replace(
        below,
        log_scale=log_scale,
        designs=search.span.portable(search.points),
        uniforms=np.array([each.point.uniform for each in search.designs]),
        radii=radii,
        slope=main.slope,
    )
