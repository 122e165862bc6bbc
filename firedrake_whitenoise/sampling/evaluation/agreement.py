"""When two computations of a sample count as the same."""

from __future__ import annotations

import math

import numpy as np

from ..records.quantity import Quantity, norm
from ..records.tally import Array, Sums

#: Two computations of a sample agree if they differ by no more than this fraction of its size and spread.
#: It leaves room for an iterative solver on another number of ranks.
AGREEMENT = 1e-4

#: Beside a large mean, that would hide any change. So they must also agree to OF_SPREAD times the spread,
#: or to OF_SIZE times the size.
OF_SPREAD, OF_SIZE = 0.05, 1e-6

#: A model without history repeats a sample to this fraction, even if a solver of ours changes its method.
EXACT = 1e-8


def allowance(size: float | Array, spread: float | Array) -> Array:
    """Return the difference up to which two computations of a value agree."""
    sharp = np.where(np.greater(spread, 0), np.maximum(OF_SPREAD * spread, OF_SIZE * size), np.inf)
    return np.minimum(AGREEMENT * (size + spread), sharp)


def same_first_sample(stored: Sums, count: int, value: Array, quantity: Quantity) -> bool:
    """Whether ``value`` is the shift of sums over ``count`` samples. Collective on the member."""
    size, gap = norm(stored.shift, quantity), norm(value - stored.shift, quantity)
    if not gap <= allowance(size, math.sqrt(stored.square / count)):
        return False
    return bool((abs(value - stored.shift) <= entry_allowances(stored, count, quantity)).all())


def entry_allowances(stored: Sums, count: int, quantity: Quantity) -> Array:
    """Return the allowance for each entry. Those of an array may be in different units."""
    size, spread = abs(stored.shift), np.sqrt(stored.powers[1] / count)
    if quantity.distributed:
        return np.full_like(size, np.inf)  # The norm has to do.
    return np.maximum(allowance(size, spread), OF_SPREAD * spread) + OF_SIZE * (size + spread).max()
