"""Where samples come from: the interface, and the adapter for a plain sampler."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from ...collective import free_garbage
from ..errors import ContractError
from ..parallel.team import Team
from ..statistics.bias import Change
from ..statistics.quantity import Quantity, real_array
from ..statistics.tally import Array

#: The values of consecutive samples, one a row: the fine ones and, above level 0, the coarse ones.
Block = tuple[Array, ...]


class Source(ABC):
    """Coupled samples of a quantity, by level and index."""

    #: How long one call of :meth:`evaluate` should take at most.
    batch_seconds: float

    #: Whether the user's code makes both values of a pair, for a whole batch of indices in one call.
    is_sampler = False

    #: What to tell the user if a level's samples are all equal; nothing, if that need not be a mistake.
    if_constant = ""

    def __init__(self) -> None:
        self.seed: Any = None
        #: Filled in by the first evaluation of each level.
        self.quantities: dict[int, Quantity] = {}

    @abstractmethod
    def default_comm(self) -> Any:
        """Return the ranks that share each sample, for a job that has not named them."""

    @abstractmethod
    def set_seed(self, seed: Any, team: Team) -> None:
        """Adopt ``seed``, on all ranks of the job."""

    @abstractmethod
    def build(self, level: int, team: Team) -> str:
        """Prepare ``level`` if need be, and describe it in words that do not depend on the ranks."""

    @abstractmethod
    def evaluate(self, level: int, start: int, stop: int, team: Team) -> Iterator[Block]:
        """Yield the samples in order. At the first that fails, raise on all ranks of the member."""

    @abstractmethod
    def replay(self, level: int, index: int, team: Team) -> tuple[Any, Any]:
        """Return one sample's fine and coarse values, unchecked."""

    @abstractmethod
    def constructor(self, level: int) -> str:
        """Return the code that makes an estimator with the same samples on ``level``."""

    def change(self, level: int) -> Change | None:
        """Return how sample 0 showed ``level`` to differ from the one below; None if that cannot be seen."""
        return None

    def doubts(self, count: int) -> list[str]:
        """Return what the first ``count`` levels do that biases the estimate. This is not collective."""
        return []

    def tidy(self, team: Team) -> None:
        """Free what the samples so far have left behind. Collective on the member."""
        free_garbage(team.origin)

    def _expect_shape(self, level: int, shape: tuple[int, ...]) -> None:
        """Note that a number or an array of this shape was seen on ``level``."""
        known = next(iter(self.quantities.values()), None) or Quantity(shape)
        if known.distributed or known.shape != shape:
            raise ContractError(
                f"The quantity has shape {shape} on level {level}, but was "
                f"{'a Function' if known.distributed else f'of shape {known.shape}'} before. "
                "Return the same shape for every sample and level, or a Function for every one."
            )
        self.quantities[level] = known


class SamplerSource(Source):
    """Samples from ``sampler(level, indices) -> (fine, coarse)``."""

    # So long that the batches of a quick sampler do not depend on timings.
    batch_seconds = 5.0
    is_sampler = True

    def __init__(self, sampler: Callable[[int, Any], Any]) -> None:
        super().__init__()
        self._sampler = sampler

    def default_comm(self) -> Any:
        return MPI.COMM_WORLD

    def set_seed(self, seed: Any, team: Team) -> None:
        self.seed = seed

    def build(self, level: int, team: Team) -> str:
        return "a sampler"

    def evaluate(self, level: int, start: int, stop: int, team: Team) -> Iterator[Block]:
        try:
            block = team.call(self._block, level, start, stop)
        except ContractError:
            raise
        except Exception as error:
            if stop - start > 1:
                yield from self._bisect(level, start, stop, team)
                raise RuntimeError(
                    f"{error!r} for the batch of indices {start} to {stop - 1}, but for no part of it"
                ) from error
            raise
        finite = np.logical_and.reduce([np.isfinite(rows).all(axis=1) for rows in block])
        good = team.space.allreduce(len(finite) if finite.all() else int(finite.argmin()), op=MPI.MIN)
        if good:
            yield tuple(rows[:good] for rows in block)
        if good < len(finite):
            raise FloatingPointError("the sampler returned NaN or infinity")

    def _bisect(self, level: int, start: int, stop: int, team: Team) -> Iterator[Block]:
        """Yield the samples before the first that fails, and raise; do neither if both halves work."""
        middle = (start + stop) // 2
        blocks: list[Block] = []
        try:
            for half in (start, middle), (middle, stop):
                for block in self.evaluate(level, *half, team):
                    blocks.append(block)
        except Exception:
            yield from blocks
            raise

    def _block(self, level: int, start: int, stop: int) -> Block:
        origin = f"sampler({level}, indices)"
        pair = self._sampler(level, np.arange(start, stop))
        if not (isinstance(pair, tuple | list) or np.ndim(pair) > 1) or len(pair) != 2:
            raise ContractError(
                f"{origin} returned {pair!r:.200}. Return a pair (fine, coarse); "
                "on level 0, coarse may be None."
            )
        arrays = [real_array(values, origin) for values in pair[: 2 if level else 1]]
        for array in arrays:
            if array.shape[:1] != (stop - start,):
                raise ContractError(
                    f"{origin} returned an array of shape {array.shape} for {stop - start} indices. "
                    "Return one row for each index."
                )
            self._expect_shape(level, array.shape[1:])
        return tuple(array.reshape(stop - start, -1) for array in arrays)

    def replay(self, level: int, index: int, team: Team) -> tuple[Any, Any]:
        block = team.call(self._block, level, index, index + 1)
        fine, *coarse = (self.quantities[level].mean_value(rows[0]) for rows in block)
        return fine, coarse[0] if coarse else None

    def constructor(self, level: int) -> str:
        return f"MLMC.from_sampler({name_of(self._sampler, 'sampler')}, max_level={level})"


def name_of(function: Any, default: str) -> str:
    """Return the name by which the user's script probably knows ``function``."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else default
