"""The adapter for Firedrake models: it builds the levels, couples their noise and calls them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from ...collective import free_garbage
from ...noise.coupled import CoupledWhiteNoise
from ...random import seeds
from ...random.activity import Activity, recording
from ...random.inputs import Draw, RandomInput
from ...random.sobol import Points
from ...spde import MaternField
from ..errors import ContractError
from ..parallel.team import Team
from ..records.change import Change
from ..records.scheme import REPLICATES, Scheme
from . import outline
from .audit import escapes
from .contents import Item, contents
from .parameters import Parameters, parameters
from .source import Block, Rows, Source, faults_of_finest, name_of
from .symmetry import is_even
from .values import ModelOutputs

#: In parallel, what a model leaves behind is freed after this many samples, and after each batch.
SAMPLES_PER_TIDY = 64


@dataclass
class _Built:
    """The user's object, its noises by name or position, and what its calls have done."""

    compute: Callable[[], Any]
    noises: dict[Any, RandomInput]
    building: Activity
    activity: Activity = field(default_factory=Activity)
    found: list[Item] | None = None

    def __post_init__(self) -> None:
        self.activity.faults, self.activity.doubt = dict(self.building.faults), self.building.doubt


class ModelSource(Source):
    """Samples from ``model(level)()``.

    Noise ``k`` of the pair on level ``l`` draws from the stream spawned from the seed at ``(l, k)``.
    """

    batch_seconds = 0.1
    if_constant = "Check that calling it uses the present noise: a MaternField needs update() first."

    def __init__(self, model: Callable[[int], Any], sampling: str) -> None:
        super().__init__(sampling)
        self._chosen = sampling == "random"
        self._tried: dict[int, Rows] = {}  # Level 0's values from `choose_scheme`, by realisation.
        self._model = model
        self._levels: dict[int, _Built] = {}
        self._draws: dict[int, list[Draw]] = {}
        self._couplings: dict[tuple[int, int], Draw] = {}  # Those on meshes, which outlive a reset.
        self._meshes: dict[int, list[Any]] = {}  # The communicators of each level.
        self._changes: dict[int, Change] = {}
        self.outputs: ModelOutputs = ModelOutputs()

    def default_comm(self) -> Any:
        return next(iter(self._comms(0)), MPI.COMM_WORLD)

    def set_seed(self, seed: Any, team: Team) -> None:
        self.seed = team.broadcast(np.random.SeedSequence().entropy) if seed is None else seed

    def renewed(self, *, keep_levels: bool) -> Self:
        new = type(self)(self._model, self.scheme.sampling)
        new.seed = self.seed
        if keep_levels:
            new._levels = {
                k: _Built(old.compute, old.noises, old.building) for k, old in self._levels.items()
            }
            new._couplings = self._couplings
        return new

    def parameters(self) -> Parameters:
        return parameters(self._model, [self._levels[level].compute for level in sorted(self._levels)])

    def is_repeatable(self, level: int) -> bool:
        return not self._levels[level].activity.drew  # A level that draws noise itself is audited for that.

    def discard_trials(self) -> None:
        self._tried.clear()

    def build(self, level: int, team: Team) -> str:
        pair = [team.call(self._level, number) for number in range(max(level - 1, 0), level + 1)][::-1]
        if level not in self._draws:
            self._draws[level] = team.call(self._couple, level, pair, team.space)
        parts = [noise.describe() for noise in pair[0].noises.values()]
        # Naming the sampling makes older releases, which have only "random", refuse the checkpoint.
        return "; ".join(
            parts if self.scheme.sampling == "random" else [*parts, f"{self.scheme.sampling} sampling"]
        )

    def choose_scheme(self, team: Team, stored: Scheme | None) -> None:
        def value(realisation: int) -> Rows:
            self._draw(0, realisation)
            self._tried[realisation] = self._sample(0, realisation, team)
            return self._tried[realisation]

        super().choose_scheme(team, stored)
        if stored is None and not self._chosen:
            even = False
            team.task = lambda: "Building or sampling level 0 failed."
            with team.together():
                self.build(0, team)
                with suppress(Exception):  # A sample that fails will do so again when its turn comes.
                    even = is_even(value, lambda: self.quantities[0])
            self.scheme = self.scheme._replace(group=1 if team.broadcast(even) else 2)
        self._chosen = True

    def _level(self, level: int) -> _Built:
        if level not in self._levels:
            built = recording(building := Activity(building=True), partial(self._model, level))
            for known in self._levels.values():
                known.found = None  # Objects found for an older level may belong to the new one.
            self._levels[level] = _Built(built, _noises_of(built, f"model({level})"), building)
        return self._levels[level]

    def _comms(self, level: int) -> list[Any]:
        """Return the communicators of a level's noises or, if those have no mesh, of its own Functions."""
        built = self._level(level)
        if comms := [noise.comm for noise in built.noises.values() if noise.comm is not None]:
            return comms
        found = sorted(self._contents(level), key=lambda item: item.shared)
        return [item.value.comm for item in found if item.value.comm is not None][:1]

    def _couple(self, level: int, pair: list[_Built], comm: Any) -> list[Draw]:
        """Return a function for each noise, which draws it on the fine and coarse levels in ``pair``."""
        names = list(pair[0].noises)
        if list(pair[-1].noises) != names:
            raise ContractError(
                f"Level {level} has the noises {names}, but level {level - 1} has {list(pair[-1].noises)}. "
                "Give every level the same ones."
            )
        self._meshes[level] = self._comms(level)
        for own in self._meshes[level]:
            if MPI.Comm.Compare(own, comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ContractError(
                    f"A mesh of level {level} is on {own.size} ranks that are not the {comm.size} "
                    "that share a sample. Build every mesh with comm=ensemble.comm or, without an "
                    "ensemble, on one communicator."
                )
        draws, sampling = [], self.scheme.sampling
        wanted = [noise.coordinates for noise in pair[0].noises.values()]
        dealt = Points(seeds.child(self.seed, level), REPLICATES).deal(wanted)
        for position, name in enumerate(names):
            fine, *coarse = noises = [each.noises[name] for each in pair]
            if (fine.coordinates is None) != (noises[-1].coordinates is None):
                raise ContractError(
                    f"The noise {name!r} is a {type(fine).__name__} on level {level}, but a "
                    f"{type(noises[-1]).__name__} on level {level - 1}. Give every level the same ones."
                )
            twin, seed = coarse[0] if coarse else None, seeds.child(self.seed, level, position)
            if (level, position) in self._couplings:
                draws.append(self._couplings[level, position])
            elif sampling == "random":
                draws.append(fine.couple(twin, seed))
            else:
                points = dealt[position] if sampling == "sobol" else None
                found = (item.value for each in pair for item in contents(each.compute))
                fields = [value for value in found if isinstance(value, MaternField)]
                draws.append(fine.couple_in_pairs(twin, seed, points, fields))
            if fine.coordinates is None:  # A constant holds values of its distribution, which may change.
                self._couplings[level, position] = draws[-1]
        return draws

    def _draw(self, level: int, realisation: int) -> range:
        """Sample the noise of a pair of levels, and return their numbers, the fine one first."""
        for draw in self._draws[level]:
            draw(realisation)
        return range(level, max(level - 2, -1), -1)

    def evaluate(self, level: int, start: int, stop: int, team: Team) -> Iterator[Block]:
        for index in range(start, stop):
            which = self.scheme.realisation(index)
            if index == 0 and level > 0 and level not in self._changes:
                yield self._first_pair(level, team)
            elif level == 0 and which in self._tried:
                yield (self._tried.pop(which),)
            else:
                yield tuple([self._sample(number, which, team) for number in self._draw(level, which)])
            if index % SAMPLES_PER_TIDY == SAMPLES_PER_TIDY - 1:
                self.tidy(team)

    def _sample(self, level: int, index: int, team: Team) -> Rows:
        return team.call(self.outputs.rows, level, self._call(level, index, team))

    def _first_pair(self, level: int, team: Team) -> Block:
        """Return sample 0 of a pair of levels, and note how the two differ."""
        rows, self._changes[level] = self._compared_pair(level, 0, team)
        if self._changes[level].may_be_scatter:
            # A solver that starts from its last solution makes even equal levels differ, until they have
            # had the same few samples. One that fails will do so again when its turn comes.
            with suppress(Exception):
                for index in 1, 2, 3:
                    _, self._changes[level] = self._compared_pair(level, index, team)
        return rows

    def _compared_pair(self, level: int, index: int, team: Team) -> tuple[Block, Change]:
        rows, outlines = [], []
        for number in self._draw(level, index):
            before = outline.squares(self._contents(number))
            rows.append(self._sample(number, index, team))
            noises = self._levels[number].noises
            outlines.append(outline.outline(noises, self._contents(number), before, rows[-1], team.space))
        return tuple(rows), outline.change(*outlines)

    def _contents(self, level: int) -> list[Item]:
        """Return the noises and Functions that a level holds, and not those of other levels."""
        built = self._levels[level]
        own, others = (
            {id(each) for one in levels for each in _belongings(one)}
            for levels in ([built], self._levels.values())
        )
        return contents(built.compute, others - own)

    def change(self, level: int) -> Change | None:
        return self._changes.get(level)

    def doubts(self, count: int) -> list[str]:
        levels: dict[str, list[str]] = {}
        for level in range(count):
            built = self._levels[level]
            if built.found is None:
                built.found = self._contents(level)
            for text in dict.fromkeys(
                escapes(built.compute, built.noises.values(), built.found, built.activity)
            ):
                levels.setdefault(text, []).append(str(level))
        found = [f"On level{'s' * (len(on) > 1)} {', '.join(on)}: {text}" for text, on in levels.items()]
        found += [f"On level {k}: {text}" for k in range(count) if (text := self._levels[k].activity.doubt)]
        return found + faults_of_finest(count - 1, self._levels[count - 1].activity.faults.values())

    def tidy(self, team: Team) -> None:
        if team.space.size > 1:
            comms = [team.origin, *(comm for level in self._meshes.values() for comm in level)]
            for comm in {id(comm): comm for comm in comms}.values():
                free_garbage(comm)

    def _call(self, level: int, index: int, team: Team) -> Any:
        built = self._levels[level]
        value = team.call(recording, built.activity, built.compute)
        if any(noise.index != index for noise in built.noises.values()):
            raise ContractError(
                f"Level {level} sampled its own noise, which breaks the coupling between levels. The "
                "estimator does the sampling: call a MaternField's update() in place of sample()."
            )
        return value

    def replay(self, level: int, index: int, team: Team) -> tuple[Any, Any]:
        values: list[Any] = []
        index = self.scheme.realisation(index)
        for number in self._draw(level, index):
            values.append(team.call(self.outputs.copy, number, self._call(number, index, team)))
        return values[0], values[1] if level else None

    def constructor(self, level: int) -> str:
        options = f"max_level={level}, seed={seeds.to_code(self.seed)}"
        if self.scheme.sampling != "random":
            options += f", sampling={self.scheme.sampling!r}"
        return f"MLMC({name_of(self._model, 'model')}, {options})"


def _belongings(level: _Built) -> list[Any]:
    return [level.compute, *level.noises.values(), *level.activity.updated.values()]


def _noises_of(built: Any, origin: str) -> dict[Any, Any]:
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
    distinct = {id(each) for each in noises.values() if isinstance(each, RandomInput)}
    if not noises or len(distinct) < len(noises):
        raise ContractError(
            f"{origin}.noise is {noise!r:.200}. Give a WhiteNoise (for a MaternField, its .noise), a "
            "RandomConstant, or a sequence or dict of distinct ones, which are sampled independently."
        )
    return noises
