"""Drawing the noises of a level and of the one below it together."""

from __future__ import annotations

import gc
from itertools import combinations, islice

from mpi4py import MPI

from ...random import seeds
from ...random.inputs import Draw, Driven
from ...random.sobol import Points
from ..errors import ContractError
from ..records.scheme import REPLICATES
from .levels import BuiltLevel, Levels, other_comm

#: A field of a pair of levels: the position of its noise, and its own among the fields of that noise.
FieldPlace = tuple[int, int]

#: At most this many choices of fields are tried for a stored level.
MOST_CHOICES = 64


class CoupledInputs:
    """The noises of each pair of levels. Every method is collective on the ranks of the meshes.

    Noise ``k`` of the pair on level ``l`` draws from the stream spawned from the seed at ``(l, k)``.

    Attributes
    ----------
    left_out : dict
        For some levels, the fields that have no say in where the Sobol' coordinates are spent.
    """

    def __init__(self, levels: Levels, sampling: str) -> None:
        self.levels, self._sampling = levels, sampling
        self.left_out: dict[int, tuple[FieldPlace, ...]] = {}
        self._draws: dict[int, list[Draw]] = {}
        self._on_meshes: dict[tuple[int, int], Draw] = {}  # These are costly, so they outlive a reset.

    def renewed(self, levels: Levels) -> CoupledInputs:
        """Return the inputs of the same levels after a reset."""
        new = CoupledInputs(levels, self._sampling)
        new._on_meshes = {key: draw for key, draw in self._on_meshes.items() if not self.left_out.get(key[0])}
        return new

    def couple(self, level: int, seed: seeds.Seed, comm: MPI.Comm) -> None:
        """Prepare to draw a pair of levels whose meshes are on the ranks of ``comm``, unless that is done."""
        if level in self._draws:
            return
        pair = self.levels.pair(level)
        self._check(pair, comm)
        wanted = [noise.coordinates for noise in pair[0].noises.values()]
        points_by_noise = Points(seeds.child(seed, level), REPLICATES).deal(wanted)
        draws, fields = [], None
        for position, (name, fine) in enumerate(pair[0].noises.items()):
            coarse, stream = pair[1].noises[name] if level else None, seeds.child(seed, level, position)
            if (level, position) in self._on_meshes:
                draws.append(self._on_meshes[level, position])
            elif self._sampling == "random":
                draws.append(fine.couple(coarse, stream))
            else:
                fields = self._fields(level) if fields is None else fields
                used = [field for place, field in fields.items() if place not in self.left_out.get(level, ())]
                points = points_by_noise[position] if self._sampling == "sobol" else None
                draws.append(fine.couple_in_pairs(coarse, stream, points, used))
            if fine.coordinates is None:  # A constant holds values of its distribution, which may change.
                self._on_meshes[level, position] = draws[-1]
        self._draws[level] = draws

    def draw(self, level: int, realisation: int) -> range:
        """Sample the noise of a pair of levels, and return their numbers, the fine one first."""
        for draw in self._draws[level]:
            draw(realisation)
        return range(level, max(level - 2, -1), -1)

    def field_choices(self, level: int) -> list[tuple[FieldPlace, ...]]:
        """Return the sets of fields that stored Sobol' samples may have left out, the likeliest first.

        Release 2ef36d3 searched a level's attributes for its fields, and missed some.
        """
        places = list(self._fields(level)) if self._sampling == "sobol" else []
        subsets = (each for size in range(len(places), 0, -1) for each in combinations(places, size))
        below = tuple(place for place in self.left_out.get(level - 1, ()) if place in places)
        return list(dict.fromkeys([below, (), *islice(subsets, MOST_CHOICES)]))

    def leave_out(self, level: int, places: tuple[FieldPlace, ...]) -> None:
        """Choose one of the :meth:`field_choices`. If it is new, the level must be coupled again."""
        if places != self.left_out.get(level, ()):
            self.left_out[level] = places
            self._draws.pop(level, None)
            self._on_meshes = {key: draw for key, draw in self._on_meshes.items() if key[0] != level}

    def _fields(self, level: int) -> dict[FieldPlace, Driven]:
        """Return the fields of a pair of levels, the fine level's first."""
        pair = self.levels.pair(level)
        if self._sampling == "sobol" and any(driven for built in pair for driven in built.driven):
            gc.collect()  # So that a field which the model has dropped never counts.
        fields = [built.fields() for built in pair]
        return {
            (position, number): field
            for position, of_noise in enumerate(zip(*fields, strict=True))
            for number, field in enumerate({id(each): each for side in of_noise for each in side}.values())
        }

    def _check(self, pair: list[BuiltLevel], comm: MPI.Comm) -> None:
        level, fine, coarse = pair[0].number, pair[0].noises, pair[-1].noises
        if list(coarse) != list(fine):
            raise ContractError(
                f"Level {level} has the noises {list(fine)}, but level {level - 1} has {list(coarse)}. "
                "Give every level the same ones."
            )
        if own := other_comm(comm, self.levels.comms(pair[0])):
            raise ContractError(
                f"A mesh of level {level} is on {own.size} ranks that are not the {comm.size} "
                "that share a sample. Build every mesh with comm=ensemble.comm or, without an "
                "ensemble, on one communicator."
            )
        for name in fine:
            if (fine[name].coordinates is None) != (coarse[name].coordinates is None):
                raise ContractError(
                    f"The noise {name!r} is a {type(fine[name]).__name__} on level {level}, but a "
                    f"{type(coarse[name]).__name__} on level {level - 1}. Give every level the same ones."
                )
