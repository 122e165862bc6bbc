"""A whole Darcy sample on two ranks, against one rank and against Firedrake's best on two.

python ranks.py
"""

import math
import sys
import time

from firedrake import *
from harness import Table, launch, verdict

#: The dimension and the cells along a side.
MESHES = (2, 400), (2, 1000), (3, 62)


def best(job, repeats):
    """The least seconds of the slowest rank. All ranks make equally many calls."""
    times = []
    for _ in range(repeats + 1):
        COMM_WORLD.barrier()
        start = time.perf_counter()
        job()
        times.append(max(COMM_WORLD.allgather(time.perf_counter() - start)))
    return min(times[1:])


def measure(dimension, cells, with_peer):
    """Print our seconds a sample, once the field's solver has settled on its method, and the peer's."""
    import peers
    from sample import Ours, Peer

    mesh = UnitSquareMesh(cells, cells) if dimension == 2 else UnitCubeMesh(cells, cells, cells)
    V, theirs = FunctionSpace(mesh, "CG", 1), math.nan
    ours = Ours(V, std=0.5)
    seconds = best(ours.sample, 12)
    if with_peer:
        # The others need the matrix on one rank. In 3D, MUMPS and hypre's defaults would take minutes.
        names = ["GAMG", "tuned hypre", *["hypre", "MUMPS"] * (dimension == 2)]
        peers.SOLVERS = {name: options for name, options in peers.SOLVERS.items() if name in names}
        peers.best_time = lambda job, repeats: best(job, 1)
        peer = Peer(V, 0.5)
        peer.noise.dat.data[:] = ours.noise.dat.data_ro
        assert math.isclose(peer(), ours(), rel_tol=1e-7), "The two do not compute the same sample."
        theirs = best(peer.sample, 3)
    PETSc.Sys.Print(V.dim(), seconds, theirs)


def main():
    columns = "One rank, ms", "Two ranks, ms", "Speed-up", "Target", "Firedrake on two, ms", "Ratio", "Target"
    table = Table("One Darcy sample with P1: noise, field, assembly, solve and norm", "Dofs", *columns)
    for dimension, cells in MESHES:
        (dofs, one, _), (_, two, peer) = (launch(n, __file__, dimension, cells, n - 1) for n in (1, 2))
        own = f"{1e3 * one:.0f}", f"{1e3 * two:.0f}", f"{one / two:.2f}×", verdict(one / two, at_least=1.3)
        theirs = f"{1e3 * peer:.0f}", f"{peer / two:.1f}×", verdict(peer / two, at_least=2.5)
        table.row(f"{dofs:,.0f} in {dimension}D", *own, *theirs)


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
