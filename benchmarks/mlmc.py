"""A whole Darcy sample against plain Firedrake, two ensemble members against one, and memory."""

import math
import sys
import time

import numpy as np
from firedrake import *
from firedrake.adjoint import WhiteNoiseGenerator
from harness import Table, best_time, launch, resident_bytes, verdict

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
    lognormal_parameters,
)

COUNTS = [20_000, 1_400, 200]
LENGTH = 0.2
MEAN, STD = lognormal_parameters(mean=1, std=0.2)
CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}


def space(n, comm=COMM_WORLD, diagonal="left"):
    return FunctionSpace(UnitSquareMesh(n, n, diagonal=diagonal, comm=comm), "CG", 1)


def darcy_forms(u):
    V = u.function_space()
    p, v, q = TrialFunction(V), TestFunction(V), Function(V)
    a = exp(u) * inner(grad(p), grad(v)) * dx(degree=2)
    return a, v * dx, q, DirichletBC(V, 0, "on_boundary"), q**2 * dx


class Ours:
    def __init__(self, V):
        self.noise = WhiteNoise(V, seed=1)
        self.u = MaternField(V, nu=1, length=LENGTH, mean=MEAN, std=STD, boundary="neumann", noise=self.noise)
        a, L, q, bc, square = darcy_forms(self.u)
        self.solver = RepeatedSolver(a == L, q, bcs=bc, spd=True)
        self.norm = RepeatedFunctional(square)

    def __call__(self):
        self.u.update()
        self.solver.solve()
        return self.norm()

    def sample(self):
        self.noise.sample()
        return self()


class Peer:
    """The same sample from WhiteNoiseGenerator and reused solvers, the first with a constant matrix."""

    def __init__(self, V, field_options=None, darcy_options=None):
        self.generator, self.noise, z = WhiteNoiseGenerator(V, seed=1), Cofunction(V.dual()), Function(V)
        kappa = math.sqrt(8) / LENGTH
        w, v = TrialFunction(V), TestFunction(V)
        a = (w * v + inner(grad(w), grad(v)) / Constant(kappa**2)) * dx
        problem = LinearVariationalProblem(a, self.noise, z, constant_jacobian=True)
        self.field = LinearVariationalSolver(problem, solver_parameters=field_options)
        a, L, q, bc, self.square = darcy_forms(z)
        a = replace(a, {z: MEAN + STD * math.sqrt(4 * math.pi) / kappa * z})
        problem = LinearVariationalProblem(a, L, q, bcs=bc)
        self.solver = LinearVariationalSolver(problem, solver_parameters=darcy_options)

    def __call__(self):
        self.field.solve()
        self.solver.solve()
        return assemble(self.square)

    def sample(self):
        self.generator.sample(tensor=self.noise)
        return self()


def one_sample():
    table = Table(
        "One Darcy sample: noise, field, solve and norm (P1; the tuned peer has our PETSc options)",
        *("cells", "ours, ms", "Firedrake's defaults, ms", "ratio", "Firedrake tuned, ms", "ratio", "target"),
    )
    for n in 16, 122, 500:
        V = space(n)
        ours, repeats = Ours(V), 7 if n < 500 else 2
        seconds, cells = best_time(ours.sample, repeats=repeats), []
        for options in (), (CHOLESKY, CHOLESKY if n < 500 else MULTIGRID):
            peer = Peer(V, *options)
            peer.noise.dat.data[:] = ours.noise.dat.data_ro
            assert math.isclose(peer(), ours(), rel_tol=1e-7), "The two do not compute the same sample."
            theirs = best_time(peer.sample, repeats=repeats)
            cells += [f"{1e3 * theirs:.3g}", f"{theirs / seconds:.1f}×"]
            del peer
        target = verdict(theirs / seconds, at_least=5) if n == 16 else "none"
        table.row(f"{2 * n * n:,}", f"{1e3 * seconds:.3g}", *cells, target)


def estimator(comm=COMM_WORLD, **options):
    def model(level):
        return Ours(space(16 * 2**level + level, comm, ("left", "right")[level % 2]))

    return MLMC(model, seed=1, progress=False, **options)


def members():
    """Print the best times of some samples on this job's ranks: as an ensemble, and with no communication."""
    ensemble, counts = Ensemble(COMM_WORLD, 1), np.array(COUNTS)
    jobs = (
        (estimator(ensemble.comm, ensemble=ensemble), counts),
        (estimator(ensemble.comm), counts // COMM_WORLD.size),
    )
    times = np.zeros((3, 2))
    for mlmc, _ in jobs:
        mlmc.run([20] * 3)  # Set-up is not timed.
    for repeat in range(3):
        for column, (mlmc, more) in enumerate(jobs):
            COMM_WORLD.barrier()
            start = time.perf_counter()
            mlmc.run(20 + (repeat + 1) * more)
            COMM_WORLD.barrier()
            times[repeat, column] = time.perf_counter() - start
    if COMM_WORLD.rank == 0:
        print(*times.min(axis=0))


def speed_up():
    one = min(launch(1, __file__, "members"))
    two, apart = launch(2, __file__, "members")
    table = Table(
        f"{COUNTS} Darcy samples on an ensemble (the limit is two separate jobs with half of them each)",
        *("one member, s", "two, s", "speed-up", "this machine's limit", "target"),
    )
    ratios = f"{one / two:.2f}×", f"{one / apart:.2f}×"
    table.row(f"{one:.1f}", f"{two:.1f}", *ratios, verdict(one / two, at_least=1.7))


def memory():
    level = Ours(space(8))
    mlmc = MLMC(lambda _: level, seed=1, progress=False)
    mlmc.run([10_000])
    before, start = resident_bytes(), time.perf_counter()
    mlmc.run([1_010_000])
    seconds, growth = (time.perf_counter() - start) / 1e6, (resident_bytes() - before) / 1e6
    columns = "a sample in MLMC, µs", "alone, µs", "growth of memory, MB", "target"
    table = Table("A million Darcy samples on 128 cells", *columns)
    alone = best_time(level.sample)
    table.row(
        f"{1e6 * seconds:.0f}", f"{1e6 * alone:.0f}", f"{growth:.2f}", verdict(growth, at_most=2, unit=" MB")
    )


if __name__ == "__main__":
    for part in [globals()[name] for name in sys.argv[1:]] or [one_sample, speed_up, memory]:
        part()
