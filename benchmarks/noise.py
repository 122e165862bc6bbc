"""WhiteNoise.sample against Firedrake's WhiteNoiseGenerator.sample."""

import os
import platform
import sys
from unittest.mock import patch

import numpy as np
from firedrake import *
from firedrake.adjoint import WhiteNoiseGenerator
from harness import Table, best_time, in_turns, launch, resident_bytes, verdict

from firedrake_whitenoise import WhiteNoise
from firedrake_whitenoise._backend.compilation import c_arguments, load_library
from firedrake_whitenoise.random.normals import __file__ as normals_file

# Stand-ins on x86 for 128-bit vector units, such as ARM's NEON. Like NEON, the first has fused multiply-add
# and instructions with three operands, and cannot rotate. It has 16 registers to NEON's 32, and no
# shift-and-insert. The second is the worst case.
NARROW = {"128 bits with FMA": "-mno-avx2 -mprefer-vector-width=128", "SSE2": "-march=x86-64"}
if platform.machine() != "x86_64":
    NARROW = {}


def triangles(cells):
    n = round((cells / 2) ** 0.5)
    return UnitSquareMesh(n, n)


def tetrahedra(cells):
    n = round((cells / 6) ** (1 / 3))
    return UnitCubeMesh(n, n, n)


def quadrilaterals(cells):
    n = round(cells**0.5)
    mesh = UnitSquareMesh(n, n, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x += np.random.default_rng(1).uniform(-0.2, 0.2, x.shape) / n
    return mesh


#: The large meshes, with their degrees and the target for the ratio.
LARGE = [
    (triangles, 250_000, (1, 2, 3), 10),
    (tetrahedra, 250_000, (1, 2), 10),
    (quadrilaterals, 250_000, (1,), 5),
]


def against_the_peer():
    table = Table(
        "White noise",
        "Case",
        "Cells",
        "Peer, ns/cell",
        "Ours, ns/cell",
        "Ratio",
        "Target",
        "Cost/cell at 10× the size",
    )
    for make, size, degrees, target in [*LARGE, (triangles, 128, (1,), 5)]:
        mesh, larger = make(size), make(10 * size)
        for degree in degrees:
            V = FunctionSpace(mesh, "CG", degree)
            noises = [
                WhiteNoiseGenerator(V, seed=1),
                WhiteNoise(V, seed=1),
                WhiteNoise(FunctionSpace(larger, "CG", degree), seed=1),
            ]
            seconds = in_turns(*(each.sample for each in noises), repeats=3)
            peer, ours, big = (1e9 * t / m.num_cells() for t, m in zip(seconds, (mesh, mesh, larger)))
            table.row(
                f"degree {degree}, {make.__name__}",
                f"{mesh.num_cells():,}",
                f"{peer:.0f}",
                f"{ours:.1f}",
                f"{peer / ours:.0f}×",
                verdict(peer / ours, at_least=target),
                f"{big / ours:.2f}× ({verdict(big / ours, at_most=1.5)})",
            )


def time_with_these_flags():
    nanoseconds = []
    for make, size, degrees, _ in LARGE:
        mesh = make(size)
        for degree in degrees:
            V = FunctionSpace(mesh, "CG", degree)
            seconds = in_turns(WhiteNoiseGenerator(V, seed=1).sample, WhiteNoise(V, seed=1).sample, repeats=3)
            nanoseconds += [1e9 * each / mesh.num_cells() for each in seconds]
    print(*nanoseconds)


def on_narrow_vectors():
    """Compile both generators with the flags, in a fresh process since PyOP2 keeps its kernels."""
    columns = "Case", "Compiled for", "Peer, ns/cell", "Ours, ns/cell", "Ratio", "Target"
    table = Table("White noise on 128-bit vectors", *columns)
    cases = [(make, degree, target) for make, _, degrees, target in LARGE for degree in degrees]
    for name, flags in NARROW.items():
        with patch.dict(os.environ, PYOP2_CFLAGS=f"{os.getenv('PYOP2_CFLAGS', '')} {flags}"):
            times = np.reshape(launch(1, __file__, "flags"), (-1, 2))
        for (make, degree, target), (peer, ours) in zip(cases, times, strict=True):
            figures = f"{peer:.0f}", f"{ours:.1f}", f"{peer / ours:.1f}×"
            case = f"degree {degree}, {make.__name__}"
            table.row(case, name, *figures, verdict(peer / ours, at_least=target))


def time_for_normals(*flags):
    keys, out = np.arange(2 * 4096, dtype=np.uint64), np.empty((4096, 4))
    normals = load_library(normals_file[:-2] + "c", COMM_SELF, {"COUNT": 4}, cflags=flags).normals
    arguments = c_arguments(len(out), keys, np.ones(5, np.uint64), 0, out)
    return 1e9 * best_time(lambda: normals(*arguments)) / out.size


def time_on_these_ranks():
    W = WhiteNoise(FunctionSpace(triangles(1_000_000), "CG", 1), seed=1)
    # All ranks must make the same number of calls.
    PETSc.Sys.Print(best_time(lambda: [W.sample() for _ in range(20)], at_least=0))


def other_figures():
    table = Table("White noise: normals, ranks and memory", "Measure", "Value")
    table.row("One normal", f"{time_for_normals():.2f} ns")
    for name, flags in NARROW.items():
        table.row(f"One normal, compiled for {name}", f"{time_for_normals(*flags.split()):.2f} ns")
    (one,), (two,) = (launch(ranks, __file__, "ranks") for ranks in (1, 2))
    table.row("Speed-up on two ranks, P1 on 1,000,000 triangles", f"{one / two:.2f}×")
    W = WhiteNoise(FunctionSpace(triangles(20_000), "CG", 1), seed=1)
    before = resident_bytes()
    for _ in range(10_000):
        W.sample()
    table.row("Growth of memory over 10,000 samples", f"{(resident_bytes() - before) / 1e3:.0f} kB")


if sys.argv[1:] == ["ranks"]:
    time_on_these_ranks()
elif sys.argv[1:] == ["flags"]:
    time_with_these_flags()
else:
    against_the_peer()
    if NARROW:
        on_narrow_vectors()
    other_figures()
