"""Partial fractions for a negative power, with a bound on the relative error."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipj, ellipkm1

MAX_FRACTIONS = 80


@dataclass(frozen=True)
class Power:
    """x^(−k) ≈ x^(−whole) (constant + Σ residues[j] / (x + shifts[j])), with positive shifts."""

    whole: int
    constant: float = 1.0
    residues: tuple[float, ...] = ()
    shifts: tuple[float, ...] = ()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x**-self.whole * (self.constant + (1 / np.add.outer(x, self.shifts)) @ np.array(self.residues))

    @property
    def solves(self) -> int:
        """How many linear solves it takes to apply."""
        return self.whole + len(self.shifts)


@lru_cache
def approximate_power(k: float, top: float, tolerance: float) -> Power:
    """Return the shortest `Power` found whose square is x^(−2k) on [1, top], to the relative tolerance.

    If k < 1 the constant is zero, since applying it would take a solve with the mass matrix.
    """
    allowed = 0.98 * (math.sqrt(1 + tolerance) - 1)  # The error between the points of x is 1% more at most.
    if round(k) and abs(k - round(k)) * math.log(top) <= math.log1p(allowed):
        return Power(round(k))
    whole, s = int(k), k % 1
    x = _zolotarev_points(40 * MAX_FRACTIONS, top)
    for count in range(1, MAX_FRACTIONS + 1):
        shifts = _shifts(s, top, count, constant=whole > 0)
        basis = np.column_stack([np.full_like(x, whole > 0), 1 / (x[:, None] + shifts)]) * x[:, None] ** s
        norms = np.maximum(basis.max(axis=0), 1e-300)
        coefficients = np.linalg.lstsq(basis / norms, np.ones_like(x), rcond=None)[0] / norms
        if np.abs(basis @ coefficients - 1).max() <= allowed:
            return Power(whole, coefficients[0] if whole else 0.0, tuple(coefficients[1:]), tuple(shifts))
    raise ValueError(
        f"tolerance={tolerance:g} cannot be reached on a spectrum that spans a factor of {top:.1e}. "
        "Ask for a larger tolerance, or use a shorter length or larger cells."
    )


def _zolotarev_points(count: int, top: float) -> np.ndarray:
    """Return ascending points of [1, top] at which interpolation of a power is close to optimal."""
    phase = (np.arange(count) + 0.5) / count
    # The points are symmetric in log x, and the elliptic function is accurate in the first half.
    dn = ellipj(np.minimum(phase, 1 - phase) * ellipkm1(1 / top), 1 - 1 / top)[2]
    return np.where(phase < 0.5, dn**-2, top * dn**2)


def _shifts(s: float, top: float, count: int, *, constant: bool) -> np.ndarray:
    """Return minus the poles of the rational function that interpolates x^(−s) at Zolotarev's points.

    This is the barycentric step of the AAA algorithm on points known in advance. AAA's own greedy
    choice controls the absolute error, so it needs more poles and breaks down on a wide spectrum.
    """
    points = _zolotarev_points(2 * count + constant, top)
    support, rest = points[::2], points[1::2]
    if not constant:
        support, rest = np.r_[support, rest[-1]], rest[:-1]
    loewner = support**-s * np.expm1(-s * np.log(rest[:, None] / support)) / (rest[:, None] - support)
    if not constant:
        loewner = np.vstack([loewner, support**-s])  # Vanish at infinity.
    scale = support ** ((1 + s) / 2)
    loewner = loewner * scale
    weights = scale * np.linalg.svd(loewner / np.abs(loewner).max(axis=1, keepdims=True))[2][-1]

    def denominator(log_shift: np.ndarray | float) -> np.ndarray:
        return (weights / np.add.outer(np.exp(log_shift), support)).sum(axis=-1)

    grid = np.arange(-35, math.log(top) + 25, 0.05)
    crossings = np.flatnonzero(np.diff(denominator(grid) > 0))
    return np.exp([brentq(denominator, grid[i], grid[i + 1], xtol=1e-15) for i in crossings])
