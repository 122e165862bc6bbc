"""Conjugate gradients for operators on arrays.

SciPy's takes no inner product, which ranks must share so that they stop together.
"""

from collections.abc import Callable

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]
InnerProduct = Callable[[np.ndarray, np.ndarray], float]


def conjugate_gradients(
    apply: Map, precondition: Map, rhs: np.ndarray, dot: InnerProduct, rtol: float, most: int
) -> np.ndarray | None:
    """Return the solution, to ``rtol`` in the preconditioner's norm; or None if that is not reached."""
    solution, residual, direction = np.zeros_like(rhs), rhs, precondition(rhs)
    first = size = dot(residual, direction)
    for _ in range(most):
        if abs(size) <= rtol**2 * first:
            return solution
        image = apply(direction)
        if not (size > 0 and (energy := dot(direction, image)) > 0):
            break
        solution, residual = solution + size / energy * direction, residual - size / energy * image
        search, before = precondition(residual), size
        size = dot(residual, search)
        direction = search + size / before * direction
    return None
