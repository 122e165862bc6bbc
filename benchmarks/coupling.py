"""CoupledWhiteNoise, P1 on unrelated Gmsh meshes, against Firedrake's supermesh and its uncoupled sampler."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import gmsh
from firedrake import *
from firedrake.adjoint import WhiteNoiseGenerator
from firedrake.supermeshing import assemble_mixed_mass_matrix
from harness import Table, best_time, launch, resident_bytes, verdict

from firedrake_whitenoise import CoupledWhiteNoise, SupermeshProjector

RATIO = 2.03  # of the cell sizes; exactly two would line the meshes up
SIZES = {2: (0.0033, 0.00104), 3: (0.0316, 0.0144)}  # the larger is the paper's largest
TARGETS = {2: (1.5, 0.6, 2.5), 3: (1, 2, 45)}  # pair, memory, and the paper's supermesh cells


def write_mesh(dim, h, path):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    tag = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [tag], 1)
    for name, value in {"MeshSizeMin": h, "MeshSizeMax": h, "Binary": 1, "Algorithm": 5}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def seconds(job):
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def measure(with_peer, *paths):
    """In a process of its own, so that memory is this pair's alone."""
    fine, coarse = spaces = [FunctionSpace(Mesh(path), "CG", 1) for path in paths]
    small = [
        FunctionSpace(
            UnitSquareMesh(n, n) if fine.mesh().geometric_dimension == 2 else UnitCubeMesh(n, n, n), "CG", 1
        )
        for n in (3, 2)
    ]
    CoupledWhiteNoise(small)  # compiles
    for V in spaces:
        V.cell_node_map()
    cells, before = COMM_WORLD.allreduce(fine.mesh().cell_set.size), resident_bytes()
    setup, noise = seconds(lambda: CoupledWhiteNoise(spaces, seed=1))
    kept, peak = resident_bytes() - before, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pair, simplices = best_time(noise.sample, repeats=15, at_least=0), noise.num_supermesh_cells
    del noise
    setup = min(setup, *(seconds(lambda: CoupledWhiteNoise(spaces, seed=1))[0] for _ in range(2)))
    peer_setup = peer_sample = 0
    if int(with_peer):
        assemble_mixed_mass_matrix(*small)
        peer_setup = min(seconds(lambda: assemble_mixed_mass_matrix(fine, coarse))[0] for _ in range(2))
        peer_sample = best_time(WhiteNoiseGenerator(fine, seed=1).sample)
    PETSc.Sys.Print(
        cells, peak, *(total / cells for total in (setup, pair, kept, simplices, peer_setup, peer_sample))
    )


def column(dim, folder):
    small, large = ([write_mesh(dim, r * h, folder / f"{r * h}.msh") for r in (1, RATIO)] for h in SIZES[dim])
    cells, _, setup, pair, kept, _, peer_setup, peer_sample = launch(1, __file__, 1, *small)
    _, _, setup_on_two, pair_on_two, *_ = launch(2, __file__, 0, *small)
    many, peak, *large_costs, simplices, _, _ = launch(1, __file__, 0, *large)
    pair_target, memory_target, paper = TARGETS[dim]
    growth = [big / base for big, base in zip(large_costs, (setup, pair, kept))]
    setup_ratio, pair_ratio, kB, GB = peer_setup / setup, peer_sample / pair, kept / 1e3, peak / 1e9
    return {
        "Fine cells": f"{cells:,.0f}",
        "Set-up per fine cell: peer, ours": f"{1e6 * peer_setup:.0f} µs, {1e6 * setup:.1f} µs",
        "Set-up, ratio": f"{setup_ratio:.0f}× ({verdict(setup_ratio, at_least=10)})",
        "Per fine cell: peer's sample, our pair": f"{1e9 * peer_sample:.0f} ns, {1e9 * pair:.0f} ns",
        "Pair, ratio": f"{pair_ratio:.1f}× ({verdict(pair_ratio, at_least=pair_target)})",
        "Memory kept per fine cell": f"{kB:.2f} kB ({verdict(kB, at_most=memory_target, unit=' kB')})",
        "Speed-up on two ranks: set-up, pair": f"{setup / setup_on_two:.2f}×, {pair / pair_on_two:.2f}×",
        "Fine cells of the large pair": f"{many:,.0f}",
        "Its set-up, pair and memory per cell, relative": ", ".join(f"{x:.2f}×" for x in growth)
        + f" ({verdict(max(growth), at_most=1.5)})",
        "Its peak memory, with the meshes": f"{GB:.1f} GB ({verdict(GB, at_most=12, unit=' GB')})",
        "Its supermesh cells per fine cell": f"{simplices:.1f} (paper: about {paper})",
    }


def projections():
    V, U = (FunctionSpace(UnitSquareMesh(n, n), "CG", 1) for n in (41, 20))
    projector, f = SupermeshProjector(V, U), Function(V).assign(1)
    g = projector.project(f)
    table = Table("Projection", "Call", "Growth of memory over 5,000 calls")
    for call, out in (("project(f, out=g)", g), ("project(f)", None)):
        before = resident_bytes()
        for _ in range(5000):
            projector.project(f, out=out)
        table.row(f"`{call}`", f"{(resident_bytes() - before) / 1e3:.0f} kB")


if sys.argv[1:]:
    measure(*sys.argv[1:])
else:
    with tempfile.TemporaryDirectory() as scratch:
        in_2d, in_3d = (column(dim, Path(scratch)) for dim in (2, 3))
    table = Table("Coupling", "", "2D", "3D")
    for name in in_2d:
        table.row(name, in_2d[name], in_3d[name])
    projections()
