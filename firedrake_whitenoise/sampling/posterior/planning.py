"""Choosing how a level is sampled.

The weighted prior serves weak data. Randomise-then-optimise serves strong data in any number of directions,
but it is exact only if its equation has one root, so it is checked in ways that do not rest on it. A tempered
mixture takes its place where that is in doubt and the directions are few.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from .mixture import Mixture, temper
from .modes import LocalModel, descend
from .optimisation import STRONG, Optimisation
from .plan import Plan
from .slices import STEPS, Slice
from .survey import FEW_DIRECTIONS, Survey
from .trials import Trial, try_mirror, try_mixture, try_optimisation

#: The prior is not steered if this share of its draws is effective.
WEAK_DATA = 0.3

#: A mixture is preferred if this share of its samples is effective. With less than the second it is useless.
GOOD_SHARE, LEAST_SHARE = 0.15, 0.01

#: A mixture is fitted in at most this many directions, and tried with this many samples.
MOST_MIXED, MIXTURE_TRIALS = 32, 1000

#: A level with at most this many directions in all is cheap, and tries the mixture of the one below.
CHEAP_LEVEL, CARRIED_TRIALS = 20_000, 100

#: A level is searched afresh if its posterior is narrower or wider than that of the one below by this factor,
#: in any direction. Up to level LAST_RETRY, it also is if it fits data far better that the one below cannot.
OTHER_WIDTH, LAST_RETRY = 2.0, 2

#: Below LAST_RETRY, a level whose misfit is this many times a plausible one gets a finer level's predictions
#: at the mode. Levels beyond it are not built for that, as the tolerance may not need them.
FAR_OFF = 4


@dataclass
class Planning:
    """The search on one level. It is collective."""

    level: int
    max_level: int
    #: Returns the survey of this level or of a finer one, which keeps what it has found.
    survey_of: Callable[[int], Survey]
    #: Whether samples may come in pairs.
    is_paired: bool
    #: Whether the samples may be wanted far out in the tails, where even weak data must be steered to.
    is_for_tails: bool = False

    def plan(self, below: Plan | None) -> Plan:
        """Return the level's plan, given that of the one below."""
        survey = self.survey_of(self.level)
        if below and not below.is_altered and (plan := self._carried(survey, below)):
            return plan
        if not self.is_for_tails and (plan := _weighted_prior(survey)):
            return plan
        # Only the finest level must have the true likelihood. One that cannot fit the data would have a wild
        # posterior, which the next correction would have to undo.
        misfit, best, offset = survey.landscape.mode.point.misfit, self.level, np.empty(0)
        while best < LAST_RETRY and self._is_too_coarse(best, FAR_OFF):
            best += 1
        if best > self.level:
            offset = self.survey_of(best).discrepancy(survey.predictor)
        plan = replace(self._searched(survey.altered(offset, 1) if len(offset) else survey), offset=offset)
        if (plan.warning or plan.share < GOOD_SHARE) and self._is_too_coarse(self.level, 1):
            softening = math.sqrt(misfit / survey.data.size)
            softer = survey.altered(offset, softening)
            return replace(
                _weighted_prior(softer) or self._searched(softer), offset=offset, softening=softening
            )
        return plan

    def _is_too_coarse(self, level: int, margin: float) -> bool:
        """Whether a level's misfit is implausible by this factor, and the next level's is far smaller."""
        misfit = (survey := self.survey_of(level)).landscape.mode.point.misfit
        if level >= self.max_level or survey.is_plausible(misfit / margin):
            return False
        return self.survey_of(level + 1).landscape.mode.point.misfit < misfit / 2

    def _carried(self, survey: Survey, below: Plan) -> Plan | None:
        """Return the plan of the level below, adjusted to this one, or None if it does not suit."""
        normals = survey.predictor.normals
        survey.announce("adjusting the directions")
        if (vectors := below.vectors(normals)) is None:
            return None
        model = Slice(survey.predictor, survey.data, vectors[0], below.step)
        plan = replace(below, is_carried=True, prior={}, leave_one_out=np.empty(0))
        if isinstance(proposal := below.proposal, Mixture):
            plan = replace(plan, proposal=(proposal := proposal.carried(model)))
            if normals.dimension > CHEAP_LEVEL:
                return plan
            trial = try_mixture(survey, model, proposal, CARRIED_TRIALS)
            # The weighted prior may have suited only because the level below was blind to the data.
            was_blind = not len(model) and trial.log_evidence < below.log_scale - 5
            return (
                None
                if was_blind or trial.share < below.share / 3
                else replace(plan, log_scale=trial.log_evidence)
            )

        if not (point := model.attempt(proposal.centre)):
            return None
        is_smooth = model.choose_step(point, survey.draw())
        mode = descend(model, LocalModel(point, model.jacobian(point)), 1e-6)
        new, misfit = Optimisation.about(mode, len(proposal.root)), mode.point.misfit
        ratios = np.linalg.svd(np.linalg.solve(new.root, proposal.root), compute_uv=False)
        fits_at_last = not survey.is_plausible(below.misfit) and misfit < below.misfit / 2
        if (
            not (is_smooth or below.warning)
            or (abs(np.log(ratios)) > math.log(OTHER_WIDTH)).any()
            or (fits_at_last and self.level <= LAST_RETRY)
            or survey.leakage(model, mode, at_mode=True) > 1 + 3 * below.leakage
        ):
            return None
        log_scale, leave_one_out = new.log_weight(model, mode.point, None), mode.leave_one_out(survey.data)
        return replace(
            plan,
            proposal=new,
            step=model.step,
            log_scale=log_scale,
            misfit=misfit,
            leave_one_out=leave_one_out,
        )

    def _searched(self, survey: Survey) -> Plan:
        """Return the best plan that a search on this level finds."""
        land = survey.landscape
        model = land.whole.within(rows := land.mode.informed())
        mode = descend(model, land.mode.within(rows), 1e-6)
        leakage = survey.leakage(model, mode, at_mode=True)
        proposal = Optimisation.about(mode, int(np.sum(land.mode.strengths > STRONG)))
        trial = try_optimisation(survey, model, proposal)
        plan = Plan(
            proposal,
            trial.log_evidence,
            trial.share,
            step=model.step,
            layouts=land.layouts,
            directions=land.span.portable(rows),
            mode=land.span.portable(land.mode.point.x),
            misfit=mode.point.misfit,
            leave_one_out=mode.leave_one_out(survey.data),
            leakage=leakage,
        )
        # A mixture's weights are uneven in the tails, so there a mere suspicion does not call for one.
        is_safe = self.is_for_tails or trial.is_nearly_linear
        may_fold = len(land.active) <= FEW_DIRECTIONS and not is_safe
        if (trial.trouble or trial.share < GOOD_SHARE or may_fold) and 0 < len(land.active) <= MOST_MIXED:
            survey.announce("tempering")
            # In the tails of a direction that the data do not inform, the widest component would take over.
            active, modes = land.informed() if self.is_for_tails else (land.active, land.modes)
            mixed = land.whole.within(active)
            mixture = temper(mixed, modes, survey.draw, survey.rng)
            share, log_scale, *_ = try_mixture(survey, mixed, mixture, MIXTURE_TRIALS)
            if share < GOOD_SHARE and len(modes) > 1 and survey.has_all_modes:
                mixed.rest = np.zeros_like(mixed.rest)
                other = Mixture.of_modes(modes).anchored(mixed)
                if (better := try_mixture(survey, mixed, other, MIXTURE_TRIALS)).share > max(
                    share, GOOD_SHARE
                ):
                    mixture, (share, log_scale, *_) = other, better
            if share >= min(LEAST_SHARE if trial.trouble else GOOD_SHARE, trial.share):
                directions = land.span.portable(active)
                return replace(
                    plan, proposal=mixture, directions=directions, log_scale=log_scale, share=share
                )
        if trial.trouble:
            advice = "Narrow the prior, give the data larger errors, or leave out the data that cause it."
            text = (
                f"{trial.trouble} Tempering could not take over, so the error may be far larger than stated."
            )
            plan = replace(plan, warning=f"{text} {advice}")
        if self.is_paired and trial.share:
            plan = replace(plan, mirror=land.span.portable(try_mirror(survey, model, proposal)))
        return plan


def _weighted_prior(survey: Survey) -> Plan | None:
    """Return the plan that steers nothing, if the data are weak enough for it."""
    logs, misfits, light = np.array([each[2:] for each in survey.prior]).T
    trial, size = Trial.of(logs), survey.data.size
    # With long tails they are even if no draw has come near a narrow peak.
    if Trial.of(-light / 2).share < WEAK_DATA / 2:
        return None
    # Weights are even, too, if all draws are equally far from the data.
    if trial.share >= WEAK_DATA and softmax(logs) @ misfits <= size + 3 + 3 * math.sqrt(2 * size):
        return Plan(Mixture.prior(0), trial.log_evidence, trial.share, step=STEPS[0])
    return None
