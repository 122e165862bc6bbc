"""A time-dependent SPDE as a model for MLMC, with its noise coupled in space and in time.

    du = (u'' + r (u - u^3)) dt + dW on (0, 1),    u = 0 at both ends and at t = 0.

r = 0 is the stochastic heat equation, and r > 0 is Allen-Cahn.
"""

import functools

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import MLMC, RepeatedFunctional, RepeatedSolver, WhiteNoise

END = 0.5  # by when the solution has forgotten its start


class Heat:
    """One level: Crank-Nicolson with an explicit reaction. Calling it gives ||u(END)||^2."""

    def __init__(self, level, r=0):
        V = FunctionSpace(UnitIntervalMesh(6 * 2**level + 1), "CG", 1)  # No two are nested.
        self.noise = WhiteNoise(V, times=np.linspace(0, END, 16 * 4**level + 1))
        self.u, self.old = Function(V), Function(V)
        u, v, old, dt = TrialFunction(V), TestFunction(V), self.old, Constant(self.noise.dt)
        a = (u * v + dt / 2 * u.dx(0) * v.dx(0)) * dx
        L = ((old + dt * Constant(r) * (old - old**3)) * v - dt / 2 * old.dx(0) * v.dx(0)) * dx
        walls = DirichletBC(V, 0, "on_boundary")
        self.solver = RepeatedSolver(a == L + self.noise, self.u, bcs=walls, spd=True)
        self.norm = RepeatedFunctional(self.u**2 * dx)

    def __call__(self):
        self.u.dat.zero()
        for _ in self.noise.steps():
            self.u.dat.copy(self.old.dat)
            self.solver.solve()
        return self.norm()


def sine_series(terms=10**6):
    """E||u(END)||^2 for the heat equation."""
    rates = 2 * (np.pi * np.arange(1, terms + 1)) ** 2
    return np.sum(-np.expm1(-rates * END) / rates)


def main(output=".", samples=None, seed=1, rmse=0.003):
    """Return the estimates for r = 0 and 5, to ``rmse`` or from fixed ``samples``, and save heat.png."""
    results = {}
    for r in 0, 5:
        # On meshes this small, the time goes by the number of steps.
        mlmc = MLMC(functools.partial(Heat, r=r), seed=seed, cost=lambda level: 4**level)
        results[r] = result = mlmc.run(samples) if samples else mlmc.estimate(rmse)
        print(f"r = {r}: E||u||^2 = {result.mean:.4f} ± {result.rmse:.4f}, beta = {result.beta:.1f}")
    print(f"For r = 0 the sine series gives {sine_series():.4f}, and the theory beta = 3.")

    with picture(output, "heat.png", (8, 6)) as figure:
        results[0].plot(figure)
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
