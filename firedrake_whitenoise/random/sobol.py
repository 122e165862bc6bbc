"""Scrambled Sobol' points as standard normals, by number and in any order.

The direction numbers are SciPy's. Its generator is not used, since it can reach a point only by way of all
earlier ones, and since two of its sequences in one model would never decorrelate.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri

from .._backend.compilation import c_arguments, load_library
from .seeds import Seed, child

#: A sequence has this many points, and this many coordinates.
POINTS, COORDINATES = 2**32, 21201

#: Sets the scrambling's seeds apart from those that anyone spawns.
_TAG = 2**32 - 1


class Points(NamedTuple):
    """Every ``stride``-th coordinate, from ``first``, of some sequences that are scrambled independently.

    The sequences take turns: number i is point ``i // replicates`` of sequence ``i % replicates``.
    """

    seed: Seed
    replicates: int = 1
    first: int = 0
    stride: int = 1

    def part(self, number: int, parts: int) -> Self:
        """Deal the coordinates out, so that each part gets some of the early ones, which are the best."""
        return self._replace(first=self.first + number * self.stride, stride=self.stride * parts)

    def deal(self, wanted: Sequence[int | None]) -> list[Self]:
        """Return each input's coordinates. Those with a count get the first, and the others the rest."""
        firsts = list(accumulate((count or 0 for count in wanted), initial=self.first))
        rest, parts = self._replace(first=firsts[-1]), wanted.count(None)
        return [
            rest.part(wanted[:k].count(None), parts) if count is None else self._replace(first=firsts[k])
            for k, count in enumerate(wanted)
        ]

    @property
    def width(self) -> int:
        """How many coordinates there are."""
        return len(range(self.first, COORDINATES, self.stride))

    def check_index(self, index: int) -> None:
        """Raise unless there is a point for the antithetic pair of this realisation."""
        if index >= (limit := 2 * POINTS * self.replicates):
            raise ValueError(
                f"index must be below 2**{limit.bit_length() - 1} with sampling='sobol', which "
                f"has no more points, but it is {index}. Use another seed, or sampling='antithetic'."
            )

    def normals(self, count: int, comm: MPI.Comm) -> Callable[[int], np.ndarray]:
        """Return a function from a point's number to its first ``count`` coordinates. Collective."""
        point = load_library(Path(__file__).with_suffix(".c"), comm).point
        stop = self.first + (count - 1) * self.stride + 1
        table = _directions(min(1 << stop.bit_length(), COORDINATES))
        directions = table[self.first : stop : self.stride].T.copy()
        arguments = [
            c_arguments(count, directions, self._words(1, r), self._words(2 * count, r, self.first))
            for r in range(self.replicates)
        ]
        out, held = np.empty(count), -1
        (pointer,) = c_arguments(out)

        def at(number: int) -> np.ndarray:
            nonlocal held
            if number != held:
                index, replicate = divmod(number, self.replicates)
                point(*arguments[replicate], *c_arguments(index), pointer)
                ndtri(out, out=out)
                held = number
            return out

        return at

    def _words(self, count: int, *key: int) -> np.ndarray:
        return np.random.PCG64(child(self.seed, _TAG, *key)).random_raw(count)


@cache
def _directions(count: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import.

    return qmc.Sobol(count, scramble=False, bits=32)._sv.astype(np.uint32)
