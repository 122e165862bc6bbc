"""How far does a rubber beam sag under its own weight, if its stiffness varies from place to place?

    -div P(I + grad u) = (0, -rho g),    u = 0 at the wall,    P from a neo-Hookean energy.

The shear modulus is lognormal with a Matérn covariance. MLMC gives the mean and the 95% quantile of the
tip's sag, and plain Monte Carlo with Firedrake's own solver checks them. All is in metres and pascals.
"""

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RepeatedEvaluator,
    RepeatedSolver,
    WhiteNoise,
    lognormal_parameters,
    pad,
)

LENGTH, HEIGHT, TIP = 1.0, 0.1, (1.0, 0.05)
MODULUS, SPREAD, CORRELATION = 2e6, 1e6, 0.3  # The shear modulus's mean and standard deviation, and a length.
WEIGHT = 1100 * 9.81  # In newtons per cubic metre.


def residual(u, log_modulus, gravity):
    """The derivative of the energy, in plane strain with a Poisson's ratio of 0.4."""
    F = Identity(2) + grad(u)
    log_volume = ln(det(F))
    stored = exp(log_modulus) * ((inner(F, F) - 2) / 2 - log_volume + 2 * log_volume**2)
    return derivative((stored + gravity * WEIGHT * u[1]) * dx(degree=4), u)


class Beam:
    """One level. Calling it gives the sag of the tip."""

    def __init__(self, level):
        mesh = RectangleMesh(10 * 2**level, 2**level, LENGTH, HEIGHT, diagonal="crossed")
        Q, V = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 2)
        self.noise = WhiteNoise(pad(Q, 1.5 * CORRELATION), seed=1)
        mean, std = lognormal_parameters(MODULUS, SPREAD)
        self.log_modulus = MaternField(Q, nu=3, length=CORRELATION, mean=mean, std=std, noise=self.noise)

        self.u, self.gravity, self.wall = Function(V), Constant(1), DirichletBC(V, 0, 1)
        self.F = residual(self.u, self.log_modulus, self.gravity)
        self.solver = RepeatedSolver(self.F == 0, self.u, bcs=self.wall, spd=True)
        self.sag = RepeatedEvaluator(-self.u[1], TIP)

    def bend(self):
        self.u.dat.zero()
        self.solver.solve(ramp=self.gravity)
        return self.sag()[0]

    def __call__(self):
        self.log_modulus.update()
        return self.bend()


def questions(result):
    return {"mean": result, "quantile": result.quantile(0.95)}


def estimate(rmse, seed, cost=None):
    """MLMC, with the quantile to five times the error of the mean."""
    mlmc = MLMC(Beam, max_level=4, seed=seed, cost=cost)
    return mlmc.estimate({"mean": rmse, "quantile": 5 * rmse}, target=questions)


def plain_monte_carlo(beam, count):
    """Return the sags by Firedrake's solver in six load steps, and ours for the same moduli."""
    problem = NonlinearVariationalProblem(beam.F, beam.u, bcs=beam.wall)
    # The first step stretches the beam, and raises the residual by more than PETSc allows by default.
    solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_divergence_tolerance": 1e12})
    tip, sags = PointEvaluator(beam.u.function_space().mesh(), [TIP]), []
    for index in range(count):
        beam.noise.sample(index)
        ours = beam()
        beam.u.assign(0)
        for step in range(1, 7):
            beam.gravity.assign(step / 6)
            solver.solve()
        sags.append((-tip.evaluate(beam.u)[0, 1], ours))
    return np.transpose(sags)


def main(output=".", seed=1, rmse=0.002, samples=400, level=1, cost=None):
    """Print and return the estimate, the sags of plain Monte Carlo and a uniform beam's. Save beam.png."""
    result, beam = estimate(rmse, seed, cost), Beam(level)
    sags, ours = plain_monte_carlo(beam, samples)
    beam.log_modulus.assign(np.log(MODULUS))
    uniform, quantile = beam.bend(), result.target["quantile"]

    say, error = PETSc.Sys.Print, sags.std(ddof=1) / np.sqrt(samples)
    say(result, "\n")
    say(f"MLMC:                  the mean sag is {result.mean:.4f} ± {result.rmse:.4f} m.")
    say(f"Plain Monte Carlo:     the mean sag is {sags.mean():.4f} ± {error:.4f} m.")
    say(f"The mean modulus everywhere: the sag is {uniform:.4f} m.")
    say(f"MLMC's 95% quantile is {quantile.value:.3f} ± {quantile.rmse:.3f} m.")
    say(f"Of {samples} plain samples, {np.mean(sags > quantile.value):.1%} exceed it.")
    say(f"For the same modulus, the two solvers differ by at most {abs(sags - ours).max():.0e} m.")
    draw(output, beam, result, sags, uniform)
    return result, sags, ours, uniform


def draw(output, beam, result, sags, uniform):
    """Draw the stiffest, the middle and the softest of the plain samples, and the distribution of the sag."""
    x, y = np.meshgrid(np.linspace(0, LENGTH, 81), np.linspace(0, HEIGHT, 9))
    moved = SpatialCoordinate(beam.u.function_space().mesh()) + beam.u
    shape = RepeatedEvaluator(as_vector([*moved, exp(beam.log_modulus) / 1e6]), np.c_[x.flat, y.flat])
    shapes = []
    for index in np.argsort(sags)[[0, len(sags) // 2, -1]]:
        beam.noise.sample(int(index))
        beam()
        shapes.append(shape().T.reshape(3, *x.shape))
    if COMM_WORLD.rank:
        return
    with picture(output, "beam.png", (10, 4)) as figure:
        left, right = figure.subplots(1, 2, width_ratios=(5, 4))
        for each in shapes:
            colours = left.pcolormesh(*each, shading="gouraud", norm="log", vmin=0.5, vmax=8)
        left.axvline(0, color="k", linewidth=3)
        left.set(aspect=1, title="The least, the median and the largest sag", xlabel="x (m)", ylabel="y (m)")
        scale = figure.colorbar(colours, label="Shear modulus (MPa)", ticks=[0.5, 1, 2, 4, 8], format="%g")
        scale.minorticks_off()
        right.hist(sags, bins=25, color="0.8", label="Plain Monte Carlo")
        right.axvline(uniform, color="k", linestyle=":", label="Uniform beam")
        right.axvline(result.mean, color="C0", label="Mean by MLMC")
        right.axvline(result.target["quantile"].value, color="C3", label="95% quantile by MLMC")
        right.set(xlabel="Sag of the tip (m)", ylabel="Samples")
        right.legend(fontsize="small")


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--rmse", type=float, default=0.002, help="the error of the mean sag, in metres")
    parser.add_argument("--samples", type=int, default=400, help="the samples of plain Monte Carlo")
    main(**vars(parser.parse_args()))
