"""Exploring a level's posterior: draws from the prior, the directions that data inform, and the modes."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, count
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence
from scipy.optimize import minimize
from scipy.special import chdtri, softmax

from ...random import seeds
from ...random.directions import Layout
from ..errors import SampleError
from ..models.normals import Span, independent_draws
from ..records.tally import Array
from ..steering.plan import FUNCTIONS
from .likelihood import Likelihood
from .modes import INFORMED, LocalModel, descend, extended, find_mode, is_at
from .slices import STEPS, Point, Predictor, Slice

PRIOR_DRAWS = 256

#: If no draw of the prior is near the data, as many again are taken with this standard deviation.
WIDER = 2.0

#: The prior's draws of an array are kept, for plots, if it has at most this many entries.
MOST_ENTRIES = 64

#: More functions are tried while the noise outside them adds more than this to the misfit. That is about
#: what it adds to the variance of a log weight. The last, costliest number needs five times as much.
LEAKAGE, PROBES = 0.1, 6

#: The search for other modes takes about this many calls, but within these numbers of starts.
MODE_CALLS, FEWEST_STARTS, MOST_STARTS = 2000, 8, 48

#: It goes on, at up to ten times that cost, until it has taken this many times the starts of its last find.
PATIENCE = 3

#: The directions that matter elsewhere than at the mode come from this many calls, and are at most so many.
JACOBIAN_CALLS, MOST_JACOBIANS, MOST_EXTRA = 1000, 16, 10

#: A noise with no more directions than these is searched in all of them: for the sampler, and for the mode.
FEW_DIRECTIONS, MOST_DIRECTIONS = 6, 2500


class PriorDraw(NamedTuple):
    index: int  # type: ignore[assignment]
    scale: float
    log_likelihood: float
    misfit: float  #: The sum of the squared residuals.
    light_misfit: float  #: The same, if the errors were normal.


class Landscape(NamedTuple):
    """What a search in many directions has found."""

    layouts: list[Layout]
    span: Span
    whole: Slice  #: Along the span.
    is_smooth: bool
    mode: LocalModel  #: The heaviest, in the coordinates of the span.
    active: Array  #: Orthonormal rows: the directions that are informed at any point that was tried.
    modes: list[LocalModel]  #: All of them, in the coordinates of those.

    def informed(self) -> tuple[Array, list[LocalModel]]:
        """Return `active` and `modes` without the directions that are informed at no mode."""
        each_mode = np.vstack([mode.informed() for mode in self.modes])
        rows = extended(each_mode[:0], each_mode, 0.01)
        if not len(rows):
            return self.active, self.modes
        return rows @ self.active, [mode.within(rows) for mode in self.modes]


class Survey:
    """What can be learnt of one level without a plan. It is collective, and does its work on demand.

    ``announce(text)`` is told what it works on.
    """

    def __init__(
        self, predictor: Predictor, data: Likelihood, seed: SeedSequence, announce: Callable[[str], None]
    ) -> None:
        self.predictor, self.data, self.announce = predictor, data, announce
        self.rng = np.random.default_rng(seeds.child(seed, 0))
        self._seed, self._draw = seed, independent_draws(predictor.level, seeds.child(seed, 1))
        self._indices, self._light = count(2 * PRIOR_DRAWS), data.with_light_tails()
        #: Whether the search for modes had stopped finding new ones when it ended.
        self.has_all_modes = True
        #: The numbers and small arrays of the prior's draws.
        self.prior_values: dict[str, list[Array]] = {}

    def altered(self, offset: Array, softening: float) -> "Survey":
        """Return a new survey of the level, with a likelihood that is `Likelihood.altered`."""
        return Survey(self.predictor, self.data.altered(offset, softening), self._seed, self.announce)

    def discrepancy(self, coarser: Predictor) -> Array:
        """Return the predictions at the mode, less those of a coarser level for the same noise."""
        land = self.landscape
        z = coarser.normals.span(land.layouts).combined(land.span.portable(land.mode.point.x))
        return np.empty(0) if (theirs := coarser.attempt(z)) is None else land.mode.point.predicted - theirs

    def draw(self, index: int | None = None) -> Array:
        """Return normals from the prior: those with this index, or new ones."""
        self._draw(next(self._indices) if index is None else index)
        return self.predictor.normals.read()

    @cached_property
    def prior(self) -> list[PriorDraw]:
        """The prior's draws for which the model works."""
        self.announce("drawing from the prior")
        if not (draws := list(self._prior_draws(range(PRIOR_DRAWS), 1.0))):
            error, level = self.predictor.failure, self.predictor.level.number
            failure = SampleError(
                f"Level {level} failed for all of {PRIOR_DRAWS} draws from the prior, so the search for the "
                f"posterior cannot start. The last failed with {type(error).__name__}: {error}"
            )
            failure.level, failure.index, failure.seed = level, 0, self._seed.entropy
            raise failure from error
        return draws

    def _prior_draws(self, indices: range, scale: float) -> Iterator[PriorDraw]:
        for index in indices:
            if (predicted := self.predictor.attempt(scale * self.draw(index))) is None:
                continue
            for name, value in self.predictor.numbers.items() if scale == 1 else ():
                if name is not None and isinstance(value, np.ndarray) and value.size <= MOST_ENTRIES:
                    rows = self.prior_values.setdefault(name, [])
                    rows += [value.ravel()] * bool(np.isfinite(value).all())
            residuals = (each.residuals(predicted).clip(-1e100, 1e100) for each in (self.data, self._light))
            yield PriorDraw(
                index, scale, self.data.log_density(predicted), *(float(r @ r) for r in residuals)
            )

    def is_plausible(self, misfit: float) -> bool:
        """Whether a model that is right gives so large a misfit more often than once in a million."""
        return bool(misfit <= chdtri(self.data.size, 1e-6))

    @cached_property
    def _starts(self) -> list[PriorDraw]:
        """The draws that fit the data best, in turn with any others."""
        draws = self.prior
        if not self.is_plausible(min(each.misfit for each in draws)):
            draws = [*draws, *self._prior_draws(range(PRIOR_DRAWS, 2 * PRIOR_DRAWS), WIDER)]
        best = sorted(draws, key=lambda each: each.misfit)
        return list(dict.fromkeys(each for pair in zip(best, draws) for each in pair))

    def _normals_of(self, draw: PriorDraw) -> Array:
        return draw.scale * self.draw(draw.index)

    def leakage(self, model: Slice, here: LocalModel, *, at_mode: bool) -> float:
        """Return how much the noise outside a slice's directions adds to the misfit, on average."""
        total = 0.0
        for _ in range(PROBES):
            z = self.draw()
            change = model.derivative(here.point, z - model.coordinates(z) @ model.directions)
            total += here.leakage(change) + at_mode * float(change @ here.point.residuals) ** 2
        return total / PROBES

    def _resolved(self, z: Array, allowed: float) -> tuple[list[Layout], Span, Slice, LocalModel, bool]:
        """Take more functions until they hold what the data see of the noise near ``z``."""
        normals, predictor = self.predictor.normals, self.predictor
        model = Slice(predictor, self.data, np.empty((0, normals.size)), STEPS[0])
        is_smooth = model.choose_step(model(model.pass_through(z)), self.draw())
        step, found, least = model.step, None, math.inf
        for functions in FUNCTIONS:
            if found and least <= allowed * (5 if functions == FUNCTIONS[-1] else 1):
                break
            span = normals.span(layouts := normals.layouts(functions))
            if found and len(span) <= len(found[1]):
                continue
            self.announce(f"seeking the informed directions among {len(span)}")
            model = Slice(predictor, self.data, span, step)
            point = model(model.pass_through(z))
            here = LocalModel(point, model.jacobian(point))
            if (leakage := self.leakage(model, here, at_mode=False)) < least or not found:
                found, least = (layouts, span, model, here, is_smooth), leakage
        assert found is not None
        return found

    @cached_property
    def landscape(self) -> Landscape:
        """The modes and the directions."""
        layouts, span, whole, first, is_smooth = self._resolved(self._normals_of(self._starts[0]), LEAKAGE)
        jacobians = [first.jacobian]
        for draw in self._starts[1 : min(JACOBIAN_CALLS // len(span), MOST_JACOBIANS)]:
            jacobians.append(whole.jacobian(whole(whole.pass_through(self._normals_of(draw)))))
        whole.rest = np.zeros_like(whole.rest)
        self.announce("seeking the mode")
        origin = np.zeros(len(span))
        start = whole.attempt(origin) or whole(first.point.x)
        mode = find_mode(whole, start, 0.02, gradually=True)
        if not is_smooth:  # The first point may lie where the predictions have saturated.
            is_smooth = whole.choose_step(mode.point, self.draw())
        self.announce("seeking other modes")
        others = []
        if not self.data.is_normal:  # A long tail hides the mode that fits an outlier from all draws.
            light = Slice(self.predictor, self._light, span, whole.step)
            others = [find_mode(light, light(mode.point.x), 0.02, gradually=True).point.x]
            jacobians.append(whole.jacobian(whole(others[0])) * math.sqrt(len(jacobians)))
        for _ in range(2):
            active = self._active(mode, jacobians)
            modes = self._modes(whole.within(active), mode, active, others)
            heaviest = max(modes, key=lambda each: each.log_mass)
            if heaviest.log_mass < modes[0].log_mass + 1:
                break
            jacobians.append(mode.jacobian)
            mode = find_mode(whole, whole(heaviest.point.x @ active), 0.02)
        return Landscape(layouts, span, whole, is_smooth, mode, active, modes)

    def _active(self, mode: LocalModel, jacobians: list[Array]) -> Array:
        if len(mode.point.x) <= FEW_DIRECTIONS:
            return np.eye(len(mode.point.x))
        elsewhere = np.vstack(jacobians) / math.sqrt(len(jacobians))
        return extended(mode.informed(), elsewhere, INFORMED, MOST_EXTRA)

    def _modes(self, model: Slice, mode: LocalModel, active: Array, others: list[Array]) -> list[LocalModel]:
        """Return this mode, and those that its opposite, ``others`` and the prior's draws descend to."""
        main = mode.within(active)
        if not len(model):
            return [main]
        modes, begun, last_new = [descend(model, main, 1e-4)], self.predictor.calls, 0
        first = [-main.point.x, *(active @ x for x in others)]
        starts = chain(first, (model.coordinates(self._normals_of(draw)) for draw in self._starts))
        for number, x in enumerate(starts):
            spent = self.predictor.calls - begun
            self.has_all_modes = number >= PATIENCE * last_new
            is_spent = number >= FEWEST_STARTS and (spent > MODE_CALLS or number > MOST_STARTS)
            if is_spent and self.has_all_modes or spent > 10 * MODE_CALLS:
                break
            if point := model.attempt(x):
                found = descend(model, LocalModel(point, model.jacobian(point)), 1e-4, known=modes)
                is_lower = found.point.misfit < min(each.point.misfit for each in modes) - 1
                is_stationary = found.distance(found.step) <= 1e-4
                if (is_lower or is_stationary) and not any(is_at(each, found.point.x) for each in modes):
                    is_apart = all(np.linalg.norm(each.point.x - found.point.x) > 0.5 for each in modes)
                    if is_apart and found.log_mass > max(each.log_mass for each in modes) - 7:
                        last_new = number
                    modes.append(found)
        shares = softmax([each.log_mass for each in modes])
        return [each for k, (each, share) in enumerate(zip(modes, shares)) if k == 0 or share > 1e-4]

    def most_probable(self, start: Array) -> tuple[Array, str]:
        """Return the normals of the mode near ``start``, and a warning if it was not reached."""
        normals, leakage = self.predictor.normals, 0.0
        if is_exact := normals.dimension <= MOST_DIRECTIONS:
            whole = Slice(self.predictor, self.data, normals.span(None), STEPS[0])
            whole.choose_step(whole(whole.coordinates(start)), self.draw())
        else:
            whole = self._resolved(start, LEAKAGE / 100)[2]
            whole.rest = np.zeros_like(whole.rest)
        self.announce("seeking the mode")
        mode = find_mode(whole, whole(whole.coordinates(start)), 1e-5)
        x = mode.point.x if self.data.is_normal else _polished(whole, mode)
        if not is_exact:
            leakage = self.leakage(whole, mode, at_mode=False)
        gap = math.sqrt(mode.distance(mode.step) + leakage)
        text = (
            f"The search for the mode stopped about {gap:.2g} standard deviations of the posterior from it. "
            "The model may not be smooth there, or the data see finer details than the search can move."
        )
        if gap <= 1 and not self.is_plausible(mode.point.misfit):
            text = (
                f"The mode on level {self.predictor.level.number} fits the data far worse than their errors "
                "and the prior allow. The level may be too coarse for them, so try a finer one. If that does "
                "not help, check the data."
            )
        return whole.normals(x), text if gap > 1 or not self.is_plausible(mode.point.misfit) else ""


def _polished(whole: Slice, mode: LocalModel) -> Array:
    """Go from the least residuals to the greatest density. For data that are not normal, they differ."""
    rows = mode.informed(1e-3)
    model, root = (
        whole.within(rows),
        mode.within(rows).power(-0.5, np.eye(len(rows))),
    )

    def coordinates(u: Array) -> Array:
        return rows @ mode.point.x + u @ root

    def loss(u: Array) -> float:
        point: Point | None = model.attempt(coordinates(u))
        return min(-model.log_density(point), 1e100) if point else 1e100

    start = np.zeros(len(rows))
    return (
        coordinates(minimize(loss, start, options={"eps": 1e-4, "gtol": 1e-3}).x if len(rows) else start)
        @ rows
    )
