"""Whether antithetic pairs pay. If opposite noises give nearly the same value, a pair is one sample."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..statistics.quantity import Quantity
from ..statistics.tally import Array

#: A quantity is taken to be even after this many pairs.
PAIRS = 16

#: It is even if its odd part has no more than this share of the variance of its even part.
SHARE = 0.1


def is_even(value: Callable[[int], Array], quantity: Callable[[], Quantity]) -> bool:
    """Try the first realisations, whose rows ``value`` gives. Either answer leaves the estimate unbiased.

    An event that is not seen in them counts as even, since pairs do nothing for rare events.
    """
    evens, odd = [], 0.0
    for pair in range(PAIRS):
        first, second = value(2 * pair), value(2 * pair + 1)
        evens.append(first + second)
        odd += quantity().square(first - second)
        even = quantity().square(np.concatenate(evens) - np.mean(evens, axis=0))
        if pair and odd > SHARE * even * (PAIRS / (pair + 1)) ** 3:  # Few pairs must differ clearly.
            return False
    return True
