"""The exact mean square of the P1 field on an endless uniform grid, by Fourier analysis in NumPy alone.

It tells which orders of convergence can be seen on meshes of a given size.
"""

import functools
import itertools
import math

import numpy as np


@functools.cache
def mean_square(dim, n, length=0.2):
    """E[u²], averaged over space, for k = 1 and unit variance, with n squares or cubes to a unit of length.

    A mode with the mass m and the stiffness s adds η² m² / (m + s / κ²)² to the integral over frequencies.
    """
    nu = 2 - dim / 2
    kappa = math.sqrt(8 * nu) / length
    eta_squared = (4 * math.pi) ** (dim / 2) / math.gamma(nu) / kappa**dim
    # The midpoint rule repeats the field with a period of count / n, and is off by about 2d times the
    # covariance at that distance. In 2D, 1 - E[u²] on fine grids is small enough to need a period of 2.
    count = max(2 * n if dim == 2 else n, 32)
    angles = np.ix_(*[2 * np.pi * (np.arange(count) + 0.5) / count] * dim)
    stiffness = n**2 * sum(2 - 2 * np.cos(angle) for angle in angles)
    # An edge that steps along j of the axes lies in j! (dim - j + 1)! of the simplices.
    mass = 2 / (dim + 2)
    for j in range(1, dim + 1):
        weight = 2 * math.factorial(j) * math.factorial(dim - j + 1) / math.factorial(dim + 2)
        mass = mass + weight * sum(np.cos(sum(axes)) for axes in itertools.combinations(angles, j))
    return float(eta_squared * n**dim * np.mean((mass / (mass + stiffness / kappa**2)) ** 2))


def error_order(dim, h):
    """The order in h of 1 - E[u²], between the spacings 2h and h. Both are rounded to fit G."""
    n = round(1 / (2 * h))
    return math.log2((1 - mean_square(dim, n)) / (1 - mean_square(dim, 2 * n)))
