"""How a quantity of interest maps to the flat vectors that the statistics work on."""

import math
from typing import Any

import numpy as np

from ..errors import ContractError
from .tally import Array


class Quantity:
    """A number or an array, of which every rank holds all. Its norm is the Euclidean one."""

    #: Whether each rank holds a part only. All methods are then collective on the member's ranks.
    distributed = False

    #: For a distributed quantity above level 0, that of a pair's coarse values. It is the level below's own,
    #: unless that level's samples are taken by another number of ranks.
    coarse: "Quantity | None" = None

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    @property
    def size(self) -> int:
        """The number of entries on all ranks together."""
        return math.prod(self.shape)

    def squares(self, rows: Array) -> Array:
        """Return the squared norm of each row."""
        return np.einsum("ij,ij->i", rows, rows)

    def square(self, rows: Array) -> float:
        """Return the sum of the squared norms of ``rows``."""
        return float(self.squares(rows).sum())

    def distances(self, rows: Array, squares: Array | None = None) -> Array:
        """Return the norm of each row, whose square may be known; for a number, the number with its sign."""
        if not self.shape:
            return rows[:, 0]
        return np.sqrt(np.maximum(self.squares(rows) if squares is None else squares, 0))

    def largest(self, vector: Array) -> float:
        """Return the largest entry of ``vector``."""
        return float(vector.max())

    def total(self, vector: Array) -> float:
        """Return the sum of the entries of ``vector``."""
        return float(vector.sum())

    def lift(self, rows: Array) -> Array:
        """Carry ``rows`` from the level below to this one, by a linear map that increases no norm."""
        return self.lift_coarse(self.as_coarse(rows))

    def lift_coarse(self, rows: Array) -> Array:
        """The same as :meth:`lift`, for rows that are partitioned like a pair's coarse values."""
        return rows

    def match_below(self, below: "Quantity") -> None:
        """Find the entries of `coarse` among those of the level below. Collective on the job."""

    def as_coarse(self, values: Array) -> Array:
        """Partition values of the level below like a pair's coarse ones. Collective on the job."""
        return values

    def in_order_below(self, values: Array) -> Array:
        """Put all ranks' coarse values, side by side, in the order that the ranks of the level below have."""
        return values

    def mean_value(self, vector: Array) -> Any:
        """Turn a vector of means into what the user gave."""
        return vector.reshape(self.shape) if self.shape else float(vector[0])

    def nodal_value(self, vector: Array, name: str = "variance") -> Any:
        """Turn a vector of variances or errors into the same kind of object."""
        return self.mean_value(vector)

    def labels(self) -> Array:
        """Return one column for each entry of this rank, which identifies it on any partition."""
        raise NotImplementedError("Only the entries of a distributed quantity need labels.")


def norm(vector: Array, quantity: Quantity) -> float:
    """Return the norm of one value of ``quantity``."""
    return math.sqrt(max(quantity.square(vector[None]), 0))


def real_array(value: object, origin: str) -> Array:
    """Return a copy of ``value`` as an array of floats. ``origin`` names what returned it."""
    if isinstance(value, float):  # The usual cases, for which the checks would be a few percent of a sample.
        return np.array(value)
    if type(value) is np.ndarray and value.dtype == float and value.size:
        return value.copy()
    try:
        array = np.asarray(value)
    except ValueError:  # Ragged.
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or not array.size or np.ma.is_masked(value):
        raise ContractError(
            f"{origin} returned {value!r:.200}, of type {type(value).__name__}. "
            "Return real numbers or arrays of them; a model may also return a Function. "
            "Several quantities go in one dict."
        )
    return array.astype(float)
