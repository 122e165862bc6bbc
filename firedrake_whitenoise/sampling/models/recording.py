"""What the user's code does with noises and fields while a level is built or called."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from itertools import count
from typing import Self, TypeVar
from weakref import WeakValueDictionary

from mpi4py import MPI

from ...random import activity, seeds
from ...random.faults import FieldWarning, UnmetDataWarning
from ...random.inputs import Driven, RandomInput

T = TypeVar("T")

#: Under these warning filters a field keeps its faults, and the estimator reports those that matter.
_FILTERS = [("ignore", None, category, None, 0) for category in (FieldWarning, UnmetDataWarning)]


class Recording:
    """Runs the code of one level, and keeps what it did. Noises and fields are kept weakly, by ``id``."""

    def __init__(self, earlier: Self | None = None) -> None:
        self.updated: WeakValueDictionary[int, Driven] = WeakValueDictionary()
        self.drawn: WeakValueDictionary[int, RandomInput] = WeakValueDictionary()
        #: Whether any noise was drawn, even one that has since been deleted.
        self.drew = False
        #: Some of the steps that a noise with times went to, or at which a field was updated.
        self.steps: defaultdict[int, set[int]] = defaultdict(set)
        #: By a field's number of dofs, its latest fault that a finer level corrects, or "".
        self.mesh_faults: dict[int, str] = dict(earlier.mesh_faults) if earlier else {}
        #: The first fault that matters on any level.
        self.fault: str = earlier.fault if earlier else ""
        self._samples = 0

    def build(self, function: Callable[[], T]) -> T:
        """Call code that builds a level.

        Other ranks may be building something else, so unseeded constants cannot agree on fresh entropy.
        They are numbered instead, in the same order on all ranks and levels.
        """
        numbers = count()
        with seeds.defaulting_to(lambda: [next(numbers), 2**32 - 1]):
            return self._run(function)

    def sample(self, function: Callable[[], T], samples: int = 1) -> T:
        """Call code that computes this many samples."""
        self._samples += samples
        if MPI.COMM_WORLD.size == 1:
            return self._run(function)
        with seeds.defaulting_to(_no_seed):
            return self._run(function)

    def _run(self, function: Callable[[], T]) -> T:
        # The list is edited directly, since `catch_warnings` would make every other warning repeat.
        start, filters = activity.now(), warnings.filters
        filters[:0] = _FILTERS  # type: ignore[index]
        try:
            return function()
        finally:
            for each in _FILTERS:
                if each in filters:
                    filters.remove(each)  # type: ignore[attr-defined]
            if activity.now() > start:
                for usage in activity.since(start):
                    self._read(usage, start)

    def _read(self, usage: activity.Usage, start: int) -> None:
        owner = usage.owner()
        if usage.drawn > start:
            self.drew = True
            if isinstance(owner, RandomInput):
                self.drawn[id(owner)] = owner
        if usage.updated > start and (faults := usage.faults) is not None:
            if faults.of_mesh or faults.size not in self.mesh_faults:
                self.mesh_faults[faults.size] = faults.of_mesh
            self.fault = self.fault or faults.of_any_mesh
            if owner is not None and not isinstance(owner, RandomInput):
                if id(owner) not in self.updated:
                    self.updated[id(owner)] = owner
                self.fault = self.fault or owner.fault_over_samples(self._samples)
        if usage.steps and owner is not None and len(steps := self.steps[id(owner)]) < 2:
            steps.update(step for step, time in usage.steps if time > start)


def _no_seed() -> seeds.Seed:
    raise ValueError(
        "A RandomConstant that is made during a sample needs seed= or comm=, to be equal on all "
        "ranks. Better, make it once and list it in the level's `noise`."
    )
