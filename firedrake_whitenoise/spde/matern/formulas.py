"""Closed formulas: the Matérn covariance, and the parameters of a lognormal field."""

import math
from typing import Any

import numpy as np
import ufl
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy.special import gammaln, kve

from ...arguments import positive_number


def matern_covariance(r: ArrayLike, *, nu: float, length: float, std: float = 1.0) -> Any:
    """Return the Matérn covariance σ² (κr)^ν K_ν(κr) / (2^(ν−1) Γ(ν)), with κ = √(8ν)/λ.

    Parameters
    ----------
    r : float or array
        Distances. The sign is ignored.
    nu : float
        The smoothness ν > 0, of any size.
    length : float
        The correlation length λ, in the units of ``r``. The correlation at r = λ is about 0.14.
    std : float
        The standard deviation σ.

    Returns
    -------
    float or numpy.ndarray
        The covariance, in the shape of ``r``.

    Examples
    --------
    For ν = ½ it is σ² exp(−2r/λ).

    >>> from firedrake_whitenoise import matern_covariance
    >>> matern_covariance([0, 1], nu=0.5, length=1).round(4)
    array([1.    , 0.1353])
    """
    nu, length = positive_number("nu", nu), positive_number("length", length)
    if not 0 <= std < math.inf:
        raise ValueError(f"std must be finite and not negative, not {std}.")
    # The correlation underflows long before the cap, which keeps the Bessel function in its range.
    z = math.sqrt(8 * nu) * np.minimum(np.abs(np.asarray(r, dtype=float)) / length, 1e3 + 1e3 / math.sqrt(nu))
    correlation = _by_bessel(z, nu) if nu < 40 else _by_debye(z, nu)
    return (std**2 * np.minimum(correlation, 1.0))[()]


def _by_bessel(z: np.ndarray, nu: float) -> np.ndarray:
    scaled = kve(nu, z)
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm = nu * np.log(z / 2) + np.log(scaled) - z + math.log(2) - gammaln(nu)
    # K overflows only where the correlation is 1 to rounding.
    return np.where(np.isinf(scaled), 1.0, np.exp(logarithm))


def _by_debye(z: np.ndarray, nu: float) -> np.ndarray:
    """Use the expansion of K_ν(νx) for large ν (DLMF 10.41), divided by its own limit at x = 0."""
    p = Polynomial([0.0, 1.0])
    series = term = Polynomial([1.0])
    for _ in range(8):
        term = -(p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / nu
        series = series + term
    s = np.hypot(1, z / nu)
    excess = (z / nu) ** 2 / (1 + s)  # s − 1, without cancellation
    return np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(s) * series(1 / s) / series(1)


def lognormal_parameters(mean: Any, std: Any) -> tuple[Any, Any]:
    """Return the mean and standard deviation of u, given those of exp(u).

    The variance of u is ln(1 + (std/mean)²), and its mean is ln(mean) less half that variance.

    Parameters
    ----------
    mean, std : float, array or UFL expression
        The mean (positive) and the standard deviation of the lognormal field exp(u).

    Returns
    -------
    mean, std
        Those of the Gaussian field u, to be given to `MaternField`.

    Examples
    --------
    >>> from firedrake_whitenoise import lognormal_parameters
    >>> mean, std = lognormal_parameters(mean=1, std=0.2)
    >>> round(mean, 4), round(std, 4)
    (-0.0196, 0.198)
    """
    symbolic_mean, symbolic_std = isinstance(mean, ufl.classes.Expr), isinstance(std, ufl.classes.Expr)
    if not symbolic_mean and not np.all(np.isfinite(mean) & np.greater(mean, 0)):
        raise ValueError(f"The mean of a lognormal field must be positive and finite, not {mean}.")
    if not symbolic_std and not np.all(np.isfinite(std) & np.greater_equal(std, 0)):
        raise ValueError(f"std must be finite and not negative, not {std}.")
    if symbolic_mean or symbolic_std:
        variance = ufl.ln(1 + (std / mean) ** 2)
        # The sign lets MaternField see, and refuse, a negative std.
        return ufl.ln(mean) - variance / 2, ufl.sign(std) * ufl.sqrt(variance)
    variance = np.log1p(np.divide(std, mean) ** 2)
    result = np.log(mean) - variance / 2, np.sqrt(variance)
    return result if np.ndim(variance) else (float(result[0]), float(result[1]))
