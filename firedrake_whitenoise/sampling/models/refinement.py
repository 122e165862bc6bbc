"""How a level of a model differs from the one below: in its cells, its degree and the values it computes.

The noises and their fields tell that, if they are refined. Otherwise the level may refine only the mesh of
its solution, or a solver's tolerance, and nothing but a search for its Functions can show it.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._backend.cells import owned_size
from ...random.inputs import Driven, RandomInput
from ..records.change import SAME_SIZE, SHORT_STEP, Change
from .coupling import CoupledInputs
from .failures import summable
from .levels import BuiltLevel
from .reflection import Item
from .source import Block, Rows


class Size(NamedTuple):
    """The largest block of a space."""

    cells: int
    dofs_per_cell: int
    dimension: int


class LevelSummary(NamedTuple):
    """A level, as one sample shows it on all its ranks together."""

    inputs: dict[Hashable, Size]  #: The size of each noise, and of each field that the sample updated.
    others: dict[Hashable, Size]  #: The size of each Function that was found, by its place in the level.
    cells: list[int]  #: For each noise, a hash of the positions of its cells.
    state: dict[str, float]  #: The sum of squares of the values that the sample changed, by their place.
    values: list[float]  #: The sum of squares of each quantity.
    steps: list[int]  #: For each noise, its number of steps in time, or 1.


def compared_pair(
    level: int, inputs: CoupledInputs, sample: Callable[[int, int], Rows], comm: MPI.Comm
) -> tuple[Block, Change]:
    """Return sample 0 of a pair of levels, from ``sample(level, index)``, and how they differ. Collective."""

    def compare(index: int) -> tuple[Block, Change]:
        levels, rows, summaries = inputs.levels, [], []
        for number in inputs.draw(level, index):
            built = levels.on(number, comm.size)
            before = _squares(levels.contents(built))
            rows.append(sample(number, index))
            summaries.append(_summary(built, levels.contents(built), before, rows[-1], comm))
        return tuple(rows), _change(*summaries)

    first, change = compare(0)
    if change.may_be_scatter:
        # A solver that starts from its last solution makes even equal levels differ, until they have
        # had the same few samples. One that fails will do so again when its turn comes.
        with suppress(Exception):
            for index in 1, 2, 3:
                _, change = compare(index)
    return first, change


def _squares(found: Sequence[Item]) -> dict[int, float]:
    """Return this rank's sum of the squared values of each Function, by ``id``."""
    return {
        id(item.value): sum(float(np.square(dat.data_ro).sum()) for dat in item.value.dat)
        for item in found
        if not isinstance(item.value, RandomInput)
    }


def _summary(
    level: BuiltLevel, found: Sequence[Item], before: dict[int, float], rows: Rows, comm: MPI.Comm
) -> LevelSummary:
    """Describe a level that has just returned ``rows``. ``before`` is its :func:`_squares` from before."""
    noises = list(level.noises.values())
    inputs: list[tuple[Hashable, Size]] = []
    for position, (noise, driven) in enumerate(zip(noises, level.driven, strict=True)):
        fields = [field for field in driven.values() if id(field) in level.calls.updated]
        inputs += [((position, k), size) for k, size in enumerate([_size(noise), *map(_size, fields)])]
    others = [(item.path, _size(item.value)) for item in found]

    paths = {id(item.value): item.path for item in found}
    changed = [(paths[key], new if new != before.get(key) else 0) for key, new in _squares(found).items()]
    state: dict[str, float] = {}
    for of_rank in comm.allgather(changed):
        for path, square in of_rank:
            state[path] = state.get(path, 0) + square
    hashes = comm.allgather([noise.resolution().fingerprint for noise in noises])
    cells = [sum(column) % 2**64 for column in zip(*hashes)]
    sums = comm.allreduce(np.array([np.square(row).sum() for row in summable(rows).values()]))
    steps = [1 if noise.times is None else len(noise.times) - 1 for noise in noises]
    return LevelSummary(_summed(inputs, comm), _summed(others, comm), cells, state, sums.tolist(), steps)


def _size(value: RandomInput | Driven) -> Size:
    own = value.resolution()[:3] if isinstance(value, RandomInput) else owned_size(value.function_space())
    return Size(*own)


def _summed(own: Sequence[tuple[Hashable, Size]], comm: MPI.Comm) -> dict[Hashable, Size]:
    """Return the size of the largest object in each place, over all ranks."""
    sizes: dict[Hashable, Size] = {}
    for of_rank in comm.allgather(dict(sorted(own, key=lambda pair: pair[1]))):
        for place, size in of_rank.items():
            counts, *rest = zip(size, sizes.get(place, Size(0, 0, 0)))
            sizes[place] = Size(sum(counts), *map(max, rest))
    return sizes


def _halvings(fine: dict[Hashable, Size], coarse: dict[Hashable, Size]) -> list[float]:
    """Return how often the cell size is halved in each place that both levels have."""
    halvings = []
    for place in fine.keys() & coarse.keys():
        new, old = fine[place], coarse[place]
        if new.cells and old.cells and new.dimension:
            by_cells = math.log2(new.cells / old.cells) / new.dimension
            halvings.append(max(by_cells, 1.0) if new.dofs_per_cell > old.dofs_per_cell else by_cells)
    return halvings


def _change(fine: LevelSummary, coarse: LevelSummary) -> Change:
    """Compare two levels. The part that is refined most counts."""
    halvings = _halvings(fine.inputs, coarse.inputs)
    if max(halvings, default=0) < SHORT_STEP:
        halvings += _halvings(fine.others, coarse.others)
    most, least = max(halvings, default=0), min(halvings, default=0)
    in_space = most if most >= SAME_SIZE else least
    ratios = [math.log2(new / old) for new, old in zip(fine.steps, coarse.steps, strict=True)]
    in_time = max(ratios) if max(ratios) >= SAME_SIZE else min(ratios)
    if SAME_SIZE <= in_time < SHORT_STEP and in_space > -SAME_SIZE:  # The slower refinement limits the error.
        in_space = min(in_space, in_time) if in_space >= SAME_SIZE else in_time
    return Change(in_space, fine.cells == coarse.cells, _largest_difference(fine, coarse), in_time)


def _largest_difference(first: LevelSummary, second: LevelSummary) -> float:
    """Return the largest relative difference between two samples' quantities, or between their Functions."""
    # A Function far smaller than the others may hold mere rounding, such as a last Newton step.
    floor = 1e-3 * math.sqrt(max(first.state.values(), default=0))
    in_state = [
        _difference(first.state[path], second.state[path], floor)
        for path in first.state.keys() & second.state.keys()
        if first.state[path] and second.state[path]
    ]
    return max([_difference(*pair, 0) for pair in zip(first.values, second.values)] + in_state)


def _difference(first: float, second: float, floor: float) -> float:
    """Return the relative difference of two norms, given their squares."""
    return abs(first**0.5 - second**0.5) / (max(first, second) ** 0.5 + floor) if first != second else 0.0
