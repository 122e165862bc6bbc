"""The warning for a statistic that has not converged: what it lacks, and what to do about it."""

import math
from collections.abc import Sequence

from ..distributions.statistic import DistributionStatistic
from ..statistics.goal import Goal
from ..statistics.mean import Statistic
from ..statistics.planner import MAX_FINAL_BIAS

RARE_EVENTS = " For a rare event, call the estimator's probability(above=...), which steers the noise to it."

INFINITE = (
    "Some samples are infinite, as the model or on_failure gave them, and they spoil this estimate. "
    "Probabilities, and quantiles that are short of those samples, are not affected. For a mean, let "
    "on_failure return a finite value."
)


def convergence_warning(
    statistic: Statistic,
    goal: Goal | None,
    counts: list[int],
    unfinished: Sequence[int] | None,
    rare_event_advice: str = "",
) -> str:
    """Return the warning, or "" for none. ``unfinished`` is the plan that the time budget cut short."""
    if statistic.is_infinite:
        return INFINITE
    tolerance = goal.tolerance(statistic.size) if goal else math.inf
    bias = "is not known" if math.isnan(statistic.bias) else f"about {statistic.bias:.2e}"
    asked = f", for a tolerance of {tolerance:.2e}" if tolerance < math.inf else ""
    errors = f"The standard error is {statistic.error:.2e} and the bias {bias}{asked}."
    refinement, n = statistic.bias_model.refinement, counts[0]
    search = "Give a looser rmse, or search for longer with more initial_samples or with run()."
    search += rare_event_advice

    if unfinished is not None:
        missing = [max(n - count, 0) for n, count in zip(unfinished, counts + [0] * len(unfinished))]
        return (
            f"The time budget (max_seconds) ran out with {missing} samples of the present plan missing, "
            f"by level. {errors} Call again to go on."
            + " The search for the posterior counts too, and is not repeated."
            * bool(statistic.setting.weights)
        )
    if goal is None or statistic.meets(tolerance):
        stalled = tolerance == math.inf and refinement.stalls and not statistic.bias <= statistic.error
        return refinement.advice() if stalled else ""
    if isinstance(statistic, DistributionStatistic):
        if statistic.is_on_a_step(goal):
            return (
                f"This quantile is on a step of the distribution: the quantity takes no values between "
                f"{statistic.gap[0]:.6g} and {statistic.gap[1]:.6g}, and {n} samples cannot tell the "
                "probability below that gap from the one that was asked for. So the quantile may be at "
                "either end, and if the two probabilities are equal, no number of samples decides it. "
                "Ask for cdf() in the gap, or for another probability."
            )
        if statistic.exceeds_keep_limit(goal):
            return (
                f"No more samples can be kept, and the target needs them. {errors} "
                "Give MLMC a larger keep_bytes, or ask for a looser tolerance."
            )
        if statistic.unseen:
            return (
                f"None of {n} samples lies beyond this value, which bounds the probability there by "
                f"{3 / n:.1e} (with 95% confidence) and does not meet the tolerance. {search}"
            )
    if statistic.unseen:
        unmet = f"the tolerance of {tolerance:.2e}" if tolerance else "a relative tolerance"
        return (
            f"The quantity never changed in {n} samples. If it is the indicator of an event, that bounds the "
            f"probability of another value by {3 / n:.1e} (with 95% confidence), which does not meet "
            f"{unmet}. {search}"
        )
    if not tolerance:
        return f"The mean is zero, so rtol gives no tolerance. {errors} Give rmse as well."
    if refinement.stalls:
        return f"{refinement.advice()} {errors}"
    more = statistic.bias_model.levels_needed(MAX_FINAL_BIAS * tolerance)
    return (
        f"The levels ran out at max_level={len(counts) - 1}. {errors} Raise max_level by about {more}, or "
        f"ask for a looser tolerance. {refinement.advice()}"
    ).strip()


def all_failed_warnings(counts: Sequence[int], failures: Sequence[int]) -> list[str]:
    """Return a warning for the first level on which every sample has failed."""
    return [
        f"All {count} samples of level {level} failed, and took their value from on_failure. A mistake in "
        "the level's code does that too. To see the error, let on_failure raise it."
        for level, (count, failed) in enumerate(zip(counts, failures, strict=True))
        if failed == count > 1
    ][:1]


def with_labels(labels: Sequence[str], text: str) -> str:
    """Say which quantities or targets a text is about, if they have labels."""
    if not all(labels):
        return text
    return f"For {', '.join(f'result{each}' if each[0] == '[' else each for each in labels)}: {text}"


def merged(warnings: Sequence[tuple[str, str]]) -> list[str]:
    """Return each text of some pairs (label, text) once, with all its labels."""
    texts = dict.fromkeys(text for _, text in warnings)
    return [with_labels([label for label, other in warnings if other == text], text) for text in texts]
