"""Choosing how a level is sampled, from trials of the methods.

The weighted prior serves weak data. Randomise-then-optimise serves strong data in any number of directions,
but it is exact only if its equation has one root, so it is checked in ways that do not rest on it. A tempered
mixture takes its place where that is in doubt and the directions are few.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..models.normals import LevelNormals
from ..records.tally import Array
from .mixture import Mixture, effective_count, temper
from .modes import Linearisation, descend
from .optimisation import STRONG, Optimisation
from .plan import Plan
from .slices import STEPS, Slice
from .survey import FEW_DIRECTIONS, Landscape, Survey

#: The prior is not steered if this share of its draws is effective.
WEAK_DATA = 0.3

#: The optimisation's trial takes about this many calls, but within these numbers of samples.
TRIAL_CALLS, FEWEST_TRIALS, MOST_TRIALS = 3000, 32, 200

#: A method is in trouble if its samples miss this share of the posterior.
MISSED = 2e-3

#: A point whose weight is this many times the mean is drawn too seldom for a run to show it.
RARE_WEIGHT = 30

#: If no determinant of a trial is below this fraction of the mode's, the map folds only beyond 5 deviations.
FAR_FROM_FOLDS = 0.75

#: A mixture is preferred if this share of its samples is effective. With less than the second it is useless.
GOOD_SHARE, LEAST_SHARE = 0.15, 0.01

#: A mixture is fitted in at most this many directions, and tried with this many samples.
MOST_MIXED, MIXTURE_TRIALS = 32, 1000

#: A level with at most this many directions in all is cheap, and tries the mixture of the one below.
CHEAP_LEVEL, CARRIED_TRIALS = 20_000, 100


class Trial(NamedTuple):
    """What some samples of a method have shown."""

    share: float
    log_evidence: float
    trouble: str = ""
    is_nearly_linear: bool = False


def _trial_of(log_weights: Array) -> Trial:
    effective = effective_count(log_weights)
    log_mean = float(logsumexp(log_weights)) - math.log(len(log_weights)) if effective else 0.0
    return Trial(effective / len(log_weights), log_mean)


def directions_of(plan: Plan, normals: LevelNormals) -> Array | None:
    """Return a plan's directions on a level, as orthonormal rows; None if the level cannot tell them apart."""
    if not len(plan.directions):
        return np.empty((0, normals.size))
    return normals.orthonormalised(normals.span(plan.layouts).combined(plan.directions))


def choose_plan(
    survey: Survey, below: Plan | None, finer: Callable[[], Survey] | None, again: Callable[[float], Survey]
) -> Plan:
    """Return a level's plan. ``finer()`` surveys the next level, and ``again(k)`` this one with softer data."""
    if below and below.softening == 1 and (plan := _carried(survey, below)):
        return plan
    plan = _searched(survey)
    if finer and len(plan.mode) and (plan.warning or plan.share < GOOD_SHARE):
        misfit = survey.landscape.mode.point.misfit
        # Only the finest level must be exact. If the next one fits far better, this one's error is the cause.
        if not survey.is_plausible(misfit) and finer().landscape.mode.point.misfit < misfit / 2:
            softening = math.sqrt(misfit / survey.data.size)
            return replace(_searched(again(softening)), softening=softening)
    return plan


def _carried(survey: Survey, below: Plan) -> Plan | None:
    """Return the plan of the level below, adjusted to this one, or None if it does not suit."""
    survey.announce("adjusting the directions")
    if (directions := directions_of(below, survey.predictor.normals)) is None:
        return None
    model = Slice(survey.predictor, survey.data, directions, below.step)
    plan = replace(below, is_carried=True, prior={})
    if isinstance(proposal := below.proposal, Mixture):
        plan = replace(plan, proposal=(proposal := proposal.carried(model)))
        if survey.predictor.normals.dimension > CHEAP_LEVEL:
            return plan
        trial = _try_mixture(survey, model, proposal, CARRIED_TRIALS)
        # The weighted prior may also have suited only because the level below was blind to the data.
        is_poor = (
            trial.share < below.share / 3 or not len(directions) and trial.log_evidence < below.log_scale - 5
        )
        return None if is_poor else replace(plan, log_scale=trial.log_evidence)
    if not (point := model.attempt(proposal.centre)):
        return None
    is_smooth = model.choose_step(point, survey.draw())
    mode = descend(model, Linearisation(point, model.jacobian(point)), 1e-6)
    if not (is_smooth or below.warning) or survey.leakage(model, mode, at_mode=True) > 1 + 3 * below.leakage:
        return None
    proposal = Optimisation.about(mode, len(proposal.root))
    return replace(
        plan, proposal=proposal, step=model.step, log_scale=proposal.log_weight(model, mode.point, None)
    )


def _searched(survey: Survey) -> Plan:
    """Return the best plan that a search on this level finds."""
    logs, misfits = np.array([(each.log_likelihood, each.misfit) for each in survey.prior]).T
    prior, size = _trial_of(logs), survey.data.size
    # Weights are even, too, if all draws are equally far from the data.
    if prior.share >= WEAK_DATA and softmax(logs) @ misfits <= size + 3 + 3 * math.sqrt(2 * size):
        return Plan(
            [], np.empty((0, 0)), np.empty(0), Mixture.prior(0), STEPS[0], prior.log_evidence, prior.share
        )

    land = survey.landscape
    rows = land.mode.informed()
    model = land.whole.within(rows)
    start = Linearisation(land.mode.point._replace(x=rows @ land.mode.point.x), land.mode.jacobian @ rows.T)
    mode = descend(model, start, 1e-6)
    leakage = survey.leakage(model, mode, at_mode=True)
    proposal = Optimisation.about(mode, int(np.sum(land.mode.strengths > STRONG)))
    trial = _try_optimisation(survey, model, proposal, land)
    portable = land.span.portable(land.mode.point.x)
    plan = Plan(
        land.layouts,
        land.span.portable(rows),
        portable,
        proposal,
        model.step,
        trial.log_evidence,
        trial.share,
        leakage,
    )
    is_doubtful = bool(trial.trouble) or trial.share < GOOD_SHARE
    dimension = len(land.active)
    if 0 < dimension <= MOST_MIXED and (
        is_doubtful or dimension <= FEW_DIRECTIONS and not trial.is_nearly_linear
    ):
        survey.announce("tempering")
        model = land.whole.within(land.active)
        mixture = temper(model, land.modes, survey.draw, survey.rng)
        other = _try_mixture(survey, model, mixture, MIXTURE_TRIALS)
        least = 0 if not trial.share else LEAST_SHARE if trial.trouble else min(GOOD_SHARE, trial.share)
        if other.share >= least and other.share >= min(LEAST_SHARE, trial.share):
            directions = land.span.portable(land.active)
            return Plan(
                land.layouts, directions, portable, mixture, model.step, other.log_evidence, other.share
            )
    if not trial.trouble:
        return plan
    warning = (
        f"{trial.trouble} The data inform too many directions for tempering to take over, so the result may "
        "be off by more than its error. Narrow the prior, or give the data larger errors."
    )
    return replace(plan, warning=warning)


def _try_mixture(survey: Survey, model: Slice, mixture: Mixture, count: int) -> Trial:
    logs = np.full(count, -np.inf)
    for k, uniform in enumerate(survey.rng.random(count)):
        if point := model.attempt(mixture.place(model.pass_through(survey.draw()), uniform)):
            logs[k] = mixture.log_weight(model, point)
    return _trial_of(logs)


def _try_optimisation(survey: Survey, model: Slice, proposal: Optimisation, land: Landscape) -> Trial:
    """Take some samples, and measure what they miss. All roots of a sample together have its true weight."""
    survey.announce("trying the sampler")
    logs: list[float] = []
    others, determinants = [-math.inf], [0.0]
    end, strong, failed = survey.predictor.calls + TRIAL_CALLS, len(proposal.root), 0
    while (
        len(logs) < FEWEST_TRIALS
        or len(logs) < MOST_TRIALS
        and survey.predictor.calls < end
        and len(determinants) > 1
    ):
        xi, root = model.pass_through(survey.draw()), None
        with suppress(Exception):
            root = proposal.solve(model, xi)
        logs.append(root.log_weight if root else -math.inf)
        if not (root and root.is_solved):
            failed += 1
            continue
        if root.jacobian is not None:
            sign, size = np.linalg.slogdet(proposal.root @ root.jacobian)
            determinants.append(size if sign > 0 else -math.inf)
        x = root.point.x.copy()
        x[:strong] = -x[:strong] if len(logs) % 2 else 1.5 * model.coordinates(survey.draw())[:strong]
        with suppress(Exception):
            other = proposal.other_root(model, xi, x)
            if abs(other.point.x - root.point.x).max(initial=0) > 0.01:
                others.append(other.log_weight)
    trial = _trial_of(np.array(logs))
    twice = math.exp(min(logsumexp(others) - trial.log_evidence - math.log(len(logs)), 50))
    apart = 1 - softmax([mode.log_mass for mode in land.modes])[0]
    unreached = _unreached(survey, model, proposal, trial.log_evidence)
    causes = (
        (apart, f"The posterior has more than one mode, and the samples miss about {apart:.1%} of it."),
        (
            not land.is_smooth,
            "The predictions are not smooth in the noise, as happens with a threshold or with a loose "
            "tolerance of a solver, so the weights are not exact.",
        ),
        (failed, f"The solve for a sample failed in {failed} of {len(logs)} trials."),
        (
            twice,
            f"The solve for a sample can have two roots, and the samples miss about {twice / (1 + twice):.1%} "
            "of the posterior.",
        ),
        (
            unreached,
            "The predictions saturate, or the likelihood has a long tail, and the samples hardly reach "
            f"about {unreached / (1 + unreached):.1%} of the posterior.",
        ),
    )
    trouble = next((text for amount, text in causes if amount > MISSED), "")
    is_nearly_linear = trial.share > 0.8 and min(determinants) > math.log(FAR_FROM_FOLDS)
    return trial._replace(trouble=trouble, is_nearly_linear=is_nearly_linear)


def _unreached(survey: Survey, model: Slice, proposal: Optimisation, log_evidence: float) -> float:
    """Return the posterior's mass that the prior's draws show where the samples seldom go, over the rest."""
    total, draws = 0.0, sorted(survey.prior, key=lambda each: -each.log_likelihood)
    for draw in draws:
        if (
            total > MISSED
            or (mass := math.exp(min(draw.log_likelihood - log_evidence, 50)) / len(draws)) < MISSED / 20
        ):
            break
        with suppress(Exception):
            point = model(model.pass_through(survey.draw(draw.index)))
            log_weight = proposal.log_weight(model, point, proposal.jacobian(model, point))
            total += mass * (log_weight > log_evidence + math.log(RARE_WEIGHT))
    return total
