"""Further sums for samples that have importance weights. Like all sums, those of two batches add.

With the weights A and B of the fine and the coarse side, let P = A (fine − shift) and Q = B (coarse − shift).
The sums of their products give the self-normalised means, and the variances of those means.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from .quantity import Quantity
from .scheme import Scheme
from .tally import ZERO_WEIGHTS, Array, Sums

#: The fine values, the coarse ones, and the coarse ones on the fine level. Level 0 has only the first.
SIDES = "fine", "coarse", "lifted"

#: The series whose first row is the sum of the fourth powers of the fine weights.
FOURTH_POWERS = "fourth_powers"


def weighted_sums(
    indices: np.ndarray,
    values: Sequence[Array],
    weights: Sequence[Array],
    quantities: Sequence[Quantity],
    scheme: Scheme,
    known: Mapping[str, Sums] | None = None,
) -> dict[str, Sums]:
    """Return the series of some whole groups. The sequences have an entry for each of the `SIDES`.

    The shifts are those of ``known``, or else the values of the heaviest sample. The rows are the sums of:

    - ``weighted_fine`` and so on: P and P²/A;
    - ``products_fine`` and so on: AP, P² and BP;
    - ``products_mixed``: nothing and PQ, for the lifted Q;
    - ``group_products_fine`` and so on: the same for the means of antithetic pairs;
    - ``replicates_fine`` and so on: P over each replicate.

    In all but the last, ``square`` is the second row with the quantity's inner product for the product.
    """
    sums, shifts, products = {}, [], []
    for side, rows, w, quantity in zip(SIDES, values, weights, quantities):
        shift = known[f"weighted_{side}"].shift if known else rows[w.argmax()] * w.any()
        centred = np.where(w > 0, rows, shift) - shift  # A value of weight zero may be anything.
        product = w * centred
        powers = np.array([product.sum(axis=0), (product * centred).sum(axis=0)])
        sums[f"weighted_{side}"] = Sums(shift, powers, quantity.square(np.sqrt(w) * centred))
        if count := scheme.replicates:
            parts = [product[indices // scheme.group % count == each].sum(axis=0) for each in range(count)]
            sums[f"replicates_{side}"] = Sums(shift, np.array(parts), 0.0)
        shifts.append(shift)
        products.append(product)
    for size in sorted({1, scheme.group}):
        p, a = ([group_means(rows, size) for rows in each] for each in (products, weights))
        for side, shift, rows, quantity in zip(SIDES, shifts, p, quantities):
            powers = np.array([(factor * rows).sum(axis=0) for factor in (a[0], rows, a[-1])])
            sums[f"{prefix(size)}products_{side}"] = Sums(shift, powers, quantity.square(rows))
        if len(p) > 1:
            # The two levels' weights may differ by many orders of magnitude.
            first, second = (float(w.max()) or 1.0 for w in (a[0], a[-1]))
            square = first * second * inner_product(p[0] / first, p[-1] / second, quantities[0])
            powers = np.array([np.zeros_like(shifts[0]), (p[0] * p[-1]).sum(axis=0)])
            sums[f"{prefix(size)}products_mixed"] = Sums(shifts[0], powers, square)
    return sums


def sums_of_weights(indices: np.ndarray, weights: Sequence[Array], scheme: Scheme) -> dict[str, Sums]:
    """Return the series of the weights themselves: those of the value 1 about the shift 0, and two more."""
    zero, ones = np.zeros(1), [np.ones_like(w) for w in weights]
    origin = {f"weighted_{side}": Sums(zero, zero, 0.0) for side in SIDES}
    sums = weighted_sums(indices, ones, weights, [Quantity(())] * len(ones), scheme, origin)
    for name, rows in (ZERO_WEIGHTS, weights[0] == 0), (FOURTH_POWERS, weights[0] ** 4):
        sums[name] = Sums(zero, np.array([rows.sum(axis=0), zero]), 0.0)
    return sums


def prefix(size: int) -> str:
    """Return how the names of the series of products begin, for groups of this many samples."""
    return "group_" if size > 1 else ""


def group_means(rows: Array, size: int) -> Array:
    """Return the mean of each ``size`` consecutive rows."""
    return rows.reshape(len(rows) // size, size, rows.shape[1]).mean(axis=1)


def inner_product(first: Array, second: Array, quantity: Quantity) -> float:
    """Return the sum of the inner products of corresponding rows, which should be of similar size."""
    return (quantity.square(first + second) - quantity.square(first - second)) / 4
