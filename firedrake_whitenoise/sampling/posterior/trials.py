"""Trial samples of each method, and what they show of the part of the posterior that it misses."""

import math
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from ..records.tally import Array
from .mixture import Mixture, effective_count
from .optimisation import Optimisation
from .slices import Slice
from .survey import Survey

#: The optimisation's trial takes about this many calls, but within these numbers of samples.
TRIAL_CALLS, FEWEST_TRIALS, MOST_TRIALS = 2000, 32, 200

#: A method is in trouble if its samples miss this share of the posterior.
MISSED = 2e-3

#: A point whose weight is this many times the mean is drawn too seldom for a run to show it.
RARE_WEIGHT = 30

#: Two roots are different if they are this far apart, in standard deviations of the prior.
APART = 0.01

#: If no determinant of a trial is below this fraction of the mode's, the map folds only beyond 5 deviations.
FAR_FROM_FOLDS = 0.75

#: Mirrored pairs are compared with opposite ones in this many of each, for at most this many numbers.
PAIRS, MOST_NUMBERS = 12, 8


class Trial(NamedTuple):
    """What some samples of a method have shown."""

    share: float
    log_evidence: float
    trouble: str = ""  #: Why they miss a part of the posterior, if they do.
    is_nearly_linear: bool = False

    @classmethod
    def of(cls, log_weights: Array) -> Self:
        effective = effective_count(log_weights)
        log_mean = float(logsumexp(log_weights)) - math.log(len(log_weights)) if effective else 0.0
        return cls(effective / len(log_weights), log_mean)


def try_mixture(survey: Survey, model: Slice, mixture: Mixture, count: int) -> Trial:
    """Take ``count`` samples."""
    logs = np.full(count, -np.inf)
    for k, uniform in enumerate(survey.rng.random(count)):
        if point := model.attempt(mixture.place(model.pass_through(survey.draw()), uniform)):
            logs[k] = mixture.log_weight(model, point)
    return Trial.of(logs)


def try_optimisation(survey: Survey, model: Slice, proposal: Optimisation) -> Trial:
    """Take some samples, and solve for each again from elsewhere. The weights of other roots are missed."""
    survey.announce("trying the sampler")
    logs: list[float] = []
    others, determinants = [-math.inf], [0.0]
    end, strong, failed = survey.predictor.calls + TRIAL_CALLS, len(proposal.root), 0
    for number in range(MOST_TRIALS):
        is_linear = len(determinants) == 1
        if number >= FEWEST_TRIALS and (is_linear or survey.predictor.calls > end):
            break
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
        x[:strong] = -x[:strong] if number % 2 else 1.5 * model.coordinates(survey.draw())[:strong]
        with suppress(Exception):
            other = proposal.other_root(model, xi, x)
            if abs(other.point.x - root.point.x).max(initial=0) > APART:
                others.append(other.log_weight)

    trial, land = Trial.of(np.array(logs)), survey.landscape
    twice = softmax([logsumexp(others), trial.log_evidence + math.log(len(logs))])[0]
    apart = 1 - softmax([mode.log_mass for mode in land.modes])[0]
    unreached = _unreached(survey, model, proposal, trial.log_evidence)
    rough = "The predictions are not smooth in the noise, as with a threshold or a solver's loose tolerance"
    causes = (
        (apart, f"The posterior has more than one mode, and the samples miss about {apart:.1%} of it."),
        (not land.is_smooth, f"{rough}, so the weights are not exact."),
        (failed, f"The solve for a sample failed in {failed} of {len(logs)} trials."),
        (
            twice,
            f"The solve for a sample can have two roots, and so misses about {twice:.1%} of the posterior.",
        ),
        (
            unreached,
            "The predictions saturate or the likelihood has a long tail, where the samples seldom go.",
        ),
    )
    return trial._replace(
        trouble=next((text for amount, text in causes if amount > MISSED), ""),
        is_nearly_linear=trial.share > 0.8 and min(determinants) > math.log(FAR_FROM_FOLDS),
    )


def _unreached(survey: Survey, model: Slice, proposal: Optimisation, log_evidence: float) -> float:
    """Return a lower bound on the posterior's mass where the samples seldom go, from the prior's draws."""
    total, draws = 0.0, sorted(survey.prior, key=lambda each: -each.log_likelihood)
    for draw in draws:
        mass = math.exp(min(draw.log_likelihood - log_evidence, 50)) / len(draws)
        if total > MISSED or mass < MISSED / 20:
            break
        with suppress(Exception):
            point = model(model.pass_through(survey.draw(draw.index)))
            log_weight = proposal.log_weight(model, point, proposal.jacobian(model, point))
            total += mass * (log_weight > log_evidence + math.log(RARE_WEIGHT))
    return total


def try_mirror(survey: Survey, model: Slice, proposal: Optimisation) -> Array:
    """Return orthonormal rows in the landscape's span, to mirror pairs in; none if opposite pairs do as well.

    A weighted deviation w (Q − μ) is mostly w times the linear part of Q. Opposite noises have unrelated
    weights, so that does not cancel. Noises that differ only along the gradient of Q have like weights.
    """
    land, predictor = survey.landscape, survey.predictor
    none = np.empty((0, len(land.span)))
    names = [name for name, rows in survey.prior_values.items() if rows and name not in survey.data.names]
    names = [name for name in names if survey.prior_values[name][0].size <= MOST_NUMBERS]

    def numbers() -> Array:
        found = np.concatenate([np.ravel(predictor.numbers[name]) for name in names])
        return predictor.normals.comm.bcast(found[:MOST_NUMBERS])

    def numbers_at(z: Array) -> Array:
        predictor(z)
        return numbers()

    def sample(z: Array) -> Array:
        return np.r_[proposal.solve(model, model.pass_through(z)).log_weight, numbers()]

    if not names:
        return none
    survey.announce("trying pairs of samples")
    with suppress(Exception), np.errstate(invalid="raise"):
        z = land.mode.point.x @ land.span
        here = numbers_at(z)
        changes = np.array([numbers_at(z + model.step * land.span[k]) - here for k in range(len(land.span))])
        if not (varies := np.linalg.norm(changes, axis=0) > 0).any():
            return none
        gradients = land.mode.power(-0.5, changes.T[varies])
        _, sizes, rows = np.linalg.svd(gradients / np.linalg.norm(gradients, axis=1)[:, None], False)
        mirror = (rows := rows[sizes > 0.1]) @ land.span
        draws = (survey.draw() for _ in range(PAIRS))
        trios = np.array([[*map(sample, (z, -z, mirrored(z, mirror, model)))] for z in draws])
        weights, values = softmax(trios[..., :1]), trios[..., 1:][..., varies]
        deviations = weights * (values - np.sum(weights * values, axis=(0, 1)))
        opposite, mirrored_pairs = ((deviations[:, 0] + deviations[:, k]).var(axis=0) for k in (1, 2))
        return rows if np.mean(np.log(mirrored_pairs + 1e-300) - np.log(opposite + 1e-300)) < 0 else none
    return none


def mirrored(z: Array, mirror: Array, model: Slice) -> Array:
    """Return normals with the opposite coordinates along some orthonormal rows."""
    return z - 2 * model.predictor.normals.summed(mirror @ z) @ mirror
