"""Boreholes from a CSV file: fit a field to them, check the fit, and see how they narrow a prediction.

The file has the columns easting and northing in metres, log_T, the natural logarithm of the transmissivity
in m² a day, and error, its standard deviation. The prediction is the flow across the site, from west to east,
for a drop in head of 1 m. The boreholes that come with the demo are synthetic.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.stats
from firedrake import *
from spreadsheet import read_columns
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    Observations,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
    pad,
)

BOREHOLES = Path(__file__).with_suffix(".csv")
FINEST = 128  # The most cells along a side in the fit.
FEW = 10  # Fewer boreholes than this cannot tell a slope from the field, or test a fit.
CAUSES = {
    ("std", "lower"): "the trend, the nugget and the errors explain all the variation",
    ("std", "upper"): "close boreholes differ by far more than their errors",
    ("length", "lower"): "the data vary over less than two cells",
    ("length", "upper"): "the data may have a trend that the model lacks",
}


def read(path):
    easting, northing, log_T, error = read_columns(path, ["easting", "northing", "log_T", "error"])
    # Boreholes come in clusters, which are smaller than the cells.
    data = Observations(np.column_stack([easting, northing]), log_T, error=error, subgrid=True)
    size = np.ptp(data.points, axis=0)
    if not size.any():
        raise ValueError(f"All boreholes in {path} are at one place, so they span no site to map.")
    if size.min() < size.max() / 100:
        raise ValueError(f"The boreholes in {path} lie on a line, so they span no site. Add some beside it.")
    if not np.ptp(log_T):
        raise ValueError(f"All boreholes in {path} have the same log_T, so no std or length can be fitted.")
    return data


def tells_slopes(data):
    """Whether there are enough boreholes for a linear trend, and they are not close to one line."""
    along, across = np.linalg.svd(data.points - data.points.mean(axis=0), compute_uv=False)
    return len(data) >= FEW and across > along / 10


def field(data, n, conditioned=True, *, std, length, nugget=0, mean=0, east=0, north=0):
    """The field on n by n cells. With the data its trend is unknown, and without them it is the given one."""
    size = np.ptp(data.points, axis=0)
    low, high = data.points.min(axis=0) - size / 20, data.points.max(axis=0) + size / 20
    V = FunctionSpace(RectangleMesh(n, n, *high, originX=low[0], originY=low[1]), "CG", 1)
    x, y = (SpatialCoordinate(V.mesh()) - Constant(data.points.mean(axis=0))) / 1000  # In km from the centre.
    prior = dict(nu=1, std=std, length=length, noise=WhiteNoise(pad(V, size.max() / 2, graded=True), seed=1))
    if not conditioned:
        return MaternField(V, mean=Constant(mean) + Constant(east) * x + Constant(north) * y, **prior)
    errors = [sqrt(error**2 + nugget**2) for error in data.error]
    measured = Observations(data.points, data.values, error=errors, subgrid=True)
    return MaternField(V, observations=measured, trend=[1, x, y] if tells_slopes(data) else [1], **prior)


def fit(data, n=64):
    """Return the field of the greatest restricted likelihood, and its parameters and trend by name."""
    size, spread = np.ptp(data.points, axis=0).max(), data.values.std()
    # Only a new length takes solves. As it comes last, a finite-difference gradient changes it only once.
    constants = {"std": Constant(spread), "nugget": Constant(spread / 3), "length": Constant(size / 3)}
    u = field(data, n, **constants)

    def misfit(logarithms):
        for constant, value in zip(constants.values(), [spread, spread, size] * np.exp(logarithms)):
            constant.assign(value)
        return -u.log_likelihood() / len(data)

    # The length lies between two cells and the site's size.
    bounds = np.array([(-4, 4), (-7, 1), (np.log(2.2 / n), 0)])
    best = scipy.optimize.minimize(misfit, [-0.5, -1.5, -1], bounds=bounds, options={"eps": 1e-5}, tol=1e-5).x
    on_bound = abs(best[:, None] - bounds) < 1e-3
    if on_bound[2, 0] and n < FINEST:
        return fit(data, 2 * n)
    misfit(best)
    fitted = {name: float(constant) for name, constant in constants.items()}
    for name, ends in zip(["std", "length"], on_bound[::2]):
        for end in np.array(["lower", "upper"])[ends]:
            print(f"The fit of {name} ended on its {end} bound, {digits(fitted[name])}: {CAUSES[name, end]}.")
    print(f"{len(data)} boreholes give", ", ".join(f"{name} = {digits(x)}" for name, x in fitted.items()))
    if not tells_slopes(data):
        print("The boreholes are few, or lie on a line or near one, so the trend is only a constant.")
    beta, covariance = u.trend_coefficients()
    for name, value, variance in zip(["mean", "east", "north"], beta, covariance.diagonal()):
        fitted[name] = float(value)
        print(f"  {name} = {digits(value)} ± {digits(variance**0.5)}" + " per km" * (name != "mean"))
    return u, fitted


def cross_validate(u):
    """Say whether each borehole is predicted as well as the field claims. Return the scaled residuals."""
    residuals, stds = u.leave_one_out()
    rows = np.flatnonzero(np.isfinite(stds))  # A borehole that alone tells a slope has no prediction.
    z, count = residuals[rows] / stds[rows], len(rows)
    rms, inside, worst = np.sqrt(np.mean(z**2)), np.sum(abs(z) < 1.96), abs(z).argmax()
    print(f"Left out in turn, {inside} of {count} boreholes lie in their 95% intervals.")
    print(f"The residuals are {rms:.2f} standard deviations in RMS, and at most {abs(z[worst]):.1f}.")
    low, high = np.sqrt(scipy.stats.chi2(count).interval(0.99)) / count**0.5
    if count < FEW:
        print("The boreholes are too few to tell whether the fit is honest.")
    elif abs(z[worst]) > scipy.stats.norm.isf(0.005 / count):
        print(f"The fit is not honest: borehole number {rows[worst] + 1} in the file is an outlier.")
    elif not low < rms < high:
        print(f"The fit is not honest: its intervals are too {'wide' if rms < 1 else 'narrow'}.")
    else:
        print("The fit is honest, as far as these residuals can tell.")
    return z


def digits(x):
    """Three significant digits, with an exponent only for a very small or large number."""
    return f"{float(f'{x:.3g}'):g}"


class Flow:
    """One level. Calling it gives the flow in m³ a day, which for a drop of 1 m is the energy."""

    def __init__(self, level, data, **options):
        self.log_T = field(data, 16 * 2**level, **options)
        V, self.noise, T = self.log_T.function_space(), self.log_T.noise, exp(self.log_T)
        head, h, v, dy = Function(V), TrialFunction(V), TestFunction(V), dx(degree=2)
        sides = [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
        self.solver = RepeatedSolver(
            T * inner(grad(h), grad(v)) * dy == Constant(0) * v * dx, head, bcs=sides, spd=True
        )
        self.flow = RepeatedFunctional(T * grad(head) ** 2 * dy)

    def __call__(self):
        self.log_T.update()
        self.solver.solve()
        return self.flow()


def predict(data, parameters, seed, samples):
    results = {}
    for name, conditioned in ("without the data", False), ("with the data", True):
        model = functools.partial(Flow, data=data, conditioned=conditioned, **parameters)
        results[name] = result = MLMC(model, seed=seed, sampling="sobol").run(samples)
        low, high = result.quantile([0.05, 0.95]).value
        print(f"The flow {name} is {digits(low)} to {digits(high)} m³ a day, with a chance of 90%.")
    return results


def draw(figure, u, z, results):
    from firedrake.pyplot import tripcolor

    maps, (check, densities) = figure.subplots(2, 2)
    std = Function(u.function_space()).interpolate(sqrt(u.variance()))
    for axes, title, f in zip(maps, ["Mean of log T", "Its standard deviation"], [u.expectation(), std]):
        figure.colorbar(tripcolor(f, axes=axes))
        axes.plot(*u.observations.points.T, "w.")
        axes.set(title=title, aspect=1, xticks=[], yticks=[])
        axes.margins(0)
    normal = scipy.stats.norm.ppf((np.arange(len(z)) + 0.5) / len(z))
    check.plot(normal, np.sort(z), ".", label="boreholes")
    check.plot(normal, normal, "k", linewidth=1, label="an honest fit")
    check.set(title="Leave-one-out residuals", xlabel="normal quantile", ylabel="standard deviations")
    check.legend()
    x = np.linspace(*results["without the data"].quantile([0.01, 0.99]).value, 300)
    for name, result in results.items():
        densities.plot(x, result.pdf(x).value, label=name)
    densities.set(title="Density of the flow", xlabel="m³ a day")
    densities.legend()


def main(output=".", file=BOREHOLES, seed=1, samples=(2048, 256, 64)):
    """Return the fitted parameters and the two predictions, and save boreholes.png."""
    data = read(file)
    u, parameters = fit(data)
    z, results = cross_validate(u), predict(data, parameters, seed, samples)
    with picture(output, "boreholes.png", (10, 6.8)) as figure:
        draw(figure, u, z, results)
    return parameters, results


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--file", default=BOREHOLES, metavar="CSV", help="your own boreholes")
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError) as error:
        sys.exit(str(error))
