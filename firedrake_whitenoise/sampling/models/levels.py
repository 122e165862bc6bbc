"""Building the levels of a model, and calling them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakValueDictionary

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ...noise.coupled import CoupledWhiteNoise
from ...random.inputs import Driven, RandomInput
from ..errors import ContractError
from ..parallel.by_level import RanksByLevel
from ..parallel.ranks import JobRanks
from .failures import OnFailure, check_for_nan, filled, needs_template
from .recording import Recording
from .reflection import Item, contents

#: The user's function from a level's number to an object that has a ``noise`` and can be called.
#: With ``ranks=``, it is also given a communicator.
Model = Callable[..., Callable[[], object]]

#: A level's number, and how many ranks it is built on.
LevelKey = tuple[int, int]

#: The fields that the levels of any estimator have made, by ``id``.
_made_by_levels: WeakValueDictionary[int, Driven] = WeakValueDictionary()


@dataclass
class BuiltLevel:
    """One level of a model."""

    number: int
    compute: Callable[[], object]  #: The user's object.
    noises: dict[Hashable, RandomInput]  #: By name or position.
    building: Recording  #: What the model did to build it.
    calls: Recording  #: What its calls have done since.
    #: For each noise, the fields that it drove when the level had been built, by their numbers.
    driven: list[WeakValueDictionary[int, Driven]]
    on_failure: OnFailure | None = None
    comm: MPI.Comm | None = None  #: The communicator that the model was given, if any.
    count: int = 0  #: How often this member has called it.
    has_failed: bool = False  #: Whether the last call's value came from ``on_failure``.
    template: object = None  #: With ``on_failure``, the last value that the level itself returned.

    def own_objects(self) -> set[int]:
        """Return the ``id`` of the user's object, of its noises, and of the fields that it has updated."""
        return set(map(id, (self.compute, *self.noises.values(), *self.calls.updated.values())))

    def fields(self) -> list[list[Driven]]:
        """Return the fields of each noise, in the order of their creation. Collective.

        Levels and estimators may share a noise. A field that another level made counts only if this one
        has no other. Fields that are made during a sample never count.
        """
        found = []
        for noise, driven in zip(self.noises.values(), self.driven, strict=True):
            alive = dict(driven)
            ranks = [set(alive)] if noise.comm is None else noise.comm.allgather(set(alive))
            fields = [alive[number] for number in sorted(set.intersection(*ranks))]
            own = [f for f in fields if id(f) in self.building.updated or id(f) not in _made_by_levels]
            found.append(own or fields)
        return found

    def call(self, index: int | None, ranks: JobRanks) -> object:
        """Return the level's value, for noises that hold realisation ``index``. Collective on the member.

        Noises that have been steered have the index None.
        """
        self.has_failed = False
        try:
            value = self._own_value(ranks)
        except Exception as error:
            if self.on_failure is None or isinstance(error, ContractError):
                raise
            self.has_failed = True
            return self._substitute(partial(self.on_failure, self.compute, error), ranks)
        if any(noise.index != index for noise in self.noises.values()):
            raise ContractError(
                f"Level {self.number} sampled its own noise, which breaks the coupling between levels. The "
                "estimator does the sampling: call a MaternField's update() in place of sample()."
            )
        return value

    def _own_value(self, ranks: JobRanks) -> object:
        self.count += 1
        value = ranks.call(self.calls.sample, self.compute)
        if self.comm and self.count == 1:
            parts = value.values() if isinstance(value, Mapping) else [value]
            _check_given_comm(self.number, self.comm, [f.comm for f in parts if isinstance(f, Function)])
        if self.on_failure:
            ranks.call(check_for_nan, self.number, value)
            self.template = value
        return value

    def _substitute(self, on_failure: Callable[[], object], ranks: JobRanks) -> object:
        if (value := ranks.call(on_failure)) is None:
            raise ContractError(
                "on_failure returned None. Return what the failed sample counts as, such as math.inf."
            )
        if self.template is None and needs_template(value):
            # The level has never worked. Without noise it probably does, and shows what it returns.
            with suppress(Exception):
                for normals in (noise.normals() for noise in self.noises.values()):
                    normals.write(np.zeros(normals.size))
                self._own_value(ranks)
        return filled(self.template, value)


class Levels:
    """The levels of a model, each built when it is first asked for.

    With ``by_level``, a level may also be built as a *guest* on the ranks of another, such as the fine level
    of its pair. Indexing gives a level on its own ranks.
    """

    def __init__(
        self, model: Model, on_failure: OnFailure | None = None, by_level: RanksByLevel | None = None
    ) -> None:
        self.model, self.on_failure, self.by_level = model, on_failure, by_level
        self._built: dict[LevelKey, BuiltLevel] = {}

    def __getitem__(self, number: int) -> BuiltLevel:
        return self.on(number, self.by_level[number] if self.by_level else 0)

    def on(self, number: int, size: int) -> BuiltLevel:
        """Return a level on this rank's member of that size. Without ``by_level`` there is only one."""
        if (key := (number, size if self.by_level else 0)) not in self._built:
            self._built[key] = self._build(
                number, self.by_level.divisions[size][0] if self.by_level else None
            )
        return self._built[key]

    def is_guest(self, number: int, size: int) -> bool:
        """Whether a level's own samples are taken by another number of ranks than this."""
        return self.by_level is not None and self.by_level[number] != size

    def pair(self, level: int) -> list[BuiltLevel]:
        """Return a level and any coarse one on the same ranks. The coarse one is built first."""
        size = self.by_level[level] if self.by_level else 0
        return [self.on(number, size) for number in range(max(level - 1, 0), level + 1)][::-1]

    def __iter__(self) -> Iterator[BuiltLevel]:
        """Yield the levels that have been built, in that order."""
        return iter(list(self._built.values()))

    def renewed(self, *, keep: bool) -> Levels:
        """Return the same levels with no record of their calls or, unless ``keep``, none that is built."""
        new = Levels(self.model, self.on_failure, self.by_level)
        if keep:
            new._built = {
                key: replace(old, calls=Recording(old.building)) for key, old in self._built.items()
            }
        return new

    def _build(self, number: int, comm: MPI.Comm | None) -> BuiltLevel:
        building, given = Recording(), () if comm is None else (comm,)
        compute = building.build(partial(self.model, number, *given))
        noises = _noises_of(compute, f"model({number}{', comm' * len(given)})")
        _made_by_levels.update(building.updated)
        driven = [WeakValueDictionary(noise.driven_fields()) for noise in noises.values()]
        built = BuiltLevel(
            number, compute, noises, building, Recording(building), driven, self.on_failure, comm
        )
        if comm:
            _check_given_comm(number, comm, self.comms(built))
        return built

    def contents(self, level: BuiltLevel) -> list[Item]:
        """Return the noises and Functions that can be found in a level, and not those of other levels."""
        own, everything = level.own_objects(), set().union(*map(BuiltLevel.own_objects, self))
        return contents(level.compute, everything - own)

    def comms(self, level: BuiltLevel) -> list[MPI.Comm]:
        """Return the communicators of a level's noises or, if those have no mesh, of its own Functions.

        The search decides no value. It finds the ranks of a model that has only constants and no ``comm``.
        """
        if comms := [noise.comm for noise in level.noises.values() if noise.comm is not None]:
            return comms
        found = sorted(self.contents(level), key=lambda item: item.shared)
        return [item.value.comm for item in found if item.value.comm is not None][:1]


def other_comm(comm: MPI.Comm, found: Sequence[MPI.Comm]) -> MPI.Comm | None:
    """Return the first of ``found`` that has other ranks than ``comm``, if there is one."""
    return next((own for own in found if MPI.Comm.Compare(own, comm) not in (MPI.IDENT, MPI.CONGRUENT)), None)


def _check_given_comm(number: int, comm: MPI.Comm, found: Sequence[MPI.Comm]) -> None:
    if other := other_comm(comm, found):
        raise ContractError(
            f"model({number}, comm) was given a communicator of size {comm.size}, but has a mesh on another, "
            f"of size {other.size}. With ranks=, build every mesh with comm=comm, and do not share meshes or "
            "levels between calls that have different communicators."
        )


def _flattened(name: Hashable, noise: RandomInput) -> Iterator[tuple[Hashable, RandomInput]]:
    """Yield a noise with its name, or each one in a list, such as the noise of a sum of fields."""
    if isinstance(noise, list | tuple):
        for position, each in enumerate(noise):
            yield from _flattened((name, position), each)
    else:
        yield name, noise


def _noises_of(built: object, origin: str) -> dict[Hashable, RandomInput]:
    """Return a level's noises, in an order that does not depend on how a dict was filled."""
    if not callable(built) or not hasattr(built, "noise"):
        raise ContractError(
            f"{origin} returned {built!r:.200}. Return an object that has a `noise` attribute, and gives the "
            "quantity when called. For a simulator with its own randomness, use MLMC.from_sampler."
        )
    noise = built.noise
    if isinstance(noise, Mapping):
        noises = {name: noise[name] for name in sorted(noise, key=repr)}
    elif isinstance(noise, Sequence) and not isinstance(noise, CoupledWhiteNoise):
        # The members of a CoupledWhiteNoise are not independent, so it is refused below.
        noises = dict(enumerate(noise))
    else:
        noises = {0: noise}
    noises = dict(pair for name, each in noises.items() for pair in _flattened(name, each))
    distinct = {id(each) for each in noises.values() if isinstance(each, RandomInput)}
    if not noises or len(distinct) < len(noises):
        raise ContractError(
            f"{origin}.noise is {noise!r:.200}. Give a WhiteNoise (for a MaternField, its .noise), a "
            "RandomConstant, or a sequence or dict of distinct ones, which are sampled independently."
        )
    return noises
