"""Weighted samples of a rare event. Their mean weight on a level is its probability there."""

import math
from collections import Counter, defaultdict
from functools import partial
from typing import Self

import numpy as np

from ...random import seeds
from ..errors import ContractError, SampleError
from ..models.levels import LevelKey
from ..models.model import EVENT_SEARCH, LIKELIEST, OTHER_STREAMS, PILOT, ModelSource
from ..models.normals import LevelNormals
from ..models.source import Block, Rows, Steering
from ..models.values import ModelOutputs
from ..parallel.ranks import JobRanks
from ..posterior.source import PosteriorSource
from ..records.inference import EVIDENCE, WEIGHT
from ..records.tally import Array, Name
from ..steering.plan import in_group
from ..steering.source import EXPONENTS, Display, SteeredSource
from .event import Event, Outcome
from .likeliest import likeliest
from .plan import EventPlan
from .planning import carried, searched
from .rays import Steered
from .search import DRAWS, LARGEST_SCALE, Search

#: Samples at which the model raises stop the run if they bear more than the first part of the probability,
#: and more than the second part of an ordinary sample's weight. One alone does with the second.
NEGLIGIBLE_FAILURE, LIGHT_FAILURE = 1e-3, 0.1

#: Normals whose weight in the posterior is below this are not in the event, so that no search follows them.
IMPOSSIBLE = 1e-30

#: An event is common if this many draws of the pilot are in it. The pilot ends at the second number.
COMMON, SURELY_COMMON = 5, 8

#: `most_probable` compares this many of the design points.
COMPARED = 8


class EventSource(SteeredSource[EventPlan]):
    """With data, the normals go through the posterior's own steering, and `EVIDENCE` has the denominator."""

    PLAN, GOAL = EventPlan, "the event"
    advice_if_constant = ""

    def __init__(self, base: ModelSource, event: Event, max_level: int, display: Display) -> None:
        """It shares the levels of ``base``, and their couplings."""
        super().__init__(base.levels, base.scheme.sampling, max_level, display)
        self._base, self.event, self.seed, self.inputs = base, event, base.seed, base.inputs
        self.posterior = base.for_tails() if isinstance(base, PosteriorSource) else None
        self.outputs.names = [EVIDENCE, WEIGHT] if self.posterior else [WEIGHT]
        self._of_model = ModelOutputs()
        self._normals: dict[LevelKey, LevelNormals] = {}
        self._directions: dict[LevelKey, Array] = {}
        self._calls: Counter[LevelKey] = Counter()
        #: For each level, the weight of this member's samples that raised, and the number of all its samples.
        self._failure_weights: defaultdict[int, Array] = defaultdict(partial(np.zeros, 2))
        #: The name of the number that the event is about, once a level has been called.
        self.name: Name = event.name

    def renewed(self, *, keep_levels: bool) -> Self:
        return type(self)(
            self._base.renewed(keep_levels=keep_levels), self.event, self._max_level, self._display
        )

    def rebuilt(self) -> Self:
        new = super().rebuilt()
        if self.posterior and new.posterior:
            new.posterior.plans = list(self.posterior.plans)
        return new

    def prepare(self, level: int, ranks: JobRanks) -> None:
        if self.posterior:
            self.posterior.prepare(level, ranks)
        super().prepare(level, ranks)

    def _normals_of(self, level: int, ranks: JobRanks) -> LevelNormals:
        if (key := (level, ranks.comm.size)) not in self._normals:
            built = ranks.call(self._built, level, ranks)
            self._normals[key] = ranks.call(LevelNormals, built, ranks.user_comm)
        return self._normals[key]

    def _gauge(self, level: int, ranks: JobRanks, z: Array, uniform: float) -> Outcome:
        built, key, weight = self._built(level, ranks), (level, ranks.comm.size), 1.0
        self._calls[key] += 1
        self._after_call(level, ranks, self._calls[key])
        try:
            if self.posterior:
                value, weight = self.posterior.sample_at(level, z, uniform, ranks)
            else:
                self._normals[key].write(z)
                value = built.call(None, ranks)
            margin = ranks.call(self._margin, level, value)
        except ContractError:
            raise
        except Exception as error:
            return Outcome(math.inf, error=error)
        if weight < IMPOSSIBLE:
            return Outcome(-math.inf, 0.0)
        return Outcome(margin if ranks.comm.size == 1 else ranks.comm.bcast(margin), weight, built.has_failed)

    def _margin(self, level: int, value: object) -> float:
        numbers = self._of_model.numbers(level, value)
        self.name = self.event.name_in(level, numbers)
        return self.event.margin(level, numbers)

    def _new_search(self, level: int, ranks: JobRanks, purpose: int) -> Search:
        normals, seed = self._normals_of(level, ranks), seeds.child(self.seed, level, OTHER_STREAMS, purpose)
        return Search(self.levels[level], normals, partial(self._gauge, level, ranks), seed, self._announce)

    def is_common(self, probability: float, ranks: JobRanks) -> bool:
        """Whether draws on level 0 show the event to be at least about this likely. Collective on the job."""
        ranks = ranks.on(0)
        ranks.failure_message = lambda: "Building or sampling level 0 failed."
        with ranks.together():
            self.build(0, ranks)
        if self.posterior:
            self.posterior.prepare(0, ranks)
        hits = 0.0
        with ranks.together(), self._showing_progress(ranks):
            self._announce("drawing from the noise")
            search = self._new_search(0, ranks, PILOT)
            for index in range(math.ceil(COMMON / probability) if ranks.ensemble_comm.rank == 0 else 0):
                if error := (outcome := search.particle().outcome).error:
                    failure = SampleError(
                        f"A draw of the noise on level 0 failed with {type(error).__name__}: {error}\n"
                        "Dropping it would bias the probability, so the run stops. "
                        + self.advice_on_failure(0, index)
                    )
                    failure.level, failure.index, failure.seed = 0, index, self.seed
                    raise failure from error
                # Only steered samples may be infinite without that option.
                if math.isinf(outcome.margin) and outcome.weight and not self.levels.on_failure:
                    hits = 0
                    break
                if (hits := hits + outcome.is_in * min(outcome.weight, 2)) >= SURELY_COMMON:
                    break
        hits, self.name = ranks.broadcast((hits, self.name))
        return hits >= COMMON

    def _search(self, level: int, ranks: JobRanks) -> EventPlan:
        search, depth = self._new_search(level, ranks, EVENT_SEARCH), sum(each.is_seen for each in self.plans)
        if depth and self.plans[-1].is_seen and (plan := carried(search, self.plans[-1], depth)):
            return plan
        search = self._new_search(level, ranks, EVENT_SEARCH)
        if level and not depth and not any(search.magnified(LARGEST_SCALE, 2 * DRAWS >> level)):
            return self.plans[-1]
        return searched(search)

    def _pair(self, level: int, which: int, ranks: JobRanks) -> Block:
        numbers, uniforms = self.inputs.draw(level, which), self._uniforms(level, which)
        normals = [self._normals_of(number, ranks).read() for number in numbers]
        return tuple([self._rows(number, z, uniforms, ranks) for number, z in zip(numbers, normals)])

    def _rows(self, level: int, z: Array, uniforms: Array, ranks: JobRanks) -> Rows:
        plan, values, has_failed = self.plans[level], dict.fromkeys(self.outputs.names, 1.0), False
        built, key = self._built(level, ranks), (level, ranks.comm.size)
        if plan.is_seen:
            if key not in self._directions:
                if (directions := plan.on(self._normals[key], plan.directions)) is None:
                    raise ValueError(f"The stored directions do not fit the mesh of level {level}.")
                self._directions[key] = directions
            gauge = partial(self._gauge, level, ranks)
            steered = Steered(
                self._normals[key],
                gauge,
                self._directions[key],
                plan.proposal,
                plan.slope,
                plan.log_scale,
            )
            weight, _, outcome = steered.sample(z, uniforms)
            self._failure_weights[level] += (weight * bool(outcome.error), 1)
            failed, count = self._failure_weights[level]
            if outcome.error and (
                weight > LIGHT_FAILURE or failed > max(LIGHT_FAILURE, NEGLIGIBLE_FAILURE * count)
            ):
                raise outcome.error
            values[WEIGHT], has_failed = min(weight, math.exp(EXPONENTS[1])), outcome.has_failed
            if self.posterior:
                values[EVIDENCE] = self.posterior.sample_at(level, z, uniforms[0], ranks)[1]
        for name in values:
            self.outputs.expect_shape(level, name, ())
        built.has_failed = has_failed
        return self._marked(built, {name: np.array([[value]]) for name, value in values.items()})

    def _sample(self, level: int, index: int, ranks: JobRanks) -> Rows:
        """Return one level's margin, only to compare it with the next. It leaves the noise as it was."""
        normals = self._normals_of(level, ranks)
        margin = self._gauge(level, ranks, z := normals.read(), 0.5).margin
        normals.write(z)
        return {None: np.array([[margin if math.isfinite(margin) else 0.0]])}

    def advice_on_failure(self, level: int, index: int) -> str:
        return (
            "If a failure such as a collapse belongs to the event, say so with MLMC's on_failure=, which is "
            "also given the level as it failed."
        )

    def most_probable(self, level: int, ranks: JobRanks) -> tuple[object, list[str]]:
        plans = [plan for plan in self.plans[: level + 1] if plan.is_seen][-1:]
        with self._showing_progress(ranks):
            search, found = self._new_search(level, ranks, LIKELIEST), None
            for plan in plans:
                search.use(plan.layouts)
                starts = search.span.combined(plan.designs[:COMPARED])
                found = likeliest(search, np.array(list(map(search.coordinates, starts))), plan.uniforms)
                found = found or (starts[0], plan.uniforms[0])
        if not found or not (outcome := search.gauge(*found)).is_in:
            raise ValueError(f"No noise was found that gives the event on level {level}. Try a finer level.")
        text = f"Level {level} raises {outcome.error!r} for its likeliest noise, and holds no solution."
        return self.levels[level].compute, [text] * bool(outcome.error)

    def faults(self, count: int) -> list[str]:
        """Return why the last of ``count`` levels may miss a part of the event. The others' faults cancel."""
        plan = self.plans[level := count - 1]
        unseen = f"The event was seen on a coarser level, but not on level {level}."
        own = [plan.warning if plan.is_seen else unseen]
        return list(filter(None, own + (self.posterior.plan_warnings(level) if self.posterior else [])))

    def altered(self, count: int) -> int:
        """Return how many of the coarsest levels have another event or likelihood than the user's."""
        unseen = max((k + 1 for k, plan in enumerate(self.plans[:count]) if not plan.is_seen), default=0)
        return max(unseen, self.posterior.inference(count).altered if self.posterior else 0)

    def steering(self) -> Steering:
        data = self.posterior.steering() if self.posterior else {}
        own = {"event": np.array(self.event.label.encode())} | super().steering()
        return own | {f"posterior/{path}": array for path, array in data.items()}

    def restore_steering(self, stored: Steering) -> str:
        data, self._directions = in_group(stored, "posterior"), {}
        return (self.posterior or self._base).restore_steering(data) or super().restore_steering(stored)
