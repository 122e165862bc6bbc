"""A time-dependent SPDE, with its noise coupled in space and in time between two levels.

    du = (u'' + r (u - u^3)) dt + dW on (0, 1),    u = 0 at both ends and at t = 0.

r = 0 is the stochastic heat equation, and r > 0 is Allen-Cahn. A time step's increment is sqrt(dt) times
a sample of white noise. The coarse level adds up the increments of the four fine steps that it spans.
"""

import functools

import numpy as np
from firedrake import *
from support import command_line, picture

from firedrake_whitenoise import MLMC, CoupledWhiteNoise, RepeatedFunctional, RepeatedSolver

END = 0.5  # by when the solution has forgotten its start


class Level:
    """Crank-Nicolson for the diffusion, with an explicit reaction."""

    def __init__(self, level, r):
        self.V = V = FunctionSpace(UnitIntervalMesh(6 * 2**level + 1), "CG", 1)  # No two are nested.
        self.steps = 16 * 4**level
        self.dt = END / self.steps
        self.u, self.old, self.dW = Function(V), Function(V), Cofunction(V.dual())
        u, v, old, dt = TrialFunction(V), TestFunction(V), self.old, Constant(self.dt)
        a = (u * v + dt / 2 * u.dx(0) * v.dx(0)) * dx
        L = ((old + dt * Constant(r) * (old - old**3)) * v - dt / 2 * old.dx(0) * v.dx(0)) * dx
        self.solver = RepeatedSolver(a == L + self.dW, self.u, bcs=DirichletBC(V, 0, "on_boundary"), spd=True)
        self.norm = RepeatedFunctional(self.u**2 * dx)

    def step(self):
        self.old.dat.data[:] = self.u.dat.data_ro
        self.solver.solve()
        self.dW.dat.zero()


class Pair:
    """A level and the one below it, driven by one noise. Level 0 has no use for its twin."""

    def __init__(self, level, r, seed):
        self.fine, self.coarse = Level(level, r), Level(max(level - 1, 0), r)
        self.noise = CoupledWhiteNoise([self.fine.V, self.coarse.V], seed=[seed, level])

    def path(self, index):
        """Run path number ``index``, yielding after each coarse step."""
        fine, coarse = self.fine, self.coarse
        for level in fine, coarse:
            level.u.dat.zero()
        for step in range(fine.steps):
            for level, W in zip((fine, coarse), self.noise.sample(index * fine.steps + step)):
                level.dW.dat.data[:] += np.sqrt(fine.dt) * W.dat.data_ro
            fine.step()
            if (step + 1) * coarse.steps % fine.steps == 0:
                coarse.step()
                yield

    def norms(self, index):
        for _ in self.path(index):
            pass
        return self.fine.norm(), self.coarse.norm()


def estimate(r, samples, seed):
    """E||u||^2 at the end, by multilevel Monte Carlo."""
    pair = functools.cache(lambda level: Pair(level, r, seed))

    def sampler(level, indices):
        return np.transpose([pair(level).norms(index) for index in indices])

    return MLMC.from_sampler(sampler).run(samples)


def main(output=".", samples=(3000, 300, 40), seed=1):
    """Return the estimates for the heat equation and for Allen-Cahn, and save heat.png."""
    results = {r: estimate(r, samples, seed) for r in (0, 5)}
    for r, result in results.items():
        print(f"r = {r}: E||u||^2 = {result.mean:.4f} ± {result.std_error:.4f}")
    print(f"For r = 0 the limit of fine meshes is {1 / 12:.4f}.")

    pair = Pair(2, 20, seed)
    x = np.linspace(0, 1, 200)[:, None]
    probes = [(PointEvaluator(level.V.mesh(), x), level.u) for level in (pair.coarse, pair.fine)]
    history = np.array([[probe.evaluate(u) for probe, u in probes] for _ in pair.path(0)])
    with picture(output, "heat.png", (8, 3)) as figure:
        for axes, values, name in zip(figure.subplots(1, 2), history.transpose(1, 2, 0), ("coarse", "fine")):
            image = axes.imshow(
                values, extent=(0, END, 1, 0), aspect="auto", cmap="RdBu_r", vmin=-1.5, vmax=1.5
            )
            axes.set(title=f"Allen–Cahn with r = 20, {name} level", xlabel="t", ylabel="x")
        figure.colorbar(image)
    return results


if __name__ == "__main__":
    main(**vars(command_line(__doc__).parse_args()))
