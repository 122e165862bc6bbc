"""Small Firedrake models for the tests of the estimator, and the jobs that those tests start and kill."""

import json
import subprocess
import sys
import time

from firedrake import *
from helpers import environment_of_a_new_job
from mlmc_problems import doubling, toy

from firedrake_whitenoise import MLMC, WhiteNoise


class Smoothed:
    """u - Δu/10 = 1 + W on unit squares that are not nested. The quantity is the squared norm of u."""

    def __init__(self, level, comm=COMM_WORLD, degree=1, size=None):
        n = size or (3, 5, 8)[level]
        V = FunctionSpace(
            UnitSquareMesh(n, n, diagonal=("left", "right")[level % 2], comm=comm), "CG", degree
        )
        self.noise, self.u = WhiteNoise(V), Function(V)
        u, v = TrialFunction(V), TestFunction(V)
        self.a = (u * v + 0.1 * inner(grad(u), grad(v))) * dx
        self.solver = LinearVariationalSolver(LinearVariationalProblem(self.a, self.noise + v * dx, self.u))
        self.square = self.u**2 * dx

    def __call__(self):
        self.solver.solve()
        return assemble(self.square)


class Field(Smoothed):
    """The same, with u itself as the quantity."""

    def __call__(self):
        self.solver.solve()
        return self.u


class Flux(Smoothed):
    """The same, with a quantity in a mixed space whose degrees of freedom depend on the partition."""

    def __init__(self, level, comm=COMM_WORLD):
        super().__init__(level, comm)
        mesh = self.u.function_space().mesh()
        self.w = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 1))
        self.projector = Projector(grad(self.u), self.w.sub(0), solver_parameters={"ksp_rtol": 1e-13})

    def __call__(self):
        self.solver.solve()
        self.projector.project()
        self.w.sub(1).interpolate(self.u)
        return self.w


def moments(function):
    """Numbers that tell Functions apart, and do not depend on the partition."""
    x, y = SpatialCoordinate(function.subfunctions[0].function_space().mesh())
    weight = 1 + x + 3 * y * y
    return [assemble(inner(part, part) * weight * dx) for part in function.subfunctions]


def launch(job, *arguments, ranks=1):
    """Start one of the jobs below in a process of its own."""
    command = [sys.executable, __file__, job, *map(str, arguments)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    return subprocess.Popen(
        command, env=environment_of_a_new_job(), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, timeout=600):
    """Wait for a job, and return its output and its errors."""
    try:
        return process.communicate(timeout=timeout)
    finally:
        process.terminate()


def kill_when(ready, delay, *arguments):
    """Start `until_killed`, and kill it ``delay`` seconds after ``ready()`` holds. Return the process."""
    process = launch("until_killed", *arguments)
    try:
        while not ready():
            assert process.poll() is None, process.communicate()
            time.sleep(0.01)
        time.sleep(delay)
    finally:
        process.kill()
    finish(process)
    return process


def layouts():
    """Print the same estimates for each way of dividing the ranks."""
    found = {}
    for ranks_each in 1, 2:
        ensemble = Ensemble(COMM_WORLD, ranks_each)
        found[ranks_each] = estimates(ensemble.comm, ensemble=ensemble)
    if COMM_WORLD.rank == 0:
        print(json.dumps(found))


def estimates(mesh_comm, **options):
    mlmc = MLMC(lambda level: Smoothed(level, mesh_comm), max_level=2, seed=1, **options)
    result = mlmc.run([7, 3, 1])
    return [result.mean, result.std_error, *result.samples]


def until_killed(path, most_inline=None):
    """Estimate slowly, and write the checkpoint at every chance, so that a kill may land inside a write."""
    from firedrake_whitenoise.sampling.checkpoint import file, storage
    from firedrake_whitenoise.sampling.parallel import schedule

    schedule.SHORTEST_ROUND = storage.LONGEST_INTERVAL = 0
    file.MOST_INLINE = file.MOST_INLINE if most_inline is None else int(most_inline)

    def slow(level, indices):
        time.sleep(0.02)
        return toy(0)(level, indices)

    MLMC.from_sampler(slow, cost=doubling, checkpoint=path).estimate(0.001)


def one_rank_fails():
    """Fail on one rank, while the other waits for it inside the solver."""
    from firedrake_whitenoise.sampling.parallel import ranks

    ranks.GRACE = 0.5

    class Broken(Smoothed):
        def __call__(self):
            if self.noise.index == 3 and COMM_WORLD.rank == 1:
                raise ZeroDivisionError("boom")
            return super().__call__()

    try:
        MLMC(Broken, seed=4).run([5])
    except Exception:  # So that only the estimator can end the job.
        time.sleep(1000)


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    globals()[job](*arguments)
