"""Values of any distribution, from standard normals."""

from typing import Any

import numpy as np
from scipy.special import ndtr

#: The least probability of a tail. Beyond it, an unbounded distribution would give infinity.
THINNEST_TAIL = 2.0**-53


class Marginal:
    """Maps a standard normal z to the quantile Φ(z) of a distribution, entry by entry.

    Attributes
    ----------
    takes_rows : bool
        Whether many realisations can be mapped in one call, which in SciPy costs little more than one.
    """

    def __init__(self, distribution: Any, shape: tuple[int, ...]) -> None:
        self._distribution, self._shape = distribution, shape
        self.takes_rows = distribution is None or type(distribution).__module__.startswith("scipy.")
        self._lower: Any = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        if distribution is not None and not callable(self._lower):
            raise TypeError(
                f"distribution={distribution!r:.200} has no ppf. Give one such as scipy.stats.lognorm(0.3). "
                "For correlated entries, write an expression such as dot(A, RandomConstant(shape=(n,)))."
            )
        try:
            self(np.zeros(shape))
        except TypeError as error:
            raise TypeError(
                f"The ppf of distribution={distribution!r:.200} cannot be called with a probability alone "
                f"({error}). Give the distribution its parameters, as in scipy.stats.lognorm(0.3)."
            ) from error

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the values for normals of the constant's shape, or raise if there are none."""
        values = self.unchecked(z)
        if values.shape != self._shape:
            raise ValueError(
                f"distribution gives values of shape {values.shape}, but shape={self._shape}. "
                "Give shape= that of its parameters."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"distribution gives {values} at the quantile {ndtr(z)}. Check its parameters.")
        return values

    def unchecked(self, z: np.ndarray) -> np.ndarray:
        """Return whatever the distribution gives."""
        if self._distribution is None:
            return z
        return np.asarray(self._lower(np.clip(ndtr(z), np.finfo(float).tiny, 1 - THINNEST_TAIL)), float)
