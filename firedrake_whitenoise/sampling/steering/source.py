"""Weighted samples of a model, whose levels each steer their own noise by their own plan."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np

from ...random import seeds
from ..models.levels import Levels
from ..models.model import COMPONENTS, OTHER_STREAMS, SAMPLES_PER_CLEANUP, ModelSource
from ..models.source import Block, Steering
from ..parallel.ranks import JobRanks
from ..records.tally import Array
from .plan import LevelPlan, in_group

P = TypeVar("P", bound=LevelPlan)

#: Gives a context with a function that shows a line of progress.
Display = Callable[[], AbstractContextManager[Callable[[str], None]]]

#: The bounds on the logarithm of a weight that is not zero. No square of one overflows.
EXPONENTS = -600.0, 150.0

#: Each sample has this many uniform numbers beside its noise. They are drawn for a block of samples at once.
UNIFORMS, BLOCK = 5, 1024


class SteeredSource(ModelSource, Generic[P]):
    """The levels telescope whatever their plans are. The first member of an ensemble finds those."""

    PLAN: type[P]
    GOAL: str  #: What the search is for, in a message.

    def __init__(self, levels: Levels, sampling: str, max_level: int, display: Display) -> None:
        super().__init__(levels, sampling)
        self.plans: list[P] = []
        self._max_level, self._display = max_level, display
        self._blocks: dict[int, tuple[int, Array]] = {}
        self._show: Callable[[str], None] | None = None
        self._activity = ""

    @abstractmethod
    def _search(self, level: int, ranks: JobRanks) -> P:
        """Return the plan of a level, given those below. Collective on the member."""

    def rebuilt(self) -> Self:
        new = super().rebuilt()
        new.plans = list(self.plans)
        return new

    def prepare(self, level: int, ranks: JobRanks) -> None:
        while (number := len(self.plans)) <= level:
            found: list[P] = []
            ranks = ranks.on(number)
            ranks.failure_message = partial("The search for {} failed on level {}.".format, self.GOAL, number)
            if self.levels.by_level:  # A model that ignores its communicator would hang on one member alone.
                with ranks.together():
                    self._built(number, ranks)
            with ranks.together():
                if ranks.ensemble_comm.rank == 0:
                    with self._showing_progress(ranks):
                        found = [self._search(number, ranks)]
            self.plans += ranks.broadcast(found)

    @contextmanager
    def _showing_progress(self, ranks: JobRanks) -> Iterator[None]:
        if ranks.global_comm.rank:
            yield
            return
        with self._display() as self._show:
            try:
                yield
            finally:
                self._show = None

    def _announce(self, activity: str) -> None:
        self._activity = activity

    def _after_call(self, level: int, ranks: JobRanks, calls: int) -> None:
        if self._show:
            self._show(f"level {level}, {self._activity}, {calls:,} calls")
        if calls % SAMPLES_PER_CLEANUP == 0:
            self.free_garbage(ranks)

    def _uniforms(self, level: int, which: int) -> Array:
        """Return the uniform numbers of a sample. Both levels and both noises of a pair have the same."""
        block, place = divmod(which if self.scheme.sampling == "random" else which // 2, BLOCK)
        if self._blocks.get(level, (None,))[0] != block:
            rng = np.random.default_rng(seeds.child(self.seed, level, OTHER_STREAMS, COMPONENTS, block))
            self._blocks[level] = block, rng.random((UNIFORMS, BLOCK))
        return self._blocks[level][1][:, place]

    def _first_pair(self, level: int, ranks: JobRanks) -> Block:
        super()._first_pair(level, ranks)  # Only to compare the levels.
        return self._pair(level, 0, ranks)

    def steering(self) -> Steering:
        plans = enumerate(self.plans)
        return {f"levels/{k}/{path}": array for k, plan in plans for path, array in plan.arrays().items()}

    def restore_steering(self, stored: Steering) -> str:
        self.plans = []
        while own := in_group(stored, f"levels/{len(self.plans)}"):
            self.plans.append(self.PLAN.from_arrays(own))
        return ""
