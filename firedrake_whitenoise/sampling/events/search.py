"""The search on one level for all the ways in which an event can happen, and for a sampler of them.

Two sources of starting points cover each other's blind spots. Subset simulation follows the margin, so it
finds narrow events, but not one that gives no warning. Draws with a magnified noise find those.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence
from scipy.special import log_ndtr, ndtri, softmax

from ...random import seeds
from ...random.directions import Layout
from ..models.levels import BuiltLevel
from ..models.normals import LevelNormals, Span, independent_draws
from ..records.tally import Array
from ..steering.plan import FUNCTIONS
from .designs import APART, Boundary, EdgePoint
from .event import Gauge, Outcome
from .subsets import LEAST, Particle, climb

#: Subset simulation has this many particles, or on a large level as many as fit these numbers of directions.
PARTICLES, FEWEST_PARTICLES, MOST_NUMBERS = 200, 50, 5e6

#: The noise is magnified by up to this factor, until an event with a flat edge would be this many standard
#: deviations away. There are this many draws at each of three factors.
LARGEST_SCALE, MAGNIFIED_DISTANCE, DRAWS = 6.0, 1.3, 200

#: A point is explained if it has come this part of the way to the tangent plane at a known design point.
#: With less than the second, it is probably from another way for the event to happen.
EXPLAINED, UNRELATED = 0.9, 0.5

#: The search for design points ends after this many descents in a row that found no new one. Starts at which
#: the level gave no finite value are costly, and are counted apart.
MOST_REPEATS, MOST_ROUGH_REPEATS = 8, 3

#: It is cut short at this many design points, or after this many calls and MOST_REPEATS descents.
MOST_DESIGNS, DESIGN_CALLS = 200, 40_000

#: A design point matters if it has this fraction of the likeliest one's probability.
MATTERS = 1e-3

#: More functions are tried while the noise outside them adds more than this to the variance of a log weight.
LEAKAGE, PROBES = 0.6, 6


class Start(NamedTuple):
    """Normals that are in the event, or as near to it as any."""

    normals: Callable[[], Array]
    uniform: float
    scale: float
    is_rough: bool


class Design(NamedTuple):
    """A design point, and the logarithm of the probability beyond its tangent plane."""

    point: EdgePoint
    log_mass: float


class Search:
    """It is collective, and gives the same on all ranks of the member.

    ``announce(text)`` is told what it works on.
    """

    def __init__(
        self,
        level: BuiltLevel,
        normals: LevelNormals,
        gauge: Gauge,
        seed: SeedSequence,
        announce: Callable[[str], None],
    ) -> None:
        self.normals, self.announce, self._gauge, self._level = normals, announce, gauge, level
        self.rng = np.random.default_rng(seeds.child(seed, 0))
        self._draw = independent_draws(level, seeds.child(seed, 1))
        self._indices, self.calls = count(), 0
        self._functions = iter(FUNCTIONS)
        self.designs: list[Design] = []
        self.leakage, self.is_cut_short, self.most_designs = 0.0, False, MOST_DESIGNS
        self.has_hits = False  #: Whether any draw was in the event.
        self.layouts: list[Layout] = []
        self.span: Span

    def gauge(self, z: Array, uniform: float) -> Outcome:
        """Call the level."""
        self.calls += 1
        return self._gauge(z, uniform)

    def draw(self, index: int | None = None, scale: float = 1) -> Array:
        """Return normals from the prior, times ``scale``: those with this index, or new ones."""
        self._draw(next(self._indices) if index is None else index)
        return scale * self.normals.read()

    def particle(self) -> Particle:
        """Return a new draw from the prior."""
        z, uniform = self.draw(), self.rng.random()
        return Particle(z, uniform, self.gauge(z, uniform))

    @cached_property
    def climbed(self) -> tuple[list[Particle], float]:
        """The last particles of subset simulation, and the probability of their region."""
        self.announce("climbing towards the event")
        number = int(np.clip(MOST_NUMBERS / self.normals.dimension, FEWEST_PARTICLES, PARTICLES))
        first = [self.particle() for _ in range(number)]
        self._sound = next((each for each in first if math.isfinite(each.outcome.margin)), None)
        return climb(first, self.gauge, self.draw)

    @property
    def inside(self) -> list[Particle]:
        """Those of the particles that are in the event."""
        return [each for each in self.climbed[0] if each.outcome.is_in]

    @property
    def scale(self) -> float:
        """The largest factor on the noise."""
        particles, probability = self.climbed
        distance = -ndtri(probability * len(self.inside) / len(particles) or LEAST)
        return float(np.clip(distance / MAGNIFIED_DISTANCE, 2, LARGEST_SCALE))

    def magnified(self, scale: float, draws: int) -> Iterator[Start]:
        """Yield the draws with a magnified noise that are in the event."""
        self.announce("magnifying the noise")
        known = self.points if self.designs else None
        for _ in range(draws):
            normals, uniform = partial(self._avoiding, known, next(self._indices), scale), self.rng.random()
            if (outcome := self.gauge(normals(), uniform)).is_in:
                yield Start(normals, uniform, scale, math.isinf(outcome.margin))

    def _avoiding(self, known: Array | None, index: int, scale: float) -> Array:
        """Return a magnified draw, less its moves towards known design points, which would mask others."""
        z = self.draw(index, scale)
        if known is None or known.shape[1] != len(self.span):
            return z
        x = start = self.coordinates(z)
        towards = known / np.sum(known**2, axis=1)[:, None]
        for _ in range(len(known)):
            if (scores := towards @ x).max() < UNRELATED:
                break
            x = x - scores.max() * known[scores.argmax()]
        return z + (x - start) @ self.span

    def explore(self) -> bool:
        """Find the design points, and return whether there is anything to steer to."""
        best = sorted(self.climbed[0], key=lambda each: -each.outcome.margin)[:MOST_REPEATS]
        starts = [
            Start(each.z.copy, each.uniform, 1, math.isinf(each.outcome.margin))
            for each in self.inside or best
        ]
        for scale in np.linspace(1, self.scale, 4)[1:]:
            starts += self.magnified(scale, DRAWS)
        if not self.inside:  # Nothing leads to the event, so these draws are all there is to go by.
            starts += self.magnified(self.scale, 4 * DRAWS)
        self.has_hits = bool(self.inside) or any(each.scale > 1 for each in starts)
        self._check_recovery()
        self.refine()
        if self.gauge(np.zeros(self.normals.size), 0.5).is_in:
            return bool(self.inside)
        self.seek(starts)
        first = self.layouts
        while self.has_hits and not self.designs and self.refine():
            self.seek(starts)
        if not self.designs:
            self.use(first)
        while self.designs and not self.is_cut_short:  # Until a new batch of draws brings no new way.
            if not self.seek(list(self.magnified(self.scale, DRAWS)), MOST_REPEATS // 2):
                break
        return bool(self.designs or self.inside)

    def _check_recovery(self) -> None:
        """Raise if a failure has left the level unable to compute what it could before."""
        if (sound := self._sound) and math.isinf((now := self.gauge(sound.z, sound.uniform)).margin):
            raise RuntimeError(
                f"Level {self._level.number} now fails for a noise that it could solve for at first. A "
                "failed solve has probably left a poor starting point. Reset the solution at the start of "
                "each call, as in `self.u.assign(0)`."
            ) from now.error

    def refine(self) -> bool:
        """Take the next number of functions, and return whether that has given more."""
        for functions in self._functions:
            span = self.normals.span(layouts := self.normals.layouts(functions))
            if not self.layouts or len(span) > len(self.span):
                old = [(each, each.point.x @ self.span) for each in self.designs]
                self.layouts, self.span, self.boundary = layouts, span, Boundary(self.gauge, span)
                self.designs = [
                    each._replace(point=each.point._replace(x=self.coordinates(z))) for each, z in old
                ]
                return True
        return False

    def use(self, layouts: list[Layout]) -> None:
        """Take the functions of another level."""
        self.layouts, self.span = layouts, self.normals.span(layouts)
        self.boundary = Boundary(self.gauge, self.span)

    def coordinates(self, z: Array) -> Array:
        """Return the coordinates of some normals in the span."""
        return self.normals.summed(self.span @ z)

    @property
    def points(self) -> Array:
        """The design points as rows."""
        return np.reshape([each.point.x for each in self.designs], (-1, len(self.span)))

    def _explanation(self, x: Array) -> Array:
        # With data, a point of no weight may lie in front of those that matter.
        weights = np.exp([each.log_mass - log_ndtr(-each.point.radius) for each in self.designs])
        points = self.points[weights > MATTERS]
        return np.max(x @ points.T / np.sum(points**2, axis=1), axis=-1, initial=0)

    def design(self, point: EdgePoint) -> Design:
        """Weigh a design point."""
        weight = self.gauge(point.x @ self.span, point.uniform).weight
        return Design(point, float(log_ndtr(-point.radius)) + math.log(weight + 1e-300))

    def seek(self, starts: Sequence[Start], most: int = MOST_REPEATS, may_refine: bool = True) -> bool:
        """Descend from the starts that are least explained. Return whether a new design point matters."""
        is_new = False
        for is_rough, limit in (False, most), (True, min(most, MOST_ROUGH_REPEATS)):
            left, repeats = [each for each in starts if each.is_rough == is_rough], 0
            x, scales = np.empty((0, 0)), np.array([each.scale for each in left], float)
            while left and repeats < limit and not self.is_cut_short:
                self.announce(f"seeking design points among {len(self.span)} directions")
                if x.shape[1] != len(self.span):
                    x = np.array([self.coordinates(each.normals()) for each in left])
                scores = self._explanation(x)
                if not np.isfinite(order := np.where(scores < EXPLAINED, scores, np.inf) + scales).any():
                    break
                k = int(np.argmin(order + 2 * LARGEST_SCALE * (scores > UNRELATED)))
                scales[k] = np.inf
                found = self._descend(x[k], left[k].uniform, may_refine)
                is_new, repeats = is_new or found, 0 if found else repeats + 1
                is_costly = self.calls > DESIGN_CALLS and len(self.designs) > MOST_REPEATS
                self.is_cut_short = found and (len(self.designs) >= self.most_designs or is_costly)
        return is_new

    def _descend(self, x: Array, uniform: float, may_refine: bool) -> bool:
        if not (point := self.boundary.along(x, uniform, float(np.linalg.norm(x)))):
            return False
        while True:
            point = self.boundary.descend(point, self.points)
            if (gaps := np.linalg.norm(self.points - point.x, axis=1)).min(initial=APART) < APART:
                k = int(gaps.argmin())
                self.designs[k] = max(self.designs[k], self.design(point), key=lambda each: each.log_mass)
                self.designs.sort(key=lambda each: -each.log_mass)
                return False
            design, z = self.design(point), point.x @ self.span
            likeliest = max((each.log_mass for each in self.designs), default=-math.inf)
            matters = design.log_mass > likeliest + math.log(MATTERS)
            # An edge that is far out in these functions may be near in others.
            leakage = self.leakage_at(point) if len(self.designs) < MOST_REPEATS or matters else 0.0
            is_poor = leakage > LEAKAGE and (matters or leakage > point.radius**2 / 4)
            if not (is_poor and may_refine and self.refine()):
                break
            if not (point := self.boundary.along(self.coordinates(z), uniform, point.radius, point.slope)):
                return False
        self.leakage = max(self.leakage, leakage * matters)
        self.designs = sorted([*self.designs, design], key=lambda each: -each.log_mass)
        return matters

    def leakage_at(self, point: EdgePoint) -> float:
        """Return the variance of a log weight that is from the noise outside the span, to first order."""
        if len(self.span) >= self.normals.dimension:
            return 0.0
        z, squares = point.x @ self.span, []
        for _ in range(PROBES):
            rest = self.draw()
            rest -= self.coordinates(rest) @ self.span
            squares.append(
                (self.boundary.tilt(point, z, rest) - self.boundary.tilt(point, z, -rest)) ** 2 / 4
            )
        return point.radius**2 * float(np.mean(squares))

    @property
    def masses(self) -> Array:
        """The design points' shares of the probability, if their edges were flat and apart."""
        return softmax([each.log_mass for each in self.designs]) if self.designs else np.empty(0)

    @property
    def log_mass(self) -> float:
        """A first guess at the logarithm of the probability."""
        particles, probability = self.climbed
        found = probability * sum(each.outcome.weight for each in self.inside) / len(particles)
        return max([math.log(found + 1e-300), *(each.log_mass for each in self.designs)])
