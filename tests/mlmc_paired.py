"""Quick models with known answers, for antithetic and Sobol' sampling."""

import functools

import numpy as np
from firedrake import COMM_SELF, FunctionSpace, UnitIntervalMesh
from scipy.special import ndtr

from firedrake_whitenoise import WhiteNoise

#: Functions of a standard normal x and its parts, with their means.
QUANTITIES = {
    "smooth": (lambda x, parts: np.exp(x / 2), np.exp(1 / 8)),
    "even": (lambda x, parts: parts @ parts, 1.0),
    "nearly even": (lambda x, parts: parts @ parts + x / 20, 1.0),
    "indicator": (lambda x, parts: float(x > 0.8), ndtr(-0.8)),
    "indicator that pairs nearly cancel": (lambda x, parts: float(x > 0.02), ndtr(-0.02)),
    "linear": (lambda x, parts: 3 + x, 3.0),
}


@functools.cache
def space(level):
    return FunctionSpace(UnitIntervalMesh(4 * 2**level, comm=COMM_SELF), "DG", 0)


class Known:
    """A quantity of a weighted integral of the noise, whose weight each level approximates."""

    calls = 0

    def __init__(self, level, name="smooth", error=lambda level: 0.0):
        V, self.quantity, self.error = space(level), QUANTITIES[name][0], error(level)
        self.noise = WhiteNoise(V)
        centres = V.mesh().coordinates.dat.data_ro[V.mesh().coordinates.cell_node_map().values].mean(axis=1)
        self.weights = np.empty(V.dim())
        self.weights[V.cell_node_map().values[:, 0]] = 2 * np.sqrt(centres**3)  # Its square integrates to 1.
        self.values = self.noise.dat.data_ro

    def __call__(self):
        Known.calls += 1
        parts = self.weights * self.values
        return self.quantity(parts.sum(), parts) + self.error


def known(name="smooth", **options):
    """A model whose levels serve any number of estimators."""
    return functools.cache(functools.partial(Known, name=name, **options))
