"""Building the levels of a model, and calling them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakValueDictionary

from mpi4py import MPI

from ...noise.coupled import CoupledWhiteNoise
from ...random.inputs import Driven, RandomInput
from ..errors import ContractError
from ..parallel.ranks import JobRanks
from .recording import Recording
from .reflection import Item, contents

#: The user's function from a level's number to an object that has a ``noise`` and can be called.
Model = Callable[[int], Callable[[], object]]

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
        value = ranks.call(self.calls.sample, self.compute)
        if any(noise.index != index for noise in self.noises.values()):
            raise ContractError(
                f"Level {self.number} sampled its own noise, which breaks the coupling between levels. The "
                "estimator does the sampling: call a MaternField's update() in place of sample()."
            )
        return value


class Levels:
    """The levels of a model, each built when it is first asked for."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._built: dict[int, BuiltLevel] = {}

    def __getitem__(self, number: int) -> BuiltLevel:
        if number not in self._built:
            self._built[number] = self._build(number)
        return self._built[number]

    def __iter__(self) -> Iterator[BuiltLevel]:
        """Yield the levels that have been built, the coarsest first."""
        return (self._built[number] for number in sorted(self._built))

    def renewed(self) -> Levels:
        """Return the same levels, with no record of their calls."""
        new = Levels(self.model)
        new._built = {level.number: replace(level, calls=Recording(level.building)) for level in self}
        return new

    def _build(self, number: int) -> BuiltLevel:
        building = Recording()
        compute = building.build(partial(self.model, number))
        noises = _noises_of(compute, f"model({number})")
        _made_by_levels.update(building.updated)
        driven = [WeakValueDictionary(noise.driven_fields()) for noise in noises.values()]
        return BuiltLevel(number, compute, noises, building, Recording(building), driven)

    def contents(self, number: int) -> list[Item]:
        """Return the noises and Functions that can be found in a level, and not those of other levels."""
        own, everything = self[number].own_objects(), set().union(*map(BuiltLevel.own_objects, self))
        return contents(self[number].compute, everything - own)

    def comms(self, number: int) -> list[MPI.Comm]:
        """Return the communicators of a level's noises or, if those have no mesh, of its own Functions.

        The search decides no value. It finds the ranks of a model that has only constants and no ``comm``.
        """
        if comms := [noise.comm for noise in self[number].noises.values() if noise.comm is not None]:
            return comms
        found = sorted(self.contents(number), key=lambda item: item.shared)
        return [item.value.comm for item in found if item.value.comm is not None][:1]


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
