"""How a level of a model differs from the one below: in its cells, its degree and the values it computes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend.cells import owned_size
from ...random.inputs import RandomInput
from ..records.change import SAME_SIZE, SHORT_STEP, Change
from .contents import Item
from .source import Rows


class Size(NamedTuple):
    """The largest block of a space."""

    cells: int
    dofs_per_cell: int
    dimension: int


class Outline(NamedTuple):
    """A level, as one sample shows it on all its ranks together."""

    sizes: dict[Any, Size]  #: The size of each noise and Function, by its place in the level.
    cells: list[int]  #: For each noise, a hash of the positions of its cells.
    state: dict[str, float]  #: The sum of squares of the values that the sample changed, by their place.
    values: list[float]  #: The sum of squares of each quantity.
    steps: list[int]  #: For each noise, its number of steps in time, or 1.


def squares(found: Sequence[Item]) -> dict[int, float]:
    """Return this rank's sum of the squared values of each Function, by ``id``."""
    return {
        id(item.value): sum(float(np.square(dat.data_ro).sum()) for dat in item.value.dat)
        for item in found
        if not isinstance(item.value, RandomInput)
    }


def outline(
    noises: Mapping[Any, Any], found: Sequence[Item], before: dict[int, float], rows: Rows, comm: Any
) -> Outline:
    """Describe a level that has just returned ``rows``. ``before`` is its :func:`squares` from before."""
    local: dict[Any, Size] = {}
    for place, each in [*enumerate(noises.values()), *((item.path, item.value) for item in found)]:
        own = each.resolution()[:3] if isinstance(each, RandomInput) else owned_size(each.function_space())
        local[place] = max(Size(*own), local.get(place, Size(0, 0, 0)))
    after = squares(found)
    paths = {id(item.value): item.path for item in found}
    changed = [(paths[key], square if square != before.get(key) else 0) for key, square in after.items()]
    hashes = [noise.resolution().fingerprint for noise in noises.values()]

    sizes: dict[Any, Size] = {}
    state: dict[str, float] = {}
    ranks = comm.allgather((local, changed, hashes))
    for of_rank, values, _ in ranks:
        for place, size in of_rank.items():
            counts, *rest = zip(size, sizes.get(place, Size(0, 0, 0)))
            sizes[place] = Size(sum(counts), *map(max, rest))
        for path, square in values:
            state[path] = state.get(path, 0) + square
    cells = [sum(column) % 2**64 for column in zip(*(each for *_, each in ranks))]
    sums = comm.allreduce(np.array([np.square(row).sum() for row in rows.values()]))
    steps = [1 if noise.times is None else len(noise.times) - 1 for noise in noises.values()]
    return Outline(sizes, cells, state, sums.tolist(), steps)


def change(fine: Outline, coarse: Outline) -> Change:
    """Compare what two levels hold in the same places. The part that is refined most counts."""
    halvings = []
    for place in fine.sizes.keys() & coarse.sizes.keys():
        new, old = fine.sizes[place], coarse.sizes[place]
        if new.cells and old.cells and new.dimension:
            by_cells = math.log2(new.cells / old.cells) / new.dimension
            halvings.append(max(by_cells, 1.0) if new.dofs_per_cell > old.dofs_per_cell else by_cells)
    most, least = max(halvings, default=0), min(halvings, default=0)
    in_space = most if most >= SAME_SIZE else least
    ratios = [math.log2(new / old) for new, old in zip(fine.steps, coarse.steps, strict=True)]
    in_time = max(ratios) if max(ratios) >= SAME_SIZE else min(ratios)
    if SAME_SIZE <= in_time < SHORT_STEP and in_space > -SAME_SIZE:  # The slower refinement limits the error.
        in_space = min(in_space, in_time) if in_space >= SAME_SIZE else in_time
    return Change(in_space, fine.cells == coarse.cells, max(differences(fine, coarse)), in_time)


def differences(first: Outline, second: Outline) -> tuple[float, float]:
    """Return the largest relative difference between two samples' quantities, and between their Functions."""
    # A Function far smaller than the others may hold mere rounding, such as a last Newton step.
    floor = 1e-3 * math.sqrt(max(first.state.values(), default=0))
    in_state = [
        _difference(first.state[path], second.state[path], floor)
        for path in first.state.keys() & second.state.keys()
        if first.state[path] and second.state[path]
    ]
    return max(_difference(*pair, 0) for pair in zip(first.values, second.values)), max(in_state, default=0)


def _difference(first: float, second: float, floor: float) -> float:
    """Return the relative difference of two norms, given their squares."""
    return abs(first**0.5 - second**0.5) / (max(first, second) ** 0.5 + floor) if first != second else 0.0
