"""Design points: the likeliest noises on the edge of the event, one for each way in which it can happen."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..models.normals import Span
from ..records.tally import Array
from .edges import TOLERANCE, find_edge
from .event import Gauge

#: The step of the differences, in standard deviations of the noise. It is long, so that a solver's loose
#: tolerance does no harm. The second is for an edge without a slope, which has to be found by bisection.
STEP, ROUGH_STEP = 0.02, 0.2

#: A descent ends this near to a design point. Samples spread about 1 around one.
NEAR = 0.3

#: Design points that are nearer to each other than this count as one, as their samples overlap.
APART = 2.0

#: No design point is sought further out than this, where the probability is below 1e-190.
FARTHEST = 30.0

#: Two normals are of different faces if the cosine of their angle is below this.
OTHER_FACE = 0.7

ITERATIONS, HALVINGS = 12, 4


class EdgePoint(NamedTuple):
    """Coordinates on the edge of the event."""

    x: Array
    uniform: float
    slope: float  #: Of the margin along the ray, or NaN if it is not smooth there.
    margin: float

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.x))


class Boundary:
    """The edge of the event along some orthonormal directions, while the rest of the noise is zero."""

    def __init__(self, gauge: Gauge, directions: Array | Span, step: float = STEP) -> None:
        self.gauge, self.directions, self._step = gauge, directions, step
        #: The unit normals of the edge, wherever they have been found.
        self.normals: list[Array] = []

    def along(self, x: Array, uniform: float, start: float, slope: float = math.nan) -> EdgePoint | None:
        """Return where the ray through ``x`` enters the event, if it does."""
        if not (length := np.linalg.norm(x)):
            return None
        z = x / length @ self.directions

        def margin(r: float) -> float:
            return self.gauge(r * z, uniform).margin

        ends, step = (0, max(FARTHEST, 1.5 * start)), self._step
        if not 0 < (radius := find_edge(margin, start, slope, ends, step / 10)) < math.inf:
            return None
        before, here, after = (margin(radius + k * step) for k in (-1, 0, 1))
        is_smooth = 0 < after - before < math.inf and abs(after - 2 * here + before) < (after - before) / 5
        return EdgePoint(radius / length * x, uniform, (after - here) / step if is_smooth else math.nan, here)

    def retreat(self, point: EdgePoint, z: Array, move: Array, tolerance: float = TOLERANCE) -> float:
        """Return how far back along its ray the edge lies, once the point's normals z have been moved."""
        ray, reach = z / point.radius, point.radius

        def margin(s: float) -> float:
            return self.gauge(z + move + s * ray, point.uniform).margin

        return -min(find_edge(margin, 0, point.slope, (-reach, reach), tolerance), reach)

    def tilt(self, point: EdgePoint, z: Array, direction: Array) -> float:
        """Return the derivative of `retreat` along any normals."""
        if math.isfinite(point.slope):
            change = self.gauge(z + self._step * direction, point.uniform).margin - point.margin
            if math.isfinite(change):
                return change / self._step / point.slope
        return self.retreat(point, z, ROUGH_STEP * direction, self._step / 10) / ROUGH_STEP

    def normal(self, point: EdgePoint) -> Array:
        """Return the unit normal of the edge, which points into the event."""
        z = point.x @ self.directions
        tilts = np.array([self.tilt(point, z, self.directions[k]) for k in range(len(point.x))])
        self.normals.append(tilts / length if (length := np.linalg.norm(tilts)) else point.x / point.radius)
        return self.normals[-1]

    def descend(
        self, point: EdgePoint, known: Array, near: float = NEAR, most: int = ITERATIONS
    ) -> EdgePoint:
        """Follow the edge towards the origin, as Hasofer and Lind do, or to a ``known`` design point."""
        faces: list[Array] = []
        for _ in range(most):
            if (np.linalg.norm(known - point.x, axis=1) < APART).any():
                break
            normal, ray = self.normal(point), point.x / point.radius
            if point.radius * np.linalg.norm(normal - ray) < near or normal @ ray <= 0:
                break
            faces.append(normal / (normal @ point.x))
            found, expected = self._step_from(point, normal, faces)
            if not found:
                break
            gain, point = point.radius**2 - found.radius**2, found
            # A step that ends where a flat edge would have it has reached the design point.
            if gain < near**2 or abs(point.radius - expected) < near**2 / 10:
                break
        return point

    def _step_from(
        self, point: EdgePoint, normal: Array, faces: list[Array]
    ) -> tuple[EdgePoint | None, float]:
        """Return a point that is nearer to the origin and, after a full step, the radius that was expected.

        ``faces`` has a row f for each tangent plane f · x = 1 so far. If another face blocks the step, as in
        a wedge, it is added, and the step goes to the corner of them all.
        """
        ray, is_probed = point.x / point.radius, False

        def is_nearer(found: EdgePoint | None, expected: float) -> bool:
            return bool(found and found.radius < point.radius - max(point.radius - expected, 0) / 4)

        for halving in range(HALVINGS + 1):
            trial = ray + (normal - ray) / 2**halving
            ratio = max(float(normal @ ray), 1e-3) / max(float(normal @ trial), 1e-3)
            ratio *= float(np.linalg.norm(trial))
            expected = point.radius * ratio
            found = self.along(trial, point.uniform, expected, point.slope / ratio)
            if not halving and is_nearer(found, expected):
                return found, expected
            if found and not is_probed:
                is_probed = True
                if (other := self.normal(found)) @ found.x > 0 and other @ normal < OTHER_FACE:
                    faces.append(other / (other @ found.x))
                    if (radius := float(np.linalg.norm(x := _corner(np.array(faces))))) < point.radius:
                        corner = self.along(x, point.uniform, radius, point.slope)
                        if corner and is_nearer(corner, radius) and corner.radius < found.radius:
                            return corner, math.nan
                self.normals.pop()  # It has led nowhere, so it suggests no direction to steer.
            if is_nearer(found, expected):
                return found, math.nan
        return None, math.nan


def _corner(faces: Array) -> Array:
    """Return the shortest x with ``faces @ x ≥ 1``, by Lawson and Hanson's method. It is NaN without one."""
    matrix, target = np.vstack([faces.T, np.ones(len(faces))]), np.r_[np.zeros(faces.shape[1]), 1]
    residual = matrix @ nnls(matrix, target, maxiter=100 * len(faces))[0] - target
    return -residual[:-1] / (residual[-1] if residual[-1] < -1e-12 else math.nan)
