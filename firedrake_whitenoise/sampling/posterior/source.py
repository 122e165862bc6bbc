"""Weighted samples of a model's posterior."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Self

import numpy as np

from ...random import seeds
from ..models.levels import LevelKey, Levels
from ..models.model import OTHER_STREAMS, REALISATIONS, SURVEY
from ..models.source import Block, Rows, Steering
from ..parallel.ranks import JobRanks
from ..records.inference import WEIGHT, Inference
from ..records.tally import Array
from ..steering.source import EXPONENTS, Display, SteeredSource
from .likelihood import Likelihood
from .mixture import Mixture
from .optimisation import Root
from .plan import Plan
from .planning import Planning
from .slices import InfinitePrediction, Predictor, Slice
from .survey import Survey
from .trials import mirrored

#: The bound on the weights of `realisations` comes from this many samples, or as many as take these calls.
BOUND_SAMPLES, BOUND_CALLS = 20, 200

#: Stored data are the same if they agree to this many errors.
SAME_DATA = 1e-6

FAILED_SOLVE = (
    "The solve for their noise failed, as the predictions jump or turn back there, or the model fails. If a "
    "part of the posterior lies beyond such places, it is missed."
)

INFINITE_PREDICTION = (
    " A sample whose prediction of the data is infinite has that weight too. If it can have given the data, "
    "let on_failure return its prediction."
)


class PosteriorSource(SteeredSource[Plan]):
    """The weights are those of the posterior, up to the evidence."""

    PLAN, GOAL = Plan, "the posterior"

    def __init__(
        self, levels: Levels, sampling: str, max_level: int, display: Display, data: Likelihood
    ) -> None:
        super().__init__(levels, sampling, max_level, display)
        self._likelihood, self._is_for_tails = data, False
        self._predictors: dict[LevelKey, Predictor] = {}
        self._slices: dict[LevelKey, Slice] = {}
        self._mirrors: dict[LevelKey, Array] = {}
        self._surveys: dict[int, Survey] = {}  # Of the level that is being planned, and of the next.

    def _like(self, levels: Levels) -> Self:
        return type(self)(levels, self.scheme.sampling, self._max_level, self._display, self._likelihood)

    def for_tails(self) -> Self:
        """Return a source of the same levels, whose `sample_at` suits any normals, however unlikely."""
        new = type(self)(self.levels, "random", self._max_level, self._display, self._likelihood)
        new.seed, new._is_for_tails = self.seed, True
        return new

    def sample_at(self, level: int, z: Array, uniform: float, ranks: JobRanks) -> tuple[object, float]:
        """Return the value and the weight of the sample that the prior's normals z are steered to."""
        weight, *_ = self._steer(level, z, uniform, ranks)
        return self._predictors[level, ranks.comm.size].value, weight

    def build(self, level: int, ranks: JobRanks) -> str:
        return f"{super().build(level, ranks)}; given data"

    def prepare(self, level: int, ranks: JobRanks) -> None:
        if level == 0:
            ours = np.concatenate(list(self._likelihood.fingerprints().values()))
            if not ranks.everywhere(_are_same(ours, ranks.broadcast(ours))):
                raise ValueError("given= differs between the ranks. Give all of them the same data.")
        super().prepare(level, ranks)

    def _search(self, level: int, ranks: JobRanks) -> Plan:
        # A survey that an earlier search began is of no use on other ranks.
        if level and self.levels.is_guest(level - 1, ranks.comm.size):
            self._surveys.clear()

        def survey_of(number: int) -> Survey:
            if number not in self._surveys:
                self._surveys[number] = self._survey(number, ranks)
            self._predictor(number, ranks)
            return self._surveys[number]

        try:
            survey, is_paired = survey_of(level), self.scheme.sampling != "random"
            planning = Planning(level, self._max_level, survey_of, is_paired, self._is_for_tails)
            plan = planning.plan(self.plans[-1] if level else None)
        finally:
            self._surveys.pop(level, None)
        prior = {} if level else {name: np.array(rows) for name, rows in survey.prior_values.items() if rows}
        return replace(plan, calls=survey.predictor.calls, prior=prior)

    def _survey(self, level: int, ranks: JobRanks, purpose: int = SURVEY) -> Survey:
        seed = seeds.child(self.seed, level, OTHER_STREAMS, purpose)
        return Survey(self._predictor(level, ranks), self._likelihood, seed, self._announce)

    def _predictor(self, level: int, ranks: JobRanks) -> Predictor:
        if (key := (level, ranks.comm.size)) not in self._predictors:
            built = ranks.call(self._built, level, ranks)
            self._predictors[key] = ranks.call(Predictor, built, self.outputs, self._likelihood, ranks)
        predictor = self._predictors[key]
        predictor.ranks, predictor.after_call = ranks, partial(self._after_call, level, ranks)
        return predictor

    def _slice(self, level: int, ranks: JobRanks) -> Slice:
        predictor = self._predictor(level, ranks)
        if (key := (level, ranks.comm.size)) not in self._slices:
            plan = self.plans[level]
            if (vectors := plan.vectors(predictor.normals)) is None:
                raise ValueError(f"The stored directions do not fit the mesh of level {level}.")
            directions, self._mirrors[key] = vectors
            self._slices[key] = Slice(
                predictor, self._likelihood.altered(plan.offset, plan.softening), directions, plan.step
            )
        return self._slices[key]

    def _steer(
        self, level: int, z: Array, uniform: float, ranks: JobRanks, guess: Root | None = None
    ) -> tuple[float, Array, Root | None]:
        """Leave the level holding the sample for the prior's normals z. Return its weight and coordinates."""
        model, plan, root = self._slice(level, ranks), self.plans[level], None
        xi = model.pass_through(z)
        try:
            if isinstance(plan.proposal, Mixture):
                point = model(plan.proposal.place(xi, uniform))
                log_weight = plan.proposal.log_weight(model, point)
            else:
                root = plan.proposal.solve(model, xi, guess if plan.is_carried else None)
                point, log_weight = root.point, root.log_weight
        except InfinitePrediction:
            return 0.0, xi, None
        exponent = min(max(log_weight - plan.log_scale, EXPONENTS[0]), EXPONENTS[1])
        return math.exp(exponent) if root is None or root.is_solved else 0.0, point.x, root

    def _steered_pair(self, level: int, which: int, ranks: JobRanks) -> Iterator[tuple[int, object, float]]:
        """Yield the number, value and weight of the coarse level, and then those of the fine one."""
        models = {number: self._slice(number, ranks) for number in range(max(level - 1, 0), level + 1)}
        self.inputs.draw(level, which)
        normals = {number: model.predictor.normals.read() for number, model in models.items()}
        for number, model in models.items():
            if which % 2 and len(
                mirror := self._mirrors[number, ranks.comm.size]
            ):  # The opposite has been drawn.
                normals[number] = mirrored(-normals[number], mirror, model)
        uniform, root = self._uniforms(level, which)[0], None
        for number, model in models.items():
            weight, _, root = self._steer(number, normals[number], uniform, ranks, root)
            yield number, model.predictor.value, weight

    def _rows(self, level: int, value: object, weight: float, ranks: JobRanks) -> Rows:
        rows = ranks.call(self.outputs.rows, level, value)
        self.outputs.expect_shape(level, WEIGHT, ())
        return self._marked(self._built(level, ranks), rows | {WEIGHT: np.array([[weight]])})

    def _pair(self, level: int, which: int, ranks: JobRanks) -> Block:
        return tuple([self._rows(*each, ranks) for each in self._steered_pair(level, which, ranks)][::-1])

    def _first_pair(self, level: int, ranks: JobRanks) -> Block:
        for number in level - 1, level:
            self._predictor(number, ranks)
        return super()._first_pair(level, ranks)

    def _sample(self, level: int, index: int, ranks: JobRanks) -> Rows:
        """Return one level's values, only to compare it with the next. It leaves the noise as it was."""
        predictor = self._predictor(level, ranks)
        z = predictor.normals.read()
        weight, *_ = self._steer(level, z, 0.5, ranks)
        rows = self._rows(level, predictor.value, weight, ranks)
        predictor.normals.write(z)
        return rows

    def replay(self, level: int, index: int, ranks: JobRanks) -> tuple[object, object]:
        pair = self._steered_pair(level, self.scheme.realisation(index), ranks)
        values = [ranks.call(self.outputs.copy, number, value) for number, value, _ in pair]
        return values[-1], values[0] if level else None

    def most_probable(self, level: int, ranks: JobRanks) -> tuple[object, list[str]]:
        with self._showing_progress(ranks):
            survey = self._survey(level, ranks)
            if found := [plan for plan in self.plans[: level + 1] if len(plan.mode)]:
                layouts, mode = found[-1].layouts, found[-1].mode
            else:
                land = self._survey(0, ranks).landscape
                layouts, mode = land.layouts, land.span.portable(land.mode.point.x)
            z, warning = survey.most_probable(survey.predictor.normals.span(layouts).combined(mode))
        survey.predictor(z)
        return self.levels[level].compute, [warning] if warning else []

    def realisations(self, level: int, ranks: JobRanks, warn: Callable[[str], None]) -> Iterator[object]:
        """Yield a sample as many times as its weight holds a bound. Rounding that at random is exact."""
        survey, model = self._survey(level, ranks, purpose=REALISATIONS), self._slice(level, ranks)

        def sample() -> tuple[float, Array]:
            weight, x, _ = self._steer(level, survey.draw(), survey.rng.random(), ranks)
            return weight, model.normals(x)

        weights, end = list[float](), survey.predictor.calls + BOUND_CALLS
        while len(weights) < BOUND_SAMPLES or survey.predictor.calls < end:
            weights.append(sample()[0])
        if (largest := max(weights)) <= math.exp(EXPONENTS[0]):
            raise RuntimeError(f"All of {len(weights)} samples of level {level} have the weight zero.")
        scaled = np.array(weights) / largest
        bound, taken, repeated = largest * min(1, 2 * (scaled @ scaled) / scaled.sum()), 0, 0
        for text in self.plan_warnings(level):
            warn(text)
        for _ in count():
            weight, z = sample()
            for copy in range(int(min(weight / bound, 2.0**62) + survey.rng.random())):
                taken, repeated = taken + 1, repeated + (copy > 0)
                if repeated > 5 + taken / 4:
                    warn(
                        f"The weights on level {level} are so uneven that many realisations are repeats of "
                        "the one before. They have the posterior's distribution only over a long run."
                    )
                self._predictor(level, ranks)(z)
                yield self.levels[level].compute

    def warnings(self, count: int) -> list[str]:
        return [*self.plan_warnings(count - 1), *super().warnings(count)]

    def plan_warnings(self, level: int) -> list[str]:
        """Return the faults of a level's plan. Those of coarser levels cancel in the sum over the levels."""
        found = [text] if (text := self.plans[level].warning) else []
        if self.plans[level].is_altered:
            found.append(
                f"Level {level} is too coarse to fit the data, so its likelihood has been altered to help "
                "the finer levels, and its result is not the posterior. Use a finer level too."
            )
        return found

    def inference(self, count: int) -> Inference:
        plans = self.plans[:count]
        return Inference(
            data=self._likelihood.data,
            log_scales=[plan.log_scale for plan in plans],
            methods=[plan.method for plan in plans],
            search_calls=[plan.calls for plan in plans],
            prior=plans[0].prior,
            leave_one_out=[self._likelihood.by_name(plan.leave_one_out) for plan in plans],
            altered=max((level + 1 for level, plan in enumerate(plans) if plan.is_altered), default=0),
            is_trusted=not self.plan_warnings(count - 1),
            cause_of_zeros=FAILED_SOLVE + INFINITE_PREDICTION * bool(self.levels.on_failure),
        )

    def steering(self) -> Steering:
        fingerprints = enumerate(self._likelihood.fingerprints().values())
        arrays = {f"data/{k}": fingerprint for k, fingerprint in fingerprints}
        arrays["names"] = np.array([name.encode() for name in self._likelihood.data])
        return arrays | super().steering()

    def restore_steering(self, stored: Steering) -> str:
        if not stored:
            return "was made without given=, so its samples are the prior's"
        if (names := [name.decode() for name in stored["names"]]) != self._likelihood.names:
            return f"was made with other data: they had the names {names}, and have {self._likelihood.names}"
        for k, (name, new) in enumerate(self._likelihood.fingerprints().items()):
            if not _are_same(stored[f"data/{k}"], new):
                return (
                    f"was made with other data: the values, errors or distribution of given[{name!r}] differ"
                )
        self._slices = {}
        return super().restore_steering(stored)

    def constructor(self, level: int) -> str:
        return f"{super().constructor(self._max_level)[:-1]}, given=given)"


def _are_same(first: Array, second: Array) -> bool:
    """Whether two fingerprints are of the same data."""
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-13, atol=SAME_DATA)
