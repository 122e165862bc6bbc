"""The time to a rare probability beside subset simulation, and the errors that are delivered over many seeds.

    python rare.py [speed] [errors]

The default is the first. ``errors`` takes the events of the tests, and about a quarter of an hour.
"""

import math
import sys
import warnings
from functools import partial

import numpy as np
from chains import mass_factor, predict
from harness import ROOT, Table, best_time, timed, verdict
from inverse_problems import Flow

from firedrake_whitenoise import MLMC

LIMIT, RTOL, SEEDS = 2.6, 0.1, range(1, 10)
#: The peer's error is measured over this many runs on level 0, with this many samples a stage.
PEER_RUNS, PEER_SAMPLES = 48, 2000


def ours():
    """Return the median seconds, the finest level that any run needed, and the probability on level 0."""
    columns = "Seed", "Seconds", "Probability", "Its error", "Samples", "Calls", "Target", "Warnings"
    table = Table(f"P(log flux > {LIMIT}) to {RTOL:.0%}, search and building included", *columns)
    MLMC(Flow, seed=0).run([2, 2])  # Compile the kernels.
    rows = []
    for seed in SEEDS:
        p, seconds = timed(
            partial(MLMC(Flow, seed=seed).probability, above=LIMIT, name="log_flux", rtol=RTOL)
        )
        error = f"{p.rmse / p.value:.1%}" + ("" if p.converged else ", NOT CONVERGED")
        target = verdict(sum(p.evaluations), at_most=50_000, unit="")
        table.row(
            seed, f"{seconds:.1f}", f"{p:.2e}", error, p.samples, p.evaluations, target, len(p.warnings)
        )
        rows.append((seconds, len(p.samples) - 1, p.levels[0].probability))
    seconds, finest, coarsest = np.transpose(rows)
    return np.median(seconds), int(finest.min()), coarsest.mean()


def subset_simulation(flow, seed):
    """Return OpenTURNS's estimate, with one standard normal for each node, and its number of calls."""
    import openturns as ot

    factor, size, before = mass_factor(flow.V), flow.V.dim(), flow.calls

    def log_fluxes(points):
        return [[predict(flow, factor @ z)["log_flux"]] for z in np.asarray(points)]

    ot.RandomGenerator.SetSeed(seed)
    noise = ot.RandomVector(ot.Normal(size))
    output = ot.CompositeRandomVector(ot.PythonFunction(size, 1, func_sample=log_fluxes), noise)
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), LIMIT))
    algorithm.setBlockSize(PEER_SAMPLES // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), flow.calls - before


def speed():
    """The peer is charged only for calls of the model, and its whole tolerance goes to the variance.

    OpenTURNS's own time is left out, since a truncated expansion of the field would save most of it.
    """
    seconds, finest, exact = ours()
    flows = [Flow(level) for level in range(finest + 1)]
    values, calls = np.transpose([subset_simulation(flows[0], seed) for seed in range(PEER_RUNS)])
    # The spread of the logarithms falls as one over the root of the samples, and is the kinder measure.
    spread = np.log(values).std(ddof=1)
    needed = calls.mean() * (spread / RTOL) ** 2
    print(
        f"\nOn level 0, {PEER_RUNS} runs of subset simulation with {calls.mean():,.0f} calls each have the "
        f"mean {values.mean():.2e} (ours is {exact:.2e}) and a spread of {spread:.0%}. "
        f"So {RTOL:.0%} takes {needed:,.0f} calls."
    )
    table = Table("Subset simulation", "Level", "A call, ms", "Seconds, extrapolated", "Speed-up", "Target")
    for level, flow in enumerate(flows):
        cost = best_time(lambda flow=flow: (flow.noise.sample(), flow()))
        gain = needed * cost / seconds
        target = verdict(gain, at_least=30) if level == finest else "none"
        table.row(level, f"{1e3 * cost:.3g}", f"{needed * cost:.0f}", f"{gain:.3g}×", target)


def errors(seeds=50):
    """Each run has its own probability, which is drawn evenly in its logarithm from 1e-9 to 1e-2."""
    sys.path.insert(0, str(ROOT / "tests/mlmc/events"))
    from event_problems import EVENTS, Bar, of_normals

    def runs(name):
        for seed in range(seeds):
            if name == "rough bar":
                yield MLMC(Bar, seed=seed).probability(above=0.535, rtol=RTOL), Bar.PROBABILITY
                continue
            function, size, limit = EVENTS[name](exact := 10 ** np.random.default_rng(seed).uniform(-9, -2))
            yield (
                MLMC(of_normals(function, size), max_level=0, seed=seed).probability(above=limit, rtol=RTOL),
                exact,
            )

    columns = (
        "Event",
        "Runs that warned",
        "RMS error of the others",
        "Their largest",
        "RMS of error / reported",
        "Median calls",
    )
    table = Table(f"The errors of {seeds} runs with rtol={RTOL}", *columns)
    warnings.simplefilter("ignore")
    for name in [*EVENTS, "rough bar"]:
        quiet = [(p, exact) for p, exact in runs(name) if not p.warnings]
        rows = [
            (p.value / exact - 1, abs(p.value - exact) / (p.rmse + 1e-3 * exact), sum(p.evaluations))
            for p, exact in quiet
        ]
        relative, scores, calls = np.reshape(rows, (-1, 3)).T
        cells = (
            f"{math.sqrt(np.mean(relative**2)):.1%}",
            f"{abs(relative).max():.1%}",
            f"{math.sqrt(np.mean(scores**2)):.2f}",
        )
        table.row(name, seeds - len(quiet), *cells, f"{np.median(calls):,.0f}")


if __name__ == "__main__":
    for part in [globals()[name] for name in sys.argv[1:]] or [speed]:
        part()
