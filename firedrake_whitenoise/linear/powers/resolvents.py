"""The square of a `Power` as a sum of simple fractions, so that a covariance is a sum of inverses."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .rational import Power

MAX_POLES = 32


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues, and the size of a typical entry of the operator over that of the mass."""

    bottom: float
    top: float
    typical: float

    def rounding(self, shifts: np.ndarray) -> np.ndarray:
        """Return the relative error that rounding leaves in the inverse of each shifted operator."""
        return np.finfo(float).eps * (10 + self.typical / (self.bottom + shifts))


class Fractions(NamedTuple):
    """g(x) ≈ Σ residues / (x + shifts), with an error of at most relative g(x) + Σ slack / (x + shifts)."""

    shifts: np.ndarray
    residues: np.ndarray
    relative: float
    slack: np.ndarray


def central_difference(spectrum: Spectrum) -> Fractions:
    """Return the two fractions that give x⁻² to 1e-5, on any spectrum above the bottom."""
    shifts = np.array([-3e-3, 3e-3]) * spectrum.bottom
    residues = -0.5 / shifts
    return Fractions(shifts, residues, 1e-5, abs(residues) * spectrum.rounding(shifts))


@lru_cache
def fit_square(power: Power, spectrum: Spectrum, dim: int, depth: float, accuracy: float) -> Fractions:
    """Return few fractions for g = power², or the best that rounding allows.

    A relative error alone is out of reach, as g falls too fast. So there is slack, which is meant to add
    no more than ``accuracy`` to a node that has ``depth`` times the variance of an unbounded domain.
    """
    bottom, top, typical = spectrum
    x = bottom + np.r_[0, np.geomspace(1e-3 * bottom, top, 20 * math.ceil(math.log10(1e3 * top / bottom)))]
    g = power(x) ** 2
    # The number of modes between the points, by Weyl's law, as far as a typical cell resolves them.
    modes = np.gradient(np.minimum(x - bottom, 8 * typical) ** (dim / 2))

    def fit(count: int, shape: np.ndarray) -> tuple[float, Fractions]:
        """Fit with poles whose logarithms lie on a parabola, given by its ends and its sag."""
        t, (first, last, sag) = np.linspace(0, 1, count), np.clip(shape, -6, 40)
        shifts = bottom * (np.exp(first + (last - first) * (t - np.tanh(sag) * t * (1 - t))) - 1)
        basis, rounding = 1 / np.add.outer(x, shifts), spectrum.rounding(shifts)
        nearest = np.arange(count) == abs(np.log1p(shifts / bottom)).argmin()
        worth = modes @ basis / (depth * modes @ g)  # Each inverse, as a multiple of the variance.
        envelope = nearest / worth
        weights = 1 / (g + basis @ envelope)
        system = np.vstack([basis * weights[:, None], np.diag(rounding * worth)])
        norms = abs(system).max(axis=0)
        residues = np.linalg.lstsq(system / norms, np.r_[g * weights, np.zeros(count)], rcond=0)[0] / norms
        error = 1.1 * (abs(basis @ residues - g) * weights).max()  # With the peaks between the points.
        slack = error * envelope + abs(residues) * rounding
        return slack @ worth, Fractions(shifts, residues, error, slack)

    shape, fits = np.array([-1.0, 3.0, 0.3]), []
    for count in range(4, MAX_POLES + 1):
        simplex = shape + np.vstack([np.zeros(3), np.diag([0.5, 1.0, 0.2])])
        options = {"initial_simplex": simplex, "maxfev": 40}
        shape = minimize(lambda s, n: fit(n, s)[0], shape, (count,), "Nelder-Mead", options=options).x
        fits.append(fit(count, shape))
        if fits[-1][0] <= accuracy:
            break
    return min(fits, key=lambda each: each[0])[1]
