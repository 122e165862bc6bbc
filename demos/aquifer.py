"""Flow through an aquifer with a random conductivity and an uncertain recharge.

    -div(T grad h) = R,    h = 32 m along a lake in the west, h = 30 m along a river in the east.

The transmissivity T is lognormal with a Matérn covariance, and the recharge R is a lognormal number.
One run gives the mean head, the 95% quantile of the outflow to the river, and the probability that the head
in a well falls below a limit. Under mpiexec, the ranks share out the samples.
"""

import functools

import scipy.stats
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RandomConstant,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
    pad,
)

LENGTH, WIDTH, WELL, LIMIT = 2000, 1000, (1250, 500), 31.1  # In metres.
RECHARGE = scipy.stats.lognorm(0.3, scale=5e-4)  # In metres a day.


class Aquifer:
    """One level. Calling it gives the head in m, the outflow in m³ a day, and the head in the well."""

    def __init__(self, level, comm=COMM_WORLD):
        mesh = RectangleMesh(16 * 2**level, 8 * 2**level, LENGTH, WIDTH, comm=comm)
        V = FunctionSpace(mesh, "CG", 1)
        W, recharge = WhiteNoise(pad(V, 900)), RandomConstant(RECHARGE)
        self.noise = {"conductivity": W, "recharge": recharge}
        self.log_T = MaternField(V, nu=1, length=600, mean=ln(200), std=0.5, noise=W)

        self.head, h, v = Function(V, name="head"), TrialFunction(V), TestFunction(V)
        T, dy = exp(self.log_T), dx(degree=2)
        shores = [DirichletBC(V, 32, 1), DirichletBC(V, 30, 2)]
        flow = T * inner(grad(h), grad(v)) * dy == recharge * v * dx
        self.solver = RepeatedSolver(flow, self.head, bcs=shores, spd=True)
        # The residual against a function that is 1 on the river converges faster than the flux there.
        x = SpatialCoordinate(mesh)[0]
        self.outflow = RepeatedFunctional((recharge * x - T * self.head.dx(0)) / LENGTH * dy)
        near = conditional(And(abs(x - WELL[0]) < 125, abs(SpatialCoordinate(mesh)[1] - WELL[1]) < 125), 1, 0)
        self.well = RepeatedFunctional(near * self.head / 250**2 * dy)  # The mean over its catchment.

    def __call__(self):
        self.log_T.update()
        self.solver.solve()
        return {"head": self.head, "outflow": self.outflow(), "well": self.well()}


def questions(result):
    return {
        "head": result["head"],
        "flood": result["outflow"].quantile(0.95),
        "drought": result["well"].cdf(LIMIT),
    }


def main(output=".", seed=1, cost=None, precision=1.0):
    """Answer the three questions, print them, save aquifer.png in ``output``, and return the result."""
    ensemble = Ensemble(COMM_WORLD, 1)
    model = functools.partial(Aquifer, comm=ensemble.comm)
    mlmc = MLMC(model, max_level=4, seed=seed, sampling="sobol", ensemble=ensemble, cost=cost)
    # The head's error is an L2 norm: 1 cm everywhere is 0.01 m times the root of the area.
    rmse = {"head": 0.01 * (LENGTH * WIDTH) ** 0.5, "flood": 8, "drought": 0.003}
    result = mlmc.estimate({name: error / precision for name, error in rmse.items()}, target=questions)

    if COMM_WORLD.rank == 0:
        print(result, "\n")
        flood, drought = result.target["flood"], result.target["drought"]
        print(f"With a chance of 5%, the outflow exceeds {flood:.0f} ± {flood.rmse:.0f} m³ a day.")
        print(f"The well's head is below {LIMIT} m with a chance of {drought:.1%} ± {drought.rmse:.1%}.")
        draw(result, output)
    return result


def draw(result, output):
    from firedrake.pyplot import tripcolor

    with picture(output, "aquifer.png", (10, 8)) as figure:
        maps, outflow, well = figure.subfigures(3, 1)
        head = result["head"]
        fields = {"Mean head (m)": head.mean, "Its standard error (m)": head.pointwise_std_error}
        for axes, (title, field) in zip(maps.subplots(1, 2), fields.items()):
            maps.colorbar(tripcolor(field, axes=axes), ax=axes)
            axes.plot(*WELL, "wo")
            axes.set(title=title, aspect=1, xlim=(0, LENGTH), ylim=(0, WIDTH))
        for part, name, mark, label in (
            (outflow, "outflow", result.target["flood"].value, "Outflow (m³ a day), and its 95% quantile"),
            (well, "well", LIMIT, "Head in the well (m), and the limit"),
        ):
            for axes in result[name].plot_distribution(part).axes:
                axes.axvline(mark, color="k", linestyle="--", linewidth=1)
                axes.set_xlabel(label)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--precision", type=float, default=1.0, help="divides all three tolerances")
    main(**vars(parser.parse_args()))
