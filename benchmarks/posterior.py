"""The time to a posterior mean, beside Markov chains, and the cost of a sample as the data grow.

    python posterior.py [speed] [data] [ours] [peers] [references]

The default is the first two. ``ours`` and ``peers`` are the two sides of ``speed``, and ``references``
computes the values that the tests compare with. To see tinyDA, install it as delayed_acceptance.py says.
"""

import importlib.util
import math
import sys
from functools import partial
from itertools import product

import numpy as np
from chains import Laplace, autocorrelation_time, crank_nicolson, reference
from harness import Table, best_time, timed, verdict
from inverse_problems import MANY_WELLS, WELLS, Flow, Membrane, measured_deflections, measured_heads
from scipy.stats import norm

from firedrake_whitenoise import MLMC

ERROR, RMSE, SEEDS = 0.005, 0.01, range(1, 6)
#: The steps that each chain takes on level 0, to measure its autocorrelation time.
CHAIN_STEPS, DELAYED_STEPS = 200_000, 100_000
#: For delayed acceptance, the steps on level 0 for one on level 1, and on any other for one on the next.
SUBCHAINS = 50, 3
#: With fewer effective samples, a chain is too short to show its autocorrelation time, and underrates it.
FEWEST_EFFECTIVE = 50
#: The error of a head, the log-variance and the steps of each reference.
REFERENCES = (0.02, 1, 400_000), (0.02, 3, 700_000), (0.005, 1, 600_000), (0.005, 3, 900_000)


class Counted:
    """A model that adds up the calls of the levels that it has built."""

    def __init__(self, model):
        self.model, self.levels = model, []

    def __call__(self, level):
        self.levels.append(self.model(level))
        return self.levels[-1]

    @property
    def calls(self):
        return sum(level.calls for level in self.levels)


def ours():
    """Return the median seconds for each way of sampling, and the finest level that any run needed."""
    given, times, finest = {"heads": norm(measured_heads(ERROR), ERROR)}, {}, []
    columns = "Sampling", "Seed", "Seconds", "Estimate", "Its error", "Samples", "Calls", "Warnings"
    table = Table(f"The posterior mean of the log flux to {RMSE}, search and building included", *columns)
    MLMC(Flow, given=given, seed=0).run([4, 4])  # Compile the kernels.
    for sampling, seed in product(("antithetic", "sobol"), SEEDS):
        model = Counted(Flow)
        mlmc = MLMC(model, given=given, sampling=sampling, seed=seed)
        result, seconds = timed(partial(mlmc.estimate, rmse={"log_flux": RMSE}))
        flux = result["log_flux"]
        times.setdefault(sampling, []).append(seconds)
        finest.append(len(flux.samples) - 1)
        error = f"{flux.rmse:.4f}" + ("" if result.converged else ", NOT CONVERGED")
        cells = f"{seconds:.1f}", f"{flux.mean:.4f}", error, flux.samples, f"{model.calls:,}"
        table.row(f'"{sampling}"', seed, *cells, len(result.warnings))
    return {sampling: np.median(each) for sampling, each in times.items()}, min(finest)


def peers(finest=2):
    """Return the seconds to the tolerance by chain and level, and whether each is only a lower bound.

    They are the steps for an effective sample × the effective samples needed × the seconds of a step. A step
    is charged only for its draws of noise and calls of the model. Building, search and warm-up are free. Half
    the squared tolerance goes to the variance, which is the most that our own planner allows.
    """
    measured, flows = measured_heads(ERROR), [Flow(level) for level in range(finest + 1)]
    costs = np.array([best_time(lambda flow=flow: (flow.noise.sample(), flow())) for flow in flows])
    laplace = Laplace(flows[0], measured, ERROR)
    # A chain that sticks once has a far longer autocorrelation time, so the better of two kinds counts.
    chains = (crank_nicolson(laplace, CHAIN_STEPS, seed=1, cautious=cautious) for cautious in (False, True))
    trace = min((np.array([log_flux for _, log_flux in chain]) for chain in chains), key=autocorrelation_time)
    needed = trace.var() / (RMSE**2 / 2)
    runs = {("Crank–Nicolson", level): (0, trace, cost) for level, cost in enumerate(costs)}
    if not importlib.util.find_spec("tinyDA"):
        print("\ntinyDA is left out, as it is not installed: see benchmarks/delayed_acceptance.py.")
    else:
        from delayed_acceptance import delayed_acceptance

        subchains = [SUBCHAINS[0]] + [SUBCHAINS[1]] * (finest - 1)
        steps = DELAYED_STEPS // math.prod(subchains)
        trace, calls = delayed_acceptance(flows, measured, ERROR, subchains=subchains, steps=steps, seed=1)
        runs["tinyDA, delayed acceptance", finest] = finest, trace, calls @ costs

    table = Table(
        f"Chains, which need {needed:,.0f} effective samples",
        *("Chain", "Level", "Measured on level", "Its mean there", "Effective samples"),
        *("Steps for one", "A step, ms", "Seconds, extrapolated"),
    )
    times = {}
    for key, (level, trace, cost) in runs.items():
        steps = autocorrelation_time(trace) if np.ptp(trace) else len(trace)
        effective, seconds = len(trace) / steps, steps * needed * cost
        bound = "at least " if effective < FEWEST_EFFECTIVE else ""
        mean = f"{trace.mean():.3f} ± {trace.std() / math.sqrt(effective):.3f}"
        count = f"{effective:.0f}" + (", too few to measure" if bound else "")
        cells = f"{bound}{steps:.3g}", f"{1e3 * cost:.3g}", f"{bound}{seconds:.0f}"
        table.row(*key, level, mean, count, *cells)
        times[key] = seconds, bound
    return times


def speed():
    """The target is for the finest level that the estimator needed to bound its bias."""
    answers, finest = ours()
    times = peers(finest)
    table = Table("The speed-up over each chain", "Sampling", "Chain", "Level", "Speed-up", "Target", "Aim")
    for (sampling, seconds), (key, (theirs, bound)) in product(answers.items(), times.items()):
        gain, is_judged = theirs / seconds, key == ("Crank–Nicolson", finest)
        targets = [verdict(gain, at_least=n) if is_judged else "none" for n in (20, 100)]
        table.row(f'"{sampling}"', *key, f"{bound}{gain:.3g}×", *targets)


def problems():
    """Yield a name, a model and its data."""
    for wells in WELLS, MANY_WELLS:
        given = {"heads": norm(measured_heads(ERROR, wells=wells), ERROR)}
        yield f"Flow, {len(wells)} heads", partial(Flow, wells=wells), given
    for log_std in 2, 0.5:
        given = {"deflections": norm(measured_deflections(0.05, log_std), 0.05)}
        yield f"64 constants of log-std {log_std}, 169 values", partial(Membrane, log_std=log_std), given


def data(first=20, total=320):
    """The first samples bear the search and the building, and the later ones give the cost of a sample."""
    table = Table(
        "The cost of a posterior sample on level 0",
        *("Problem", "Start, calls", "Start, s", "Samples", "Calls a sample", "Effective share"),
        *("Calls for an effective sample", "An effective sample, ms", "Warnings"),
    )
    for name, level, given in problems():
        model = Counted(level)
        mlmc = MLMC(model, given=given, max_level=0, seed=1, sampling="random")
        early, start = timed(partial(mlmc.run, [first]))
        start_calls = model.calls
        result, seconds = timed(partial(mlmc.run, [total], max_seconds=45))
        count, share = result.samples[0] - early.samples[0], result.effective_share[0]
        calls = (model.calls - start_calls) / count
        costs = f"{calls:.0f}", f"{share:.3f}", f"{calls / share:.0f}", f"{1e3 * seconds / count / share:.3g}"
        table.row(name, f"{start_calls:,}", f"{start:.1f}", result.samples[0], *costs, len(result.warnings))


def references():
    columns = "Error of a head", "Log-variance", "Steps", "Effective samples", "Mean", "Variance"
    table = Table("The log flux's posterior on level 0, from long chains, with standard errors", *columns)
    for error, log_variance, steps in REFERENCES:
        laplace = Laplace(Flow(0, log_variance), measured_heads(error, log_variance), error)
        *moments, effective = reference(laplace, steps, seed=1)
        cells = (f"{value:.4f} ± {std_error:.4f}" for value, std_error in moments)
        table.row(error, log_variance, f"{steps:,}", f"{effective:.0f}", *cells)


if __name__ == "__main__":
    for part in [globals()[name] for name in sys.argv[1:]] or [speed, data]:
        part()
