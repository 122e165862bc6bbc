"""Samples of a Firedrake model, from its built levels and their coupled noises."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Self

import numpy as np
from mpi4py import MPI

from ...collective import free_garbage
from ...random import seeds
from ..errors import ContractError
from ..parallel.ranks import JobRanks
from ..records.scheme import Scheme
from ..records.tally import Array, Name
from .audit import Audit
from .coupling import CoupledInputs
from .failures import FAILED, summable
from .levels import BuiltLevel, Levels
from .normals import LevelNormals, independent_draws
from .parameters import Parameters, parameters
from .refinement import compared_pair
from .source import Block, Rows, Source, name_of
from .values import ModelOutputs

#: In parallel, what a model leaves behind is freed after this many samples, and after each batch.
SAMPLES_PER_CLEANUP = 64

#: The streams beside a level's samples are spawned from the seed at (level, OTHER_STREAMS, purpose).
OTHER_STREAMS = 2**32 - 3
REALISATIONS, SURVEY, COMPONENTS, PILOT, EVENT_SEARCH, LIKELIEST = range(6)

#: A quantity is even if, in TRIAL_PAIRS pairs, its odd part has at most ODD_SHARE of the rest's variance.
TRIAL_PAIRS, ODD_SHARE = 16, 0.1


class ModelSource(Source):
    """Samples from ``model(level)()``."""

    outputs: ModelOutputs
    batch_seconds = 0.1
    advice_if_constant = "Check that calling it uses the present noise: a MaternField needs update() first."

    def __init__(self, levels: Levels, sampling: str) -> None:
        super().__init__(ModelOutputs(levels.on_failure is not None, levels.is_guest), sampling)
        self.levels = levels
        self.inputs = CoupledInputs(self.levels, sampling)
        self._audit = Audit(self.levels)
        self._has_scheme = sampling == "random"
        self._trials: dict[int, Rows] = {}  # Level 0's values from `choose_scheme`, by realisation.
        self._comms: dict[int, list[MPI.Comm]] = {}
        self._descriptions: dict[int, str] = {}

    def default_comm(self) -> MPI.Comm:
        return next(iter(self.levels.comms(self.levels[0])), MPI.COMM_WORLD)

    def renewed(self, *, keep_levels: bool) -> Self:
        new = self._like(self.levels.renewed(keep=keep_levels))
        new.seed = self.seed
        if keep_levels:
            new.inputs = self.inputs.renewed(new.levels)
        return new

    def _like(self, levels: Levels) -> Self:
        return type(self)(levels, self.scheme.sampling)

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

    def build(self, level: int, ranks: JobRanks) -> str:
        for number in range(max(level - 1, 0), level + 1):
            ranks.call(self._built, number, ranks)
        if level not in self._comms:
            self._comms[level] = self.levels.comms(self.levels[level])
        ranks.call(self.inputs.couple, level, self.seed, ranks.comm)
        parts = [_described(self.levels[level])]
        self._descriptions[level] = parts[0]
        if (own := self._descriptions.get(level - 1)) and self.levels.is_guest(level - 1, ranks.comm.size):
            if (guest := _described(self._built(level - 1, ranks))) != own:
                raise ContractError(
                    f"Level {level - 1} is {own} on its own ranks, but {guest} on those of level {level}. "
                    "Build the same level on any communicator."
                )
        if self.scheme.sampling != "random":  # Older releases, which lack it, then refuse the checkpoint.
            parts.append(f"{self.scheme.sampling} sampling")
        return "; ".join(parts)

    def _built(self, level: int, ranks: JobRanks) -> BuiltLevel:
        """Return a level as it is built on this member."""
        return self.levels.on(level, ranks.comm.size)

    def variants(self, level: int, ranks: JobRanks) -> Iterator[bool]:
        usual, ranks = not any(self.inputs.left_out.values()), ranks.on(level)
        if usual:
            yield False
        with ranks.together():
            choices = self.inputs.field_choices(level)
        for places in ranks.broadcast(choices)[usual:]:
            self.inputs.leave_out(level, places)
            self.changes.pop(level, None)
            yield True
        self.inputs.leave_out(level, ())

    def choose_scheme(self, ranks: JobRanks, stored: Scheme | None) -> None:
        super().choose_scheme(ranks, stored)
        if stored is None and not self._has_scheme:
            even, ranks = False, ranks.on(0)
            ranks.failure_message = lambda: "Building or sampling level 0 failed."
            with ranks.together():
                self.build(0, ranks)
            self.prepare(0, ranks)
            # A sample that fails will do so again when its turn comes.
            with ranks.together(), suppress(Exception):
                even = self._is_even(ranks)
            self.scheme = self.scheme._replace(group=1 if ranks.broadcast(even) else 2)
        self._has_scheme = True

    def _is_even(self, ranks: JobRanks) -> bool:
        """Whether opposite noises give level 0 nearly the same values, so that pairs of them do not pay.

        Either answer leaves the estimate unbiased. Of several quantities, all must be even. An event that
        is not seen in the trials counts as even, since pairs do nothing for rare events.
        """
        evens: dict[Name, list[Array]] = defaultdict(list)
        odd: dict[Name, float] = defaultdict(float)
        for pair in range(TRIAL_PAIRS):
            for realisation in 2 * pair, 2 * pair + 1:
                (self._trials[realisation],) = self._pair(0, realisation, ranks)
            first, second = summable(self._trials[2 * pair]), summable(self._trials[2 * pair + 1])
            for name in first:
                quantity = self.quantities[0][name]
                evens[name].append(first[name] + second[name])
                odd[name] += quantity.square(first[name] - second[name])
                even = quantity.square(np.concatenate(evens[name]) - np.mean(evens[name], axis=0))
                # The fewer pairs have been tried, the larger the odd part must be to decide.
                if pair and odd[name] > ODD_SHARE * even * (TRIAL_PAIRS / (pair + 1)) ** 3:
                    return False
        return True

    def evaluate(self, level: int, start: int, stop: int, ranks: JobRanks) -> Iterator[Block]:
        for index in range(start, stop):
            which = self.scheme.realisation(index)
            if index == 0 and level > 0 and level not in self.changes:
                yield self._first_pair(level, ranks)
            elif level == 0 and which in self._trials:
                yield (self._trials.pop(which),)
            else:
                yield self._pair(level, which, ranks)
            if index % SAMPLES_PER_CLEANUP == SAMPLES_PER_CLEANUP - 1:
                self.free_garbage(ranks)

    def _pair(self, level: int, which: int, ranks: JobRanks) -> Block:
        return tuple([self._sample(number, which, ranks) for number in self.inputs.draw(level, which)])

    def _first_pair(self, level: int, ranks: JobRanks) -> Block:
        """Return sample 0, and note how it shows the two levels to differ."""
        sample = partial(self._sample, ranks=ranks)
        pair, self.changes[level] = compared_pair(level, self.inputs, sample, ranks.comm)
        return pair

    def _sample(self, level: int, index: int, ranks: JobRanks) -> Rows:
        built = self._built(level, ranks)
        return self._marked(built, ranks.call(self.outputs.rows, level, built.call(index, ranks)))

    def _marked(self, built: BuiltLevel, rows: Rows) -> Rows:
        """With ``on_failure``, add whether the level's last call failed."""
        return rows | {FAILED: np.array([[float(built.has_failed)]])} if built.on_failure else rows

    def warnings(self, count: int) -> list[str]:
        return self._audit.warnings(count)

    def free_garbage(self, ranks: JobRanks) -> None:
        if ranks.comm.size > 1:
            comms = [ranks.user_comm, *(comm for level in self._comms.values() for comm in level)]
            for comm in {id(comm): comm for comm in comms if comm.size == ranks.comm.size}.values():
                free_garbage(comm)

    def replay(self, level: int, index: int, ranks: JobRanks) -> tuple[object, object]:
        index = self.scheme.realisation(index)
        values = [
            ranks.call(self.outputs.copy, number, self._built(number, ranks).call(index, ranks))
            for number in self.inputs.draw(level, index)
        ]
        return values[0], values[1] if level else None

    def most_probable(self, level: int, ranks: JobRanks) -> tuple[object, list[str]]:
        normals = LevelNormals(self.levels[level], ranks.user_comm)
        normals.write(np.zeros(normals.size))
        self.levels[level].call(None, ranks)
        return self.levels[level].compute, []

    def realisations(self, level: int, ranks: JobRanks, warn: Callable[[str], None]) -> Iterator[object]:
        built = self.levels[level]
        draw = independent_draws(built, seeds.child(self.seed, level, OTHER_STREAMS, REALISATIONS))
        for index in count():
            draw(index)
            built.call(index, ranks)
            self.free_garbage(ranks)
            yield built.compute

    def constructor(self, level: int) -> str:
        options = f"max_level={level}, seed={seeds.to_code(self.seed)}"
        if self.scheme.sampling != "random":
            options += f", sampling={self.scheme.sampling!r}"
        if self.levels.by_level:  # It then runs on any number of ranks.
            options += ", ranks=[1]"
        return f"MLMC({name_of(self.levels.model, 'model')}, {options})"


def _described(level: BuiltLevel) -> str:
    return "; ".join(noise.describe() for noise in level.noises.values())
