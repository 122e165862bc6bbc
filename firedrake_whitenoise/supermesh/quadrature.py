"""The quadrature rules for the pieces of a supermesh.

On a distorted cell, a basis function is no polynomial of x, so no rule is exact. Compiled code then tries
rules of rising degree on each piece, until their results settle.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..cells.basis import Basis
from ..cells.reference import shape_of

#: The error that quadrature on the pieces of distorted cells aims at.
ACCURACY = 1e-10

#: By dimension, the most degrees that are added to those of the polynomials.
MOST_EXTRA = {1: 42, 2: 42, 3: 22}

#: By dimension, when the worst cell's rule is cheap enough to serve all pieces: it has at most this many
#: times the points that affine cells need, or at most this many points in all cells together.
#: A seed's noise depends on the rule, so these limits are part of the stream.
FEW_TIMES, FEW_POINTS = {1: 14, 2: 14, 3: 3}, {1: 300_000, 2: 300_000, 3: 10_000}


class Rules(NamedTuple):
    """Rules in order of degree. A row of ``points`` is a weight, and then a point in the unit simplex."""

    points: np.ndarray
    ends: np.ndarray  #: Where each rule's rows end.


#: Gives the Gram matrix of a basis on each of some cells, taken as a single piece, by one rule.
Grams = Callable[[Basis, np.ndarray, Rules], np.ndarray]


def total_degree(basis: Basis) -> int:
    """The highest degree of the basis's polynomials in all coordinates together."""
    return basis.degree * len(basis.cells.shape.factors)


def choose_rules(bases: Sequence[Basis], grams: Grams) -> tuple[Rules, float]:
    """One rule or several for the products of these bases, and the error that they leave. Collective."""
    first, lowest = bases[0].cells, 2 * max(map(total_degree, bases))
    dimension = first.shape.dimension
    affordable = max(
        FEW_TIMES[dimension] * len(_rules(dimension, [lowest]).points),
        FEW_POINTS[dimension] / first.comm.allreduce(len(first)),
    )
    degrees, errors = zip(*(_common_degree(basis, grams, affordable) for basis in bases))
    if max(errors) < ACCURACY:
        return _rules(dimension, [max(degrees)]), max(errors)
    return _rules(dimension, range(lowest + 1, lowest + MOST_EXTRA[dimension] + 2, 2)), ACCURACY


def _rules(dimension: int, degrees: Sequence[int]) -> Rules:
    rows = [np.column_stack(shape_of((dimension,)).quadrature(degree)[::-1]) for degree in degrees]
    return Rules(np.concatenate(rows), np.cumsum(list(map(len, rows))))


def _common_degree(basis: Basis, grams: Grams, most_points: float) -> tuple[int, float]:
    """The degree that serves every cell, and its error; infinite if no rule of so few points does.

    A cell's Gram matrix should be the identity. Only the cells that miss it go on to the next degree.
    """
    cells, lowest, dimension = basis.cells, 2 * total_degree(basis), basis.cells.shape.dimension
    if cells.affine:
        return lowest, 0.0
    pending = np.arange(len(cells))
    for degree in range(lowest + 2, lowest + MOST_EXTRA[dimension] + 1, 4):
        rule = _rules(dimension, [degree])
        if len(rule.points) > most_points:
            break
        errors = abs(grams(basis, pending, rule) - np.eye(basis.size)).max(axis=(1, 2))
        pending = pending[~(errors < ACCURACY)]
        if not cells.comm.allreduce(len(pending)):
            return degree, cells.comm.allreduce(errors.max(initial=0), op=MPI.MAX)
    return lowest, np.inf
