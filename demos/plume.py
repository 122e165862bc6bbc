"""A tracer that a wind carries: fit the wind to measurements, and compare with a Matérn field.

    L y = W,    L z = y,    L = 1 + w . grad - D laplace,    w = (east, north + swing cos(2 pi x / 20)).

Random sources W emit a gas y, which turns into the tracer z. Lengths are in km, and times in the lifetime
that both have. The measurements are synthetic and seeded.
"""

import numpy as np
import scipy.optimize
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import MaternField, Observations, SPDEField, WhiteNoise, pad

WIDTH, HEIGHT, MARGIN, ERROR = 20, 10, 15, 0.1
TRUTH = {"east": 4, "north": 0, "swing": 3, "diffusion": 0.4, "std": 8}
POSITIVE = "diffusion", "std", "length"


class Site:
    """A mesh with n cells from south to north, and its padding. Every rank reads all the nodes."""

    def __init__(self, n):
        self.V = FunctionSpace(RectangleMesh(2 * n, n, WIDTH, HEIGHT), "CG", 1)
        self.padded = pad(self.V, MARGIN, graded=True)
        self.grid = np.meshgrid(np.linspace(0, WIDTH, 2 * n + 1), np.linspace(0, HEIGHT, n + 1))
        self.nodes = np.reshape(self.grid, (2, -1)).T
        self.at_nodes = PointEvaluator(self.V.mesh(), self.nodes).evaluate


def carried(site, east, north, swing, diffusion, std, **options):
    """The field that the wind carries. Clean air comes in through the walls of the padding."""
    mesh, u, v = site.padded.mesh(), TrialFunction(site.padded), TestFunction(site.padded)
    wind = as_vector([east, north + swing * cos(2 * pi * SpatialCoordinate(mesh)[0] / WIDTH)])
    inflow = max_value(-dot(wind, FacetNormal(mesh)), 0)
    a = ((u + dot(wind, grad(u))) * v + diffusion * inner(grad(u), grad(v))) * dx + inflow * u * v * ds
    return SPDEField([a, a], V=site.V, std=std, **options)


def matern(site, nu, **options):
    """A Matérn field on the same padding. With nu = 3 it solves the same equations without a wind."""
    return MaternField(site.V, nu=nu, noise=WhiteNoise(site.padded, seed=1), **options)


def as_constants(parameters):
    return {name: Constant(value) for name, value in parameters.items()}


def measure(site, stations, seed):
    """Return a true field at the nodes, noisy readings of it there, and which nodes have a station."""
    truth = site.at_nodes(carried(site, **as_constants(TRUTH), seed=seed))
    rng = np.random.default_rng(seed)
    readings, chosen = rng.normal(truth, ERROR), rng.choice(len(truth), stations, replace=False)
    return truth, readings, np.isin(range(len(truth)), chosen)


def fit(model, site, data, start, **fixed):
    """Return the field whose parameters make the data most likely, and its parameters."""
    constants = as_constants(start)
    field = model(site, **constants, **fixed, observations=data)

    def misfit(steps):
        for (name, value), step in zip(start.items(), steps):
            constants[name].assign(value * np.exp(step) if name in POSITIVE else value + 3 * step)
        return -field.log_likelihood() / len(data)

    zero, bounds = np.zeros(len(start)), [(-4, 4)] * len(start)
    misfit(scipy.optimize.minimize(misfit, zero, bounds=bounds, options={"eps": 1e-6}, tol=1e-5).x)
    return field, {name: float(constant) for name, constant in constants.items()} | fixed


def fit_all(site, data):
    """Return each model's field and parameters, by its name."""
    materns = [fit(matern, site, data, {"length": 4, "std": 1}, nu=nu) for nu in (1, 2, 3)]
    start = {"east": 2, "north": 0, "diffusion": 1, "std": 5}
    return {
        "Matérn": max(materns, key=lambda each: each[0].log_likelihood()),
        "Constant wind": fit(carried, site, data, start, swing=Constant(0)),
        "Turning wind": fit(carried, site, data, start | {"swing": 0}),
        "Turning, from the east": fit(carried, site, data, start | {"east": -2, "swing": 0}),
        "True parameters": (carried(site, **as_constants(TRUTH), observations=data), TRUTH),
    }


def score(site, field, readings, held_out):
    """Return the log-likelihood, and the RMS error and coverage for the readings that were held out."""
    errors = (site.at_nodes(field.expectation()) - readings)[held_out]
    stds = np.sqrt(site.at_nodes(field.variance()) + ERROR**2)[held_out]
    return field.log_likelihood(), np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * stds)


def main(output=".", seed=1, n=20, stations=100):
    """Print and return each model's scores and parameters, and save plume.png."""
    site = Site(n)
    truth, readings, is_station = measure(site, stations, seed)
    data = Observations(site.nodes[is_station], readings[is_station], error=ERROR)
    PETSc.Sys.Print(f"{stations} synthetic readings are fitted, and {sum(~is_station)} are held out.")
    PETSc.Sys.Print(f"{'':22}  log-likelihood  RMS error  in 95% interval")
    results, maps = {}, {"The true field": (truth, TRUTH)}
    for name, (field, parameters) in fit_all(site, data).items():
        scores = score(site, field, readings, ~is_station)
        results[name], maps[name] = (scores, parameters), (site.at_nodes(field.expectation()), parameters)
        PETSc.Sys.Print("{:22}  {:14.1f}  {:9.3f}  {:15.0%}".format(name, *scores))
    for name, (_, parameters) in results.items():
        PETSc.Sys.Print(f"{name:22} ", ", ".join(f"{key} {float(x):.2f}" for key, x in parameters.items()))
    if site.V.comm.rank == 0:
        draw(output, site, data, maps)
    return results


def draw(output, site, data, maps):
    """Draw the first four maps, with the stations and the streamlines of each wind."""
    (x, y), most = site.grid, abs(maps["The true field"][0]).max()
    levels = np.linspace(-most, most, 22)
    with picture(output, "plume.png", (10, 5.2)) as figure:
        panels = figure.subplots(2, 2)
        for axes, (name, (values, wind)) in zip(panels.flat, maps.items()):
            colours = axes.contourf(x, y, values.reshape(x.shape), levels, cmap="RdBu_r", extend="both")
            if "east" in wind:
                north = wind["north"] + float(wind["swing"]) * np.cos(2 * np.pi * x / WIDTH)
                style = {"density": 0.2, "color": "k", "linewidth": 0.5, "broken_streamlines": False}
                axes.streamplot(x, y, np.full_like(x, wind["east"]), north, **style)
            if name != "The true field":
                axes.plot(*data.points.T, "k.", markersize=3)
            axes.set(title=name, aspect=1, xlim=(0, WIDTH), ylim=(0, HEIGHT), xticks=[], yticks=[])
        figure.colorbar(colours, ax=panels, shrink=0.7, ticks=range(-int(most), int(most) + 1))


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the seed of the synthetic measurements")
    main(**vars(parser.parse_args()))
