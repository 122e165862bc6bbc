"""Samples of a Firedrake model, from its built levels and their coupled noises."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Self

import numpy as np
from mpi4py import MPI

from ...collective import free_garbage
from ...random import seeds
from ..parallel.team import Team
from ..records.change import Change
from ..records.scheme import Scheme
from .audit import Audit
from .coupling import CoupledInputs
from .levels import Levels, Model
from .outline import compared_pair
from .parameters import Parameters, parameters
from .source import Block, Rows, Source, name_of
from .symmetry import is_even
from .values import ModelOutputs

#: In parallel, what a model leaves behind is freed after this many samples, and after each batch.
SAMPLES_PER_CLEANUP = 64


class ModelSource(Source):
    """Samples from ``model(level)()``."""

    batch_seconds = 0.1
    if_constant = "Check that calling it uses the present noise: a MaternField needs update() first."

    def __init__(self, model: Model, sampling: str, levels: Levels | None = None) -> None:
        super().__init__(sampling)
        self.levels = levels or Levels(model)
        self.inputs = CoupledInputs(self.levels, sampling)
        self.outputs: ModelOutputs = ModelOutputs()
        self._audit = Audit(self.levels)
        self._has_scheme = sampling == "random"
        self._trials: dict[int, Rows] = {}  # Level 0's values from `choose_scheme`, by realisation.
        self._comms: dict[int, list[MPI.Comm]] = {}
        self._changes: dict[int, Change] = {}

    def default_comm(self) -> MPI.Comm:
        return next(iter(self.levels.comms(0)), MPI.COMM_WORLD)

    def set_seed(self, seed: seeds.Seed, team: Team) -> None:
        self.seed = team.broadcast(np.random.SeedSequence().entropy) if seed is None else seed

    def renewed(self, *, keep_levels: bool) -> Self:
        levels = self.levels.renewed() if keep_levels else None
        new = type(self)(self.levels.model, self.scheme.sampling, levels)
        new.seed = self.seed
        if keep_levels:
            new.inputs = self.inputs.renewed(new.levels)
        return new

    def rebuilt(self) -> Self:
        new = self.renewed(keep_levels=False)
        new.inputs.left_out = dict(self.inputs.left_out)
        return new

    def parameters(self) -> Parameters:
        return parameters(self.levels.model, [level.compute for level in self.levels])

    def is_repeatable(self, level: int) -> bool:
        return not self.levels[level].calls.drew  # A level that draws noise itself is audited for that.

    def discard_trials(self) -> None:
        self._trials.clear()

    def build(self, level: int, team: Team) -> str:
        for number in range(max(level - 1, 0), level + 1):
            team.call(self.levels.__getitem__, number)
        if level not in self._comms:
            self._comms[level] = self.levels.comms(level)
        team.call(self.inputs.couple, level, self.seed, team.space)
        parts = [noise.describe() for noise in self.levels[level].noises.values()]
        # Naming the sampling makes older releases, which have only "random", refuse the checkpoint.
        return "; ".join(
            parts if self.scheme.sampling == "random" else [*parts, f"{self.scheme.sampling} sampling"]
        )

    def variants(self, level: int, team: Team) -> Iterator[bool]:
        usual = not any(self.inputs.left_out.values())
        if usual:
            yield False
        with team.together():
            choices = self.inputs.field_choices(level)
        for places in team.broadcast(choices)[usual:]:
            self.inputs.leave_out(level, places)
            self._changes.pop(level, None)
            yield True
        self.inputs.leave_out(level, ())

    def choose_scheme(self, team: Team, stored: Scheme | None) -> None:
        def value(realisation: int) -> Rows:
            self.inputs.draw(0, realisation)
            self._trials[realisation] = self._sample(0, realisation, team)
            return self._trials[realisation]

        super().choose_scheme(team, stored)
        if stored is None and not self._has_scheme:
            even = False
            team.task = lambda: "Building or sampling level 0 failed."
            with team.together():
                self.build(0, team)
                with suppress(Exception):  # A sample that fails will do so again when its turn comes.
                    even = is_even(value, lambda: self.quantities[0])
            self.scheme = self.scheme._replace(group=1 if team.broadcast(even) else 2)
        self._has_scheme = True

    def evaluate(self, level: int, start: int, stop: int, team: Team) -> Iterator[Block]:
        for index in range(start, stop):
            which = self.scheme.realisation(index)
            if index == 0 and level > 0 and level not in self._changes:
                sample = partial(self._sample, team=team)
                pair, change = compared_pair(level, self.levels, self.inputs, sample, team.space)
                self._changes[level] = change
                yield pair
            elif level == 0 and which in self._trials:
                yield (self._trials.pop(which),)
            else:
                yield tuple([self._sample(number, which, team) for number in self.inputs.draw(level, which)])
            if index % SAMPLES_PER_CLEANUP == SAMPLES_PER_CLEANUP - 1:
                self.free_garbage(team)

    def _sample(self, level: int, index: int, team: Team) -> Rows:
        return team.call(self.outputs.rows, level, self.levels[level].call(index, team))

    def change(self, level: int) -> Change | None:
        return self._changes.get(level)

    def doubts(self, count: int) -> list[str]:
        return self._audit.warnings(count)

    def free_garbage(self, team: Team) -> None:
        if team.space.size > 1:
            comms = [team.origin, *(comm for level in self._comms.values() for comm in level)]
            for comm in {id(comm): comm for comm in comms}.values():
                free_garbage(comm)

    def replay(self, level: int, index: int, team: Team) -> tuple[object, object]:
        index = self.scheme.realisation(index)
        values = [
            team.call(self.outputs.copy, number, self.levels[number].call(index, team))
            for number in self.inputs.draw(level, index)
        ]
        return values[0], values[1] if level else None

    def constructor(self, level: int) -> str:
        options = f"max_level={level}, seed={seeds.to_code(self.seed)}"
        if self.scheme.sampling != "random":
            options += f", sampling={self.scheme.sampling!r}"
        return f"MLMC({name_of(self.levels.model, 'model')}, {options})"
