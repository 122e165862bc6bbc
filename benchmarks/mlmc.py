"""Two ensemble members against one, and the estimator's memory."""

import sys
import time

import numpy as np
from firedrake import *
from harness import Table, best_time, launch, resident_bytes, verdict
from sample import Ours

from firedrake_whitenoise import MLMC

COUNTS = [20_000, 1_400, 200]


def space(n, comm=COMM_WORLD, diagonal="left"):
    return FunctionSpace(UnitSquareMesh(n, n, diagonal=diagonal, comm=comm), "CG", 1)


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
    mlmc = MLMC(lambda _: level, seed=1, progress=False, keep_bytes=0)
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
    for part in [globals()[name] for name in sys.argv[1:]] or [speed_up, memory]:
        part()
