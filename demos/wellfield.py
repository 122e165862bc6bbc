"""How far will a new well lower a spring, given what boreholes and observation wells have measured?

    -div(T grad h) = R - sum of Q delta(x - well),    h = 50 m at the river.

The transmissivity T is lognormal with a Matérn covariance, and the recharge R is lognormal too. Boreholes
measure log T, and observation wells the head h. MLMC gives the 95% quantile of the drawdown at the spring
with no data, with each kind and with both. The data are synthetic. All is in metres and days.
"""

import functools

import numpy as np
import scipy.stats
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    Observations,
    RandomConstant,
    RepeatedEvaluator,
    RepeatedSolver,
    WhiteNoise,
    pad,
    point_source,
)

LENGTH, WIDTH, RIVER = 3000, 2000, 50  # The river runs along y = 0, and this is its head.
TRANSMISSIVITY, CORRELATION = 300, 1200  # The median in m² a day, and a length.
RECHARGE = scipy.stats.lognorm(0.3, scale=150)  # In millimetres a year.
WELLS = {(700, 900): 600, (1500, 600): 800}  # What each pumps, in m³ a day.
NEW_WELL, NEW_RATE, SPRING = (1900, 1100), 500, (2450, 1450)

BOREHOLES = [*WELLS, NEW_WELL, (400, 1600), (1300, 1500), (2600, 1700), (2500, 700), (2000, 250)]
OBSERVATION_WELLS = [
    *[(350, 450), (1050, 350), (1900, 500), (2700, 400)],
    *[(300, 1150), (1150, 1000), (2200, 950), (2800, 1100)],
    *[(750, 1700), (1650, 1650), (2250, 1750)],
]
LOG_T_ERROR, HEAD_ERROR = 0.3, 0.02  # The standard deviations of the measurements.


class Aquifer:
    """One level. Calling it gives the heads that can be measured today, and the drawdown to come."""

    def __init__(self, level, boreholes=None, comm=COMM_SELF):
        V = FunctionSpace(RectangleMesh(24 * 2**level, 16 * 2**level, LENGTH, WIDTH, comm=comm), "CG", 1)
        noise = WhiteNoise(pad(V, CORRELATION, graded=True), seed=1)
        prior = dict(nu=2, length=CORRELATION, mean=np.log(TRANSMISSIVITY), std=1)
        self.log_T = MaternField(V, noise=noise, observations=boreholes, **prior)
        self.recharge = RandomConstant(RECHARGE, seed=2)
        self.noise = [noise, self.recharge]

        self.head, self.drawdown, v = Function(V), Function(V), TestFunction(V)
        a = exp(self.log_T) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=2)
        today = self.recharge / 365e3 * v * dx
        for well, rate in WELLS.items():
            today -= rate * point_source(V, well)
        new = NEW_RATE * point_source(V, NEW_WELL)
        self.solvers = [
            RepeatedSolver(a == today, self.head, bcs=DirichletBC(V, RIVER, 3), spd=True),
            RepeatedSolver(a == new, self.drawdown, bcs=DirichletBC(V, 0, 3), spd=True),
        ]
        self.heads = RepeatedEvaluator(self.head, OBSERVATION_WELLS)
        self.at_spring = RepeatedEvaluator(self.drawdown, SPRING)

    def flow(self):
        for solver in self.solvers:
            solver.solve()
        return {
            "heads": self.heads(),
            "drawdown": self.at_spring()[0],
            "recharge": float(self.recharge),
            "log_T": self.log_T,
        }

    def __call__(self):
        self.log_T.update()
        return self.flow()


def survey(level=4):
    """Return the true aquifer, and what its boreholes and its observation wells measure."""
    truth, errors = Aquifer(level), np.random.default_rng(1)
    for noise in truth.noise:
        noise.sample(0)
    heads = errors.normal(truth()["heads"], HEAD_ERROR)
    log_T = errors.normal(RepeatedEvaluator(truth.log_T, BOREHOLES)(), LOG_T_ERROR)
    return truth, Observations(BOREHOLES, log_T, error=LOG_T_ERROR), scipy.stats.norm(heads, HEAD_ERROR)


def estimator(boreholes, heads, seed, cost=None, max_level=3):
    """MLMC given the boreholes and the heads, either of which may be None, with one rank for each sample."""
    ensemble = Ensemble(COMM_WORLD, 1)
    model = functools.partial(Aquifer, boreholes=boreholes, comm=ensemble.comm)
    given = None if heads is None else {"heads": heads}
    return MLMC(
        model, given=given, max_level=max_level, seed=seed, sampling="sobol", ensemble=ensemble, cost=cost
    )


def worst_case(result):
    return result["drawdown"].quantile(0.95)


def compare(boreholes, heads, rtol, **options):
    """Return the result for each kind of data, by name."""
    cases = {
        "No data": (None, None),
        "Boreholes": (boreholes, None),
        "Heads": (None, heads),
        "Both": (boreholes, heads),
    }
    return {
        name: estimator(*data, **options).estimate(rtol=rtol, target=worst_case)
        for name, data in cases.items()
    }


def map_errors(log_T, truth):
    """Return the map's RMS error and RMS std, and the share of the site where the error is within 2 std."""
    points = [(x, y) for y in range(50, WIDTH, 100) for x in range(50, LENGTH, 100)]
    mean, variance, true = (RepeatedEvaluator(f, points)() for f in (log_T.mean, log_T.variance, truth.log_T))
    squares = (mean - true) ** 2
    return np.sqrt(squares.mean()), np.sqrt(variance.mean()), np.mean(squares < 4 * variance)


def report(results, truth):
    say, true = PETSc.Sys.Print, truth.flow()
    say(results["Both"], "\n")
    say("            Drawdown at the spring (m)   Recharge (mm a year)   Map of log T")
    say("            mean   std   95% quantile    mean   std             error   std   within 2 std")
    for name, result in results.items():
        drawdown, worst, recharge = result["drawdown"], result.target, result["recharge"]
        error, std, covered = map_errors(result["log_T"], truth)
        say(
            f"{name:12}{drawdown.mean:.2f}  {drawdown.std().value:.2f}   {worst.value:.3f} ± {worst.rmse:.3f}"
            f"{recharge.mean:7.0f}{recharge.std().value:6.0f}{error:18.2f}{std:6.2f}{covered:15.0%}"
        )
    say(f"The truth   {true['drawdown']:.2f}{true['recharge']:29.0f}")


def main(output=".", seed=1, rtol=0.02, truth_level=4, **options):
    """Print and return the four results, and return the true aquifer. Save three pictures."""
    truth, boreholes, heads = survey(truth_level)
    results = compare(boreholes, heads, rtol, seed=seed, **options)
    report(results, truth)
    if COMM_WORLD.rank == 0:
        with picture(output, "wellfield.png", (12, 4.9)) as figure:
            draw_maps(figure, results, truth)
        with picture(output, "wellfield_drawdown.png", (8, 3.6)) as figure:
            draw_drawdown(figure.subplots(), results, truth)
        with picture(output, "wellfield_fit.png", (10, 5)) as figure:
            results["Both"].plot_posterior(figure)
    return results, truth


def triangles(f):
    """The nodes, cells and values of a P1 Function, for Matplotlib, in kilometres."""
    nodes = f.function_space().mesh().coordinates
    return *nodes.dat.data_ro.T / 1000, nodes.cell_node_map().values, f.dat.data_ro


def mark(axes, points, marker, label=None, **style):
    style = {"color": "w", "markeredgecolor": "k", "markersize": 5} | style
    axes.plot(*np.transpose(points) / 1000, marker, label=label, **style)


def draw_maps(figure, results, truth):
    """Draw the true log T above the site, and for each kind of data its mean above its standard deviation."""
    top, bottom = figure.subplots(2, 4, sharex=True, sharey=True)
    scale = dict(shading="gouraud", vmin=np.log(TRANSMISSIVITY) - 2, vmax=np.log(TRANSMISSIVITY) + 2)
    figure.colorbar(top[0].tripcolor(*triangles(truth.log_T), **scale), ax=top, label="log T", pad=0.01)
    top[0].set_title("The true log T")
    heads = RIVER + np.arange(-0.1, 2, 0.3)
    contours = bottom[0].tricontour(*triangles(truth.head), heads, colors="0.4", linewidths=0.6)
    bottom[0].clabel(contours, fontsize=7)
    bottom[0].axhline(0, color="C0", linewidth=6, label="River")
    bottom[0].set_title("The true head (m)")
    mark(bottom[0], list(WELLS), "v", "Pumping well", color="k", markersize=8)
    for name, upper, lower in zip(["Boreholes", "Heads", "Both"], top[1:], bottom[1:]):
        log_T = results[name]["log_T"]
        *mesh, variance = triangles(log_T.variance)
        upper.tripcolor(*triangles(log_T.mean), **scale)
        spread = lower.tripcolor(*mesh, np.sqrt(variance), shading="gouraud", cmap="magma", vmin=0, vmax=1)
        upper.set_title(f"{name}: mean")
        lower.set_title(f"{name}: standard deviation")
        if name != "Heads":
            mark(lower, BOREHOLES, "s", "Borehole" if name == "Both" else None)
        if name != "Boreholes":
            mark(lower, OBSERVATION_WELLS, "o", "Observation well" if name == "Both" else None, color="c")
    figure.colorbar(spread, ax=bottom, label="Standard deviation", pad=0.01)
    for axes in *top, bottom[0]:
        mark(axes, [NEW_WELL], "v", "New well" if axes is bottom[0] else None, color="C3", markersize=8)
        mark(axes, [SPRING], "*", "Spring" if axes is bottom[0] else None, markersize=12)
    for axes in *top, *bottom:
        axes.set(aspect=1, xlim=(0, LENGTH / 1000), ylim=(0, WIDTH / 1000))
    for axes in bottom:
        axes.set_xlabel("x (km)")
    for axes in top[0], bottom[0]:
        axes.set_ylabel("y (km)")
    figure.legend(loc="outside lower center", ncols=6)


def draw_drawdown(axes, results, truth):
    """Draw the chance that the drawdown exceeds each value, and its 95% quantile, for each kind of data."""
    for name, result in results.items():
        metres = np.linspace(*result["drawdown"].quantile([0.02, 0.98]).value, 200)
        (line,) = axes.plot(metres, result["drawdown"].sf(metres).value, label=name)
        axes.plot(result.target.value, 0.05, "o", color=line.get_color())
    axes.axhline(0.05, color="k", linewidth=0.6, zorder=0, label="5%")
    axes.axvline(truth.flow()["drawdown"], color="k", linestyle=":", label="The truth")
    axes.set(xlim=(0, None), ylim=(0, 1), xlabel="Drawdown at the spring (m)", ylabel="Chance of more")
    axes.legend(fontsize="small")


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--rtol", type=float, default=0.02, help="the relative error of the quantiles")
    main(**vars(parser.parse_args()))
