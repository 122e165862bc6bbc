"""How a level of a model differs from the one below: in its cells, its degree and the values it computes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend.cells import owned_sizes
from ..noise import WhiteNoise
from .bias import NEGLIGIBLE, SAME_SIZE, Change
from .contents import Item


class Size(NamedTuple):
    """The largest block of a space."""

    cells: int
    dofs_per_cell: int
    dimension: int


class Outline(NamedTuple):
    """A level, as one sample shows it on all its ranks together."""

    sizes: dict[Any, Size]  #: Of each noise and Function, by its place in the level.
    cells: list[int]  #: For each noise, a hash of the positions of its cells.
    state: dict[str, float]  #: The sum of squares of the values that the sample changed, by their place.


def squares(found: Sequence[Item]) -> dict[int, float]:
    """Return this rank's sum of the squared values of each Function, by ``id``."""
    return {
        id(item.value): sum(float(np.square(part.dat.data_ro).sum()) for part in item.value.subfunctions)
        for item in found
        if not isinstance(item.value, WhiteNoise)
    }


def outline(noises: Mapping[Any, Any], found: Sequence[Item], before: dict[int, float], comm: Any) -> Outline:
    """Describe a level that has just been called. ``before`` is its :func:`squares` from before the call."""
    local: dict[Any, Size] = {}
    for place, each in [*enumerate(noises.values()), *((item.path, item.value) for item in found)]:
        blocks = [Size(*sizes) for sizes in owned_sizes(each.function_space())]
        local[place] = max([*blocks, local.get(place, Size(0, 0, 0))])
    after = squares(found)
    changed = [
        (item.path, after[key], after[key] != before.get(key))
        for item in found
        if (key := id(item.value)) in after
    ]
    hashes = [noise._cell_hash() for noise in noises.values()]

    sizes: dict[Any, Size] = {}
    state: dict[str, float] = {}
    ranks = comm.allgather((local, changed, hashes))
    for of_rank, values, _ in ranks:
        for place, size in of_rank.items():
            cells, *rest = zip(size, sizes.get(place, Size(0, 0, 0)))
            sizes[place] = Size(sum(cells), *map(max, rest))
        for path, square, differs in values:
            state[path] = state.get(path, 0) + square * differs
    return Outline(sizes, [sum(column) % 2**64 for column in zip(*(each for *_, each in ranks))], state)


def change(fine: Outline, coarse: Outline) -> Change:
    """Compare what two levels hold in the same places. The part that is refined most counts."""
    halvings = []
    for place in fine.sizes.keys() & coarse.sizes.keys():
        new, old = fine.sizes[place], coarse.sizes[place]
        if new.cells and old.cells and new.dimension:
            by_cells = math.log2(new.cells / old.cells) / new.dimension
            halvings.append(max(by_cells, 1.0) if new.dofs_per_cell > old.dofs_per_cell else by_cells)
    floor = 1e-20 * max(fine.state.values(), default=0)  # Below this, a Function may hold mere rounding.
    same_state = all(
        math.isclose(fine.state[path], coarse.state[path], rel_tol=NEGLIGIBLE, abs_tol=floor)
        for path in fine.state.keys() & coarse.state.keys()
        if fine.state[path] and coarse.state[path]
    )
    most = max(halvings)
    return Change(most if most >= SAME_SIZE else min(halvings), fine.cells == coarse.cells, same_state)
