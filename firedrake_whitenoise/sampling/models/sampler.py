"""The adapter for a user's sampler: any function that simulates both levels of a pair."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np
from mpi4py import MPI

from ..errors import ContractError
from ..parallel.ranks import JobRanks
from ..records.quantity import real_array
from .audit import field_faults
from .parameters import Parameters, parameters
from .recording import Recording
from .source import Block, Outputs, Rows, Source, name_of, suffix_for

#: The user's function from a level and some indices to the pair (fine, coarse).
Sampler = Callable[[int, np.ndarray], Sequence[object] | np.ndarray]


class SamplerSource(Source):
    """Samples from ``sampler(level, indices) -> (fine, coarse)``."""

    # This is so long that a quick sampler gets batches of the largest size, whatever the timings.
    batch_seconds = 5.0
    is_sampler = True

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(Outputs())
        self._sampler = sampler
        self._recordings: dict[int, Recording] = defaultdict(Recording)

    def renewed(self, *, keep_levels: bool) -> Self:
        new = type(self)(self._sampler)
        new.seed = self.seed
        return new

    def parameters(self) -> Parameters:
        return parameters(None, [self._sampler])

    def build(self, level: int, ranks: JobRanks) -> str:
        return "a sampler"

    def evaluate(self, level: int, start: int, stop: int, ranks: JobRanks) -> Iterator[Block]:
        try:
            block = ranks.call(self._block, level, start, stop)
        except ContractError:
            raise
        except Exception as error:
            if stop - start > 1:
                yield from self._bisect(level, start, stop, ranks)
                raise RuntimeError(
                    f"{error!r} for the batch of indices {start} to {stop - 1}, but for no part of it"
                ) from error
            raise
        finite = np.all([np.isfinite(rows).all(axis=1) for side in block for rows in side.values()], axis=0)
        good = ranks.comm.allreduce(len(finite) if finite.all() else int(finite.argmin()), op=MPI.MIN)
        if good:
            yield tuple({name: rows[:good] for name, rows in side.items()} for side in block)
        if good < len(finite):
            bad = (name for side in block for name, rows in side.items() if not np.isfinite(rows[good]).all())
            raise FloatingPointError(f"the sampler returned NaN or infinity{suffix_for(next(bad, None))}")

    def _bisect(self, level: int, start: int, stop: int, ranks: JobRanks) -> Iterator[Block]:
        """Yield the samples before the first that fails, and raise; do neither if both halves work."""
        middle = (start + stop) // 2
        blocks: list[Block] = []
        try:
            for half in (start, middle), (middle, stop):
                for block in self.evaluate(level, *half, ranks):
                    blocks.append(block)
        except Exception:
            yield from blocks
            raise

    def _block(self, level: int, start: int, stop: int) -> Block:
        origin = f"sampler({level}, indices)"
        indices = np.arange(start, stop)
        pair = self._recordings[level].sample(partial(self._sampler, level, indices), len(indices))
        if not (isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) > 1) or len(pair) != 2:
            raise ContractError(
                f"{origin} returned {pair!r:.200}. Return a pair (fine, coarse); "
                "on level 0, coarse may be None."
            )
        return tuple(self._rows(level, side, stop - start, origin) for side in pair[: 2 if level else 1])

    def _rows(self, level: int, side: object, count: int, origin: str) -> Rows:
        rows = {}
        for name, values in self.outputs.by_name(level, side).items():
            array = real_array(values, where := origin if name is None else f"For {name!r}, {origin}")
            if array.shape[:1] != (count,):
                raise ContractError(
                    f"{where} returned an array of shape {array.shape} for {count} indices. "
                    "Return one row for each index."
                )
            self.outputs.expect_shape(level, name, array.shape[1:])
            rows[name] = array.reshape(count, -1)
        return rows

    def warnings(self, count: int) -> list[str]:
        # A call updates two levels' fields. The coarse ones are smaller, and the level below has them too.
        pair, below = (self._recordings[count - k].mesh_faults for k in (1, 2))
        fine = (text for size, text in pair.items() if size == max(pair) or size not in below)
        return field_faults([self._recordings[level] for level in range(count)], fine)

    def replay(self, level: int, index: int, ranks: JobRanks) -> tuple[object, object]:
        block = ranks.call(self._block, level, index, index + 1)
        quantities = self.quantities[level]
        values = ({name: quantities[name].mean_value(side[name][0]) for name in side} for side in block)
        fine, *coarse = map(self.outputs.as_given, values)
        return fine, coarse[0] if coarse else None

    def constructor(self, level: int) -> str:
        return f"MLMC.from_sampler({name_of(self._sampler, 'sampler')}, max_level={level})"
