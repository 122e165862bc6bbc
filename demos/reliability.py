"""How likely is a timber beam to break, if its stiffness varies along its length?

    (E I w'')'' = q,    with both ends clamped.

Young's modulus E is lognormal with a Matérn covariance, and the strength is proportional to it. The load q
has a Gumbel distribution. MLMC gives the probability that the stress exceeds the strength anywhere, and the
likeliest way for that to happen. All is in metres and newtons.
"""

import functools

import numpy as np
import scipy.stats
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RandomConstant,
    RepeatedEvaluator,
    RepeatedSolver,
    lognormal_parameters,
)

SPAN, WIDTH, DEPTH = 6.0, 0.14, 0.36
MODULUS, SPREAD, CORRELATION = 12e9, 1.8e9, 2.0  # Its mean and standard deviation in pascals, and a length.
BREAKING_STRAIN = 0.003  # The strength over the modulus.
LOAD = scipy.stats.gumbel_r(11e3, 1.1e3)  # The largest in the beam's life, in newtons a metre.
INERTIA, STATIONS = WIDTH * DEPTH**3 / 12, np.linspace(0, SPAN, 121)


class Beam:
    """One level. Calling it gives the utilisation: the largest ratio of the stress to the strength."""

    def __init__(self, level, comm=COMM_SELF):
        mesh = IntervalMesh(15 * 2**level, SPAN, comm=comm)
        mean, std = lognormal_parameters(MODULUS, SPREAD)
        V = FunctionSpace(mesh, "CG", 1)
        self.log_modulus = MaternField(V, nu=2.5, length=CORRELATION, mean=mean, std=std, exact_variance=True)
        self.load = RandomConstant(LOAD)
        self.noise = [self.log_modulus.noise, self.load]

        # The unknowns are the moment M = −E I w″, and w times the mean of E I. The ends' slopes are zero
        # without a condition.
        Z = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 2)
        (M, w), (m, v), solution = TrialFunctions(Z), TestFunctions(Z), Function(Z)
        flexibility = exp(-self.log_modulus) / INERTIA
        a = (MODULUS * INERTIA * flexibility * M * m - w.dx(0) * m.dx(0) - M.dx(0) * v.dx(0)) * dx(degree=6)
        ends = DirichletBC(Z.sub(1), 0, "on_boundary")
        self.solver = RepeatedSolver(a == -self.load * v * dx, solution, bcs=ends)
        strain = flexibility * solution[0] * DEPTH / 2
        self.profile = RepeatedEvaluator(abs(strain) / BREAKING_STRAIN, STATIONS[:, None])

    def __call__(self):
        self.log_modulus.update()
        self.solver.solve()
        return self.profile().max()


def estimator(seed, cost=None):
    """MLMC with one rank for each sample."""
    ensemble = Ensemble(COMM_WORLD, 1)
    model = functools.partial(Beam, comm=ensemble.comm)
    return MLMC(model, max_level=5, seed=seed, ensemble=ensemble, cost=cost)


def main(output=".", seed=1, rtol=0.1, limits=(0.45, 0.55, 0.7, 0.85, 1.2), samples=20_000, cost=None):
    """Print and return the probability of failure, those of other limits, and plain samples. Draw them."""
    mlmc, say = estimator(seed, cost), PETSc.Sys.Print
    failure = mlmc.probability(above=1, rtol=rtol)
    say(failure, "\n")
    say(f"Plain Monte Carlo would need {1 / failure.value / (failure.rmse / failure.value) ** 2:.0e} solves.")

    beam = failure.most_probable()
    moduli = RepeatedEvaluator(exp(beam.log_modulus), STATIONS[:, None])()
    load, profile = float(beam.load), beam.profile()
    say(f"The likeliest failure is at x = {STATIONS[profile.argmax()]:.1f} m, with a modulus of")
    say(f"{moduli[profile.argmax()] / 1e9:.1f} GPa there and a load of {load / 1e3:.1f} kN/m.")

    curve = {limit: mlmc.probability(above=limit, rtol=rtol) for limit in limits} | {1: failure}
    plain = mlmc.run([samples, samples // 20, samples // 100])
    if COMM_WORLD.rank == 0:
        with picture(output, "reliability.png", (10, 4)) as figure:
            draw(figure, moduli, profile, load, curve, plain)
    return failure, curve, plain


def draw(figure, moduli, profile, load, curve, plain):
    axes = figure.subplot_mosaic([["modulus", "curve"], ["profile", "curve"]])
    axes["modulus"].plot(STATIONS, moduli / 1e9)
    axes["modulus"].axhline(MODULUS / 1e9, color="k", linestyle=":", linewidth=1)
    axes["modulus"].set(title=f"The likeliest failure, at a load of {load / 1e3:.0f} kN/m", ylabel="E (GPa)")
    axes["profile"].plot(STATIONS, profile, color="C3")
    axes["profile"].axhline(1, color="k", linestyle=":", linewidth=1)
    axes["profile"].set(xlabel="x (m)", ylabel="Stress / strength")

    limits, reach = sorted(curve), plain.quantile([0.05, 1 - 10 / plain.samples[0]]).value
    values, errors = np.transpose([(curve[x].value, curve[x].rmse) for x in limits])
    seen = np.linspace(*reach, 100)
    axes["curve"].plot(
        seen, plain.sf(seen).value, color="0.6", linewidth=4, label=f"{plain.samples[0]:,} plain samples"
    )
    axes["curve"].errorbar(limits, values, 2 * errors, fmt="o", capsize=3, label="probability(), ± 2 errors")
    axes["curve"].axvline(1, color="k", linestyle=":", linewidth=1)
    axes["curve"].set(yscale="log", xlabel="Limit on stress / strength", ylabel="Probability of exceeding it")
    axes["curve"].legend()


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--rtol", type=float, default=0.1, help="the relative error of the probabilities")
    main(**vars(parser.parse_args()))
