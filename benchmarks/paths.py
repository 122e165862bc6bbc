"""A step of noise in time beside a sample of plain noise, and a coupled path beside a hand-written one."""

import numpy as np
from firedrake import *
from harness import Table, in_turns, verdict

from firedrake_whitenoise import CoupledWhiteNoise, WhiteNoise


def space(n):
    return FunctionSpace(UnitSquareMesh(n, n), "CG", 1)


def walk(*noises):
    for noise in noises:
        for _ in noise.steps():
            pass


def single(n, sampling, steps=64):
    V = space(n)
    plain = WhiteNoise(V, seed=1, sampling=sampling)
    timed = WhiteNoise(V, times=np.linspace(0, 1, steps + 1), seed=1, sampling=sampling)

    def samples():
        for _ in range(steps):
            plain.sample()

    return np.divide(in_turns(samples, lambda: walk(timed.sample()), repeats=2), steps)


def coupled(n, counts):
    spaces, most = [space(n), space(n // 2 + 1)], max(counts)
    plain, sums = CoupledWhiteNoise(spaces, seed=1), [Cofunction(V.dual()) for V in spaces]
    timed = CoupledWhiteNoise(spaces, times=[np.linspace(0, 1, count + 1) for count in counts], seed=1)

    def by_hand():
        """One coupled sample for each of the finer steps, which both levels add up."""
        for step in range(most):
            for total, W, count in zip(sums, plain.sample(step), counts):
                total.dat.data[:] += np.sqrt(1 / most) * W.dat.data_ro
                if (step + 1) * count % most == 0:
                    total.dat.zero()

    return in_turns(by_hand, lambda: walk(*timed.sample(0)), repeats=2)


if __name__ == "__main__":
    table = Table("A step", "Cells", "Sampling", "A plain sample, µs", "A step, µs", "Ratio", "Target")
    for n in 8, 64, 354:
        for sampling in "random", "sobol":
            peer, ours = single(n, sampling)
            times = f"{1e6 * peer:.1f}", f"{1e6 * ours:.1f}", f"{ours / peer:.2f}×"
            table.row(f"{2 * n * n:,}", sampling, *times, verdict(ours / peer, at_most=1.3))
    table = Table(
        "A coupled path", "Cells", "Steps on each mesh", "By hand, ms", "Ours, ms", "Ratio", "Target"
    )
    for n in 8, 354:
        for counts in (64, 16), (64, 64), (16, 64):
            peer, ours = coupled(n, counts)
            times = f"{1e3 * peer:.2f}", f"{1e3 * ours:.2f}", f"{ours / peer:.2f}×"
            table.row(f"{2 * n * n:,}", "{}, {}".format(*counts), *times, verdict(ours / peer, at_most=2.5))
