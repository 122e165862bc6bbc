"""Reference cells, each a product of unit simplices, and their orthonormal polynomials."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import FIAT
import numpy as np


class Recurrence(NamedTuple):
    """psi[j] = (a X[k] + b t[k]) psi[p] - c t[k]^2 psi[q] for j > 0, and psi[0] = 1.

    Here ``(k, p, q) = steps[j]``, ``(a, b, c) = coefficients[j]`` and ``t = 1 - collapse @ X``.
    """

    steps: np.ndarray
    coefficients: np.ndarray
    collapse: np.ndarray


class Shape:
    """The product of unit simplices of the given dimensions: (2,) is a triangle, (1, 1) a square.

    An affine map of it is a matrix that takes ``[1, *X]`` to ``[1, *Y]`` from the right.
    """

    def __init__(self, factors: tuple[int, ...]) -> None:
        self.factors = factors
        self.dimension = sum(factors)
        self.volume = 1 / math.prod(map(math.factorial, factors))
        self.vertices = self.lattice(1)
        ends = [(self.vertices == e).all(axis=1).argmax() for e in np.eye(self.dimension)]
        #: The vertices at the origin and at the end of each axis.
        self.axes = np.array([0, *ends])
        orders = np.array(list(itertools.permutations(range(len(self.vertices)))))
        maps = self.map_onto(self.vertices[orders]).round()
        exact = (self.apply(maps, self.vertices) == self.vertices[orders]).all(axis=(1, 2))
        #: The cell's symmetries, as orders of its vertices and as affine maps.
        self.orders, self.symmetries = orders[exact], maps[exact]

    def by_factor(self, points: np.ndarray) -> list[np.ndarray]:
        """The coordinates of ``points`` in each of the simplices."""
        return np.split(points, np.cumsum(self.factors)[:-1], axis=-1)

    def distance_outside(self, points: np.ndarray) -> np.ndarray:
        """How far each point is beyond the face that it is furthest beyond; negative inside."""
        return np.max([np.maximum(-x.min(-1), x.sum(-1) - 1) for x in self.by_factor(points)], axis=0)

    def lattice(self, degree: int) -> np.ndarray:
        """Equally spaced points that determine a polynomial of this degree; at 1, FIAT's vertices."""
        return np.array(self._exponents(degree)) / degree

    def map_onto(self, vertices: np.ndarray) -> np.ndarray:
        """The affine maps that best take the cell's vertices to each set of ``vertices``."""
        return np.linalg.pinv(_lift(self.vertices)) @ _lift(vertices)

    @staticmethod
    def apply(maps: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The images of ``points`` under each affine map."""
        return (_lift(points) @ maps)[..., 1:]

    def simplices(self) -> np.ndarray:
        """The vertices of simplices that fill the cell: one for each monotone path across it."""
        moves = [i for i, dimension in enumerate(self.factors) for _ in range(dimension)]
        strides = [math.prod(dimension + 1 for dimension in self.factors[i + 1 :]) for i in moves]
        return np.array([np.cumsum([0, *path]) for path in sorted(set(itertools.permutations(strides)))])

    def quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Points, and weights that sum to one, exact to this degree on each factor."""
        points, weights = np.zeros((1, 0)), np.ones(1)
        for dimension in self.factors:
            x, w = _simplex_quadrature(dimension, degree)
            points = np.hstack([points.repeat(len(x), axis=0), np.tile(x, (len(points), 1))])
            weights = np.outer(weights, w).ravel()
        return points, weights

    def size(self, degree: int) -> int:
        """How many polynomials have at most this degree on each factor."""
        return math.prod(math.comb(degree + dimension, dimension) for dimension in self.factors)

    def tabulate(self, degree: int, points: np.ndarray) -> np.ndarray:
        """The orthogonal polynomials of mean square one, along a new last axis.

        They are in order of degree, so those of a lower degree are a prefix.
        """
        steps, coefficients, collapse = recurrence(self, degree)
        t = 1 - points @ collapse.T
        psi = [np.ones_like(points[..., 0])]
        for (k, p, q), (a, b, c) in zip(steps[1:], coefficients[1:]):
            psi.append((a * points[..., k] + b * t[..., k]) * psi[p] - c * t[..., k] ** 2 * psi[q])
        return np.stack(psi, axis=-1)

    def interpolation(self, degree: int, points: np.ndarray) -> np.ndarray:
        """The weights, along a new last axis, that interpolate from the lattice to ``points``."""
        return self.tabulate(degree, points) @ np.linalg.inv(self.tabulate(degree, self.lattice(degree)))

    def _exponents(self, degree: int) -> list[tuple[int, ...]]:
        each = [
            [n[::-1] for n in itertools.product(range(degree + 1), repeat=dimension) if sum(n) <= degree]
            for dimension in self.factors
        ]
        return [sum(parts, ()) for parts in itertools.product(*each)]


#: Returns the one :class:`Shape` with the given factors.
shape_of = cache(Shape)


def _lift(points: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones_like(points[..., :1]), points], axis=-1)


@cache
def _simplex_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), max(degree, 1))
    return np.array(rule.get_points()), rule.get_weights() / rule.get_weights().sum()


@cache
def recurrence(shape: Shape, degree: int) -> Recurrence:
    """The recurrence of Dubiner's basis, which is the product over the axes of t^n P_n^(alpha, 0)(2X/t - 1).

    Here t is one minus the later coordinates of the same simplex.
    """
    factor = np.repeat(range(len(shape.factors)), shape.factors)
    collapse = np.triu(factor[:, None] == factor, 1).astype(int)

    def alphas(n: Sequence[int]) -> np.ndarray:
        return (2 * np.array(n) + 1) @ collapse

    def norm(n: Sequence[int]) -> float:
        return np.prod(2.0 * np.array(n) + alphas(n) + 1) ** -0.5

    exponents = sorted(shape._exponents(degree), key=lambda n: (np.bincount(factor, n).max(), sum(n), n))
    place = {n: j for j, n in enumerate(exponents)}
    steps, coefficients = [(0, 0, 0)], [(0.0, 0.0, 0.0)]
    for exponent in exponents[1:]:
        k = int(np.flatnonzero(exponent)[-1])
        n, alpha = exponent[k], alphas(exponent)[k]
        p, q = ((*exponent[:k], max(n - back, 0), *exponent[k + 1 :]) for back in (1, 2))
        s, divisor = 2 * n + alpha, 2 * n * (n + alpha)
        slope = s * (s - 1) / divisor
        shift = alpha / 2 if n == 1 else alpha**2 * (s - 1) / (divisor * (s - 2))
        back = 0 if n == 1 else 2 * (n + alpha - 1) * (n - 1) * s / (divisor * (s - 2))
        steps.append((k, place[p], place[q]))
        scales = np.array([norm(p), norm(p), norm(q)]) / norm(exponent)
        coefficients.append(tuple(scales * (2 * slope, shift - slope, back)))
    return Recurrence(np.array(steps, np.int64), np.array(coefficients), collapse.astype(float))
