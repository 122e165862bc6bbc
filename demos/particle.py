"""How long does a spill take to reach a pumping well, if the aquifer's conductivity is uncertain?

    q = -K grad h,    div q = -(Q / b) delta(x - well),    dx/dt = q / n.

The aquifer lies between two rivers, and K is lognormal with a Matérn covariance. MLMC gives the mean and the
5% quantile of the travel time. All is in metres and days. Under mpiexec, the ranks share out the samples.
"""

import functools

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RepeatedEvaluator,
    RepeatedSolver,
    WhiteNoise,
    pad,
    point_source,
)

LENGTH, WIDTH, THICKNESS, POROSITY = 1800, 600, 20, 0.25
CONDUCTIVITY, CORRELATION = 20, 300  # The median in metres a day, and a length.
PUMPING = 2000  # In cubic metres a day.
WELL, SPILL = (950, 200), (950, 500)  # The well is the centroid of a cell on every level.


class Tracker:
    """Follows a particle through a velocity that is constant in each triangle."""

    def __init__(self, velocity):
        mesh = velocity.function_space().mesh()
        if mesh.comm.size > 1:
            raise ValueError(f"The mesh must be on one rank, not {mesh.comm.size}. Use Ensemble(comm, 1).")
        self.velocity, self.rows = velocity, velocity.cell_node_map().values[:, 0]
        corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
        # A cell's matrix takes (x, y, 1) to its barycentric coordinates. The i-th vanishes on its i-th edge.
        self.barycentric = np.linalg.inv(np.insert(corners, 2, 1, axis=2)).transpose(0, 2, 1)
        # Sum the cells' numbers, from 1, on each edge. Less its own, a cell finds its neighbour's, or 0.
        edges = FunctionSpace(mesh, "RT", 1).cell_node_map().values
        numbers = np.indices(edges.shape)[0] + 1
        self.neighbours = np.bincount(edges.flat, numbers.flat).astype(int)[edges] - numbers - 1

    def locate(self, point):
        return (self.barycentric @ (*point, 1)).min(axis=1).argmax()

    def follow(self, point, cell, last_cell):
        """Return the time from a point in a cell to the edge of the last cell, and the path."""
        velocities, time, path = self.velocity.dat.data_ro, 0, [np.array(point)]
        while cell != last_cell:
            if cell < 0 or len(path) > len(self.rows):
                raise RuntimeError(f"The particle from {point} does not reach the well.")
            velocity, matrix = velocities[self.rows[cell]], self.barycentric[cell]
            distances, rates = (matrix @ (*path[-1], 1)).tolist(), (matrix[:, :2] @ velocity).tolist()
            step, edge = min((-distances[i] / rates[i], i) for i in range(3) if rates[i] < 0)
            path.append(path[-1] + step * velocity)
            time, cell = time + step, self.neighbours[cell, edge]
        return time, path


class Valley:
    """One level. Calling it gives the travel time from the spill to the well."""

    def __init__(self, level, comm):
        mesh = RectangleMesh(24 * 2**level, 8 * 2**level, LENGTH, WIDTH, comm=comm)
        V, Z = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
        self.noise = WhiteNoise(pad(V, 1.5 * CORRELATION, graded=True), seed=1)
        mean = np.log(CONDUCTIVITY)
        self.log_k = MaternField(V, nu=1, length=CORRELATION, mean=mean, std=1, noise=self.noise)

        (q, h), (w, v), flow = TrialFunctions(Z), TestFunctions(Z), Function(Z)
        a = (exp(-self.log_k) * inner(q, w) - h * div(w) - div(q) * v) * dx(degree=2)
        L = PUMPING / THICKNESS * point_source(Z.sub(1), WELL)
        self.solver = RepeatedSolver(a == L, flow, bcs=DirichletBC(Z.sub(0), 0, (1, 2)))

        velocity = Function(VectorFunctionSpace(mesh, "DG", 0))
        self.update_velocity = RepeatedEvaluator(split(flow)[0] / POROSITY, velocity)
        self.tracker = Tracker(velocity)
        self.spill_cell, self.well_cell = self.tracker.locate(SPILL), self.tracker.locate(WELL)
        self.time_to_drain = POROSITY * THICKNESS * LENGTH * WIDTH / mesh.num_cells() / PUMPING

    def travel(self):
        self.solver.solve()
        self.update_velocity()
        time, self.path = self.tracker.follow(SPILL, self.spill_cell, self.well_cell)
        return time + self.time_to_drain

    def __call__(self):
        self.log_k.update()
        return self.travel()


def questions(result):
    return {"mean": result, "early": result.quantile(0.05)}


def estimate(rmse, seed, cost=None):
    """MLMC, with one rank for each sample."""
    ensemble = Ensemble(COMM_WORLD, 1)
    model = functools.partial(Valley, comm=ensemble.comm)
    mlmc = MLMC(model, max_level=4, seed=seed, ensemble=ensemble, cost=cost)
    return mlmc.estimate({"mean": rmse, "early": rmse}, target=questions)


def uniform_time():
    """The exact travel time in a uniform and endless valley, by the method of images."""
    well, spill = np.pi * WELL[1] / WIDTH, np.pi * SPILL[1] / WIDTH
    scale = 2 * POROSITY * THICKNESS * WIDTH**2 / (np.pi * PUMPING)
    return scale * ((spill - well) / np.tan(well) + 1 - np.sin(spill) / np.sin(well))


def main(output=".", seed=1, rmse=20.0, level=2, cost=None):
    """Print and return the estimate. Save particle.png, with paths on the given level."""
    result = estimate(rmse, seed, cost)
    early, say = result.target["early"], PETSc.Sys.Print
    say(result, "\n")
    say(f"The mean travel time is {result.mean:.0f} ± {result.rmse:.0f} days.")
    say(f"In one aquifer of twenty, it is below {early.value:.0f} ± {early.rmse:.0f} days.")
    say(f"In a uniform aquifer, it is {uniform_time():.0f} days.")
    if COMM_WORLD.rank == 0:
        draw(output, Valley(level, COMM_SELF), result)
    return result


def draw(output, valley, result):
    """Draw the paths in one aquifer, the distribution of the time, and the variance on each level."""
    valley.noise.sample(0)
    valley()
    tracker, mesh = valley.tracker, valley.log_k.function_space().mesh()
    banks = [(x, y) for x in np.arange(20, LENGTH, 55) for y in (0, WIDTH)]
    paths = [tracker.follow(point, tracker.locate(point), valley.well_cell)[1] for point in banks]
    with picture(output, "particle.png", (10, 6.4)) as figure:
        axes = figure.subplot_mosaic("AA;BC", height_ratios=(6, 5))
        top, left, right = axes.values()
        x, y = mesh.coordinates.dat.data_ro.T
        k, cells = np.exp(valley.log_k.dat.data_ro), mesh.coordinates.cell_node_map().values
        colours = top.tripcolor(x, y, cells, k, shading="gouraud", norm="log")
        figure.colorbar(colours, label="Conductivity (m/day)", format="%g")
        for path in paths:
            top.plot(*np.transpose([*path, WELL]), color="w", linewidth=0.6)
        top.plot(*np.transpose([*valley.path, WELL]), color="C3", linewidth=2.5)
        for name, point in ("Well", WELL), ("Spill", SPILL):
            top.plot(*point, "ko")
            top.annotate(name, point, (10, 0), textcoords="offset points", backgroundcolor="w")
        top.set(aspect=1, xlim=(0, LENGTH), ylim=(0, WIDTH), xlabel="x (m)", ylabel="y (m)")
        top.set_title("One aquifer, with the paths from the spill and from the rivers")

        days = np.linspace(0, 3500, 71)
        left.plot(days, result.cdf(days).value, color="k")
        left.axvline(result.target["early"].value, color="C3", label="5% quantile")
        left.axvline(uniform_time(), color="k", linestyle=":", label="Uniform aquifer")
        left.axvline(result.mean, color="C0", label="Mean")
        left.set(xlabel="Time since the spill (days)", ylabel="Probability of arrival")
        left.legend(fontsize="small")
        levels = range(len(result.levels))
        right.semilogy(levels, [each.fine_variance for each in result.levels], "o-", label="Travel time")
        right.semilogy(levels[1:], [each.variance for each in result.levels[1:]], "s-", label="Correction")
        right.set(xlabel="Level", ylabel="Variance (days²)", xticks=levels)
        right.legend(fontsize="small")


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--rmse", type=float, default=20.0, help="the error of both answers, in days")
    main(**vars(parser.parse_args()))
