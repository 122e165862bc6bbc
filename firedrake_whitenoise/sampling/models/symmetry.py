"""Whether antithetic pairs pay. If opposite noises give nearly the same value, a pair is one sample."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..records.quantity import Quantity
from ..records.tally import Array, Name
from .source import Rows

#: A quantity is taken to be even after this many pairs.
PAIRS = 16

#: It is even if its odd part has no more than this share of the variance of its even part.
SHARE = 0.1


def is_even(value: Callable[[int], Rows], quantities: Callable[[], dict[Name, Quantity]]) -> bool:
    """Try the first realisations, whose rows ``value`` gives. Either answer leaves the estimate unbiased.

    An event that is not seen in them counts as even, since pairs do nothing for rare events.
    Of several quantities, all must be even.
    """
    evens: dict[Name, list[Array]] = defaultdict(list)
    odd: dict[Name, float] = defaultdict(float)
    for pair in range(PAIRS):
        first, second = value(2 * pair), value(2 * pair + 1)
        for name in first:
            quantity = quantities()[name]
            evens[name].append(first[name] + second[name])
            odd[name] += quantity.square(first[name] - second[name])
            even = quantity.square(np.concatenate(evens[name]) - np.mean(evens[name], axis=0))
            # The fewer pairs have been tried, the larger the odd part must be to decide.
            if pair and odd[name] > SHARE * even * (PAIRS / (pair + 1)) ** 3:
                return False
    return True
