"""Boreholes from a CSV file: fit a field to them, map it, and see how much they narrow a prediction.

The file has the columns easting and northing in metres, log_T, the natural logarithm of the transmissivity
in m² a day, and error, its standard deviation. The prediction is the flow across the site, from west to east,
for a drop in head of 1 m. The boreholes that come with the demo are synthetic.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import scipy.optimize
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
CAUSES = {
    ("std", "lower"): "the errors explain all the variation",
    ("std", "upper"): "close boreholes differ by far more than their errors",
    ("length", "lower"): "the data vary over less than two cells, or their errors are understated",
    ("length", "upper"): "the data may have a trend across the site",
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
    along, across = np.linalg.svd(data.points - data.points.mean(axis=0), compute_uv=False)
    if across < along / 100:
        print("The boreholes lie on a line, so they say little about the site on either side of it.")
    return data


def field(data, n, conditioned=True, **parameters):
    """The field on n by n cells over a rectangle a little larger than the boreholes' own."""
    size = np.ptp(data.points, axis=0)
    (west, south), (east, north) = data.points.min(axis=0) - size / 20, data.points.max(axis=0) + size / 20
    V = FunctionSpace(RectangleMesh(n, n, east, north, originX=west, originY=south), "CG", 1)
    noise = WhiteNoise(pad(V, size.max() / 2, graded=True), seed=1)
    return MaternField(V, nu=1, noise=noise, observations=data if conditioned else None, **parameters)


def fit(data, n=64):
    """Return the field whose mean, std and length make the data most likely, and those three."""
    size, centre, spread = np.ptp(data.points, axis=0).max(), data.values.mean(), data.values.std()
    constants = {"mean": Constant(centre), "std": Constant(spread), "length": Constant(size / 3)}
    u = field(data, n, **constants)

    def misfit(p):
        values = centre + spread * p[0], spread * np.exp(p[1]), size * np.exp(p[2])
        for constant, value in zip(constants.values(), values):
            constant.assign(value)
        return -u.log_likelihood() / len(data)

    # The length lies between two cells and the site's size.
    bounds = np.array([(-np.inf, np.inf), (-4, 4), (np.log(2.2 / n), 0)])
    best = scipy.optimize.minimize(misfit, [0, 0, -2], bounds=bounds, options={"eps": 1e-5}, tol=1e-7).x
    on_bound = abs(best[:, None] - bounds) < 1e-3
    if on_bound[2, 0] and n < FINEST:
        return fit(data, 2 * n)
    misfit(best)
    fitted = {name: float(constant) for name, constant in constants.items()}
    for name, ends in zip(fitted, on_bound):
        for end in np.array(["lower", "upper"])[ends]:
            print(f"The fit of {name} ended on its {end} bound, {digits(fitted[name])}: {CAUSES[name, end]}.")
    return u, fitted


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


def main(output=".", file=BOREHOLES, seed=1, samples=(2048, 256, 64)):
    """Return the fitted parameters and the two predictions, and save boreholes.png."""
    from firedrake.pyplot import tripcolor

    data = read(file)
    u, parameters = fit(data)
    print(f"{len(data)} boreholes give", ", ".join(f"{name} = {digits(x)}" for name, x in parameters.items()))
    results = {}
    for name, conditioned in ("without the data", False), ("with the data", True):
        model = functools.partial(Flow, data=data, conditioned=conditioned, **parameters)
        results[name] = result = MLMC(model, seed=seed, sampling="sobol").run(samples)
        low, high = result.quantile([0.05, 0.95]).value
        print(f"The flow {name} is {digits(low)} to {digits(high)} m³ a day, with a chance of 90%.")

    with picture(output, "boreholes.png", (13, 3.6)) as figure:
        *maps, densities = figure.subplots(1, 3)
        std = Function(u.function_space()).interpolate(sqrt(u.variance()))
        for axes, (title, f) in zip(
            maps, {"Mean of log T": u.expectation(), "Its standard deviation": std}.items()
        ):
            figure.colorbar(tripcolor(f, axes=axes))
            axes.plot(*data.points.T, "w.")
            axes.set(title=title, aspect=1, xticks=[], yticks=[])
            axes.margins(0)
        x = np.linspace(*results["without the data"].quantile([0.01, 0.99]).value, 300)
        for name, result in results.items():
            densities.plot(x, result.pdf(x).value, label=name)
        densities.set(title="Density of the flow", xlabel="m³ a day")
        densities.legend()
    return parameters, results


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--file", default=BOREHOLES, metavar="CSV", help="your own boreholes")
    try:
        main(**vars(parser.parse_args()))
    except (OSError, ValueError) as error:
        sys.exit(str(error))
