"""The variance of a Matérn field: its time, the cost of rescaling and of the check, and graded padding."""

import functools
import time
import warnings

import numpy as np
from firedrake import *
from harness import Table, best_time, verdict
from peers import FACTORISATIONS

from firedrake_whitenoise import MLMC, MaternField, WhiteNoise, pad
from firedrake_whitenoise.linear.solver import Solver

LENGTH = 0.2


def space(dim, n):
    return FunctionSpace(UnitSquareMesh(n, n) if dim == 2 else UnitCubeMesh(n, n, n), "CG", 1)


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def factorisation(V):
    """Seconds for one sparse Cholesky factorisation, ordering included: the quickest that PETSc has."""
    u, v = TrialFunction(V), TestFunction(V)
    matrix = assemble((u * v + LENGTH**2 / 8 * inner(grad(u), grad(v))) * dx).petscmat
    b, x = matrix.createVecs()
    b.set(1)

    def once(package):
        Solver(matrix, spd=True, solver_parameters={"pc_factor_mat_solver_type": package}).solve(b, x)

    packages = {options["pc_factor_mat_solver_type"] for options in FACTORISATIONS.values()}
    if V.mesh().topological_dimension == 3 or V.dim() >= 1e6:
        packages.remove("petsc")  # It would take far longer than the others.
    return min(seconds(lambda: once(package)) for package in packages)  # noqa: B023


def variances():
    columns = "Dimension", "Nodes", "ν", "Factorisation, s", "variance(), s", "Ratio", "Target", "µs a node"
    table = Table("variance(), P1", *columns)
    for dim, sizes, nus in (2, [157, 499], [1, 0.5, 3]), (2, [1580], [1]), (3, [21, 46], [0.5, 1.5]):
        for n in sizes:
            V = space(dim, n)
            peer = factorisation(V)
            for nu in nus:
                MaternField(space(dim, 12), nu=nu, length=LENGTH).variance()  # Compile the kernels.
                ours = seconds(MaternField(V, nu=nu, length=LENGTH).variance)
                target = verdict(ours / peer, at_most=20) if V.dim() == 250_000 else "none"
                times = f"{peer:.3g}", f"{ours:.3g}", f"{ours / peer:.1f}×"
                table.row(dim, f"{V.dim():,}", nu, *times, target, f"{1e6 * ours / V.dim():.0f}")


def rescaling():
    V = space(2, 224)
    fields = [MaternField(V, nu=1, length=LENGTH, exact_variance=exact) for exact in (False, True)]
    plain, exact = np.min([[best_time(field.sample) for field in fields] for _ in range(3)], axis=0)
    print(f"\nOn {V.dim():,} nodes, a sample with exact_variance=True takes {exact / plain:.2f}× as long.")


class Strip:
    """The mean of exp(u) over a strip a twentieth of a correlation length wide, on unrelated meshes."""

    def __init__(self, level, **options):
        V = FunctionSpace(RectangleMesh(32 * 2**level + 1, 2**level, 2, 0.05), "CG", 1)
        self.u = MaternField(V, length=1, std=0.5, check_variance=False, **options)
        self.noise = self.u.noise

    def __call__(self):
        return assemble(10 * exp(self.u.update()) * dx)


def rates():
    columns = "ν", "exact_variance", *(f"Level {level}" for level in range(1, 6)), "β"
    table = Table("The variance of MLMC's corrections, from 400 samples a level", *columns)
    for nu in 1, 3:
        for exact in False, True:
            result = MLMC(functools.partial(Strip, nu=nu, exact_variance=exact), seed=1).run([400] * 6)
            table.row(
                nu, exact, *(f"{each.variance:.1e}" for each in result.levels[1:]), f"{result.beta:.2f}"
            )


def checks():
    table = Table("The check's share of the set-up", "Case", "Nodes", "Set-up without, s", "Added", "Target")
    channel = FunctionSpace(RectangleMesh(2500, 20, 10, 0.005), "CG", 1)
    multigrid = {"solver_parameters": {"pc_type": "gamg"}}
    for name, V, options in [
        ("Square, ν = 1", space(2, 32), {"nu": 1}),
        ("Square, ν = 1", space(2, 224), {"nu": 1}),
        ("Square, ν = ½", space(2, 224), {"nu": 0.5}),
        ("Square, ν = 7", space(2, 224), {"nu": 7}),
        ("Square, ν = 1, multigrid", space(2, 224), {"nu": 1} | multigrid),
        ("Cube, ν = ½", space(3, 30), {"nu": 0.5}),
        ("Channel that warns, ν = 3", channel, {"nu": 3}),
        ("The same, multigrid", channel, {"nu": 3} | multigrid),
    ]:

        def set_up(check, V=V, options=options):
            with warnings.catch_warnings(action="ignore"):
                return seconds(lambda: MaternField(V, length=LENGTH, check_variance=check, **options))

        off, on = np.min([[set_up(False), set_up(True)] for _ in range(5)], axis=0)
        added = 100 * (on / off - 1)
        table.row(name, f"{V.dim():,}", f"{off:.2g}", f"{added:.0f}%", verdict(added, at_most=33, unit="%"))


def paddings():
    columns = "Mesh", "Its cells", "New cells", "Variance", "New cells, graded", "Variance", "Saving"
    table = Table("Padding by 1.5 lengths, P1", *columns)
    for name, mesh, nu, length in [
        ("Square, λ = 0.3", UnitSquareMesh(64, 64), 1, 0.3 * np.eye(2)),
        ("Square, λ = 0.3", UnitSquareMesh(256, 256), 1, 0.3 * np.eye(2)),
        ("Aquifer 1000 × 20, λ = 300 and 6", RectangleMesh(40, 40, 1000, 20), 1, np.diag([300, 6])),
        ("Cube, λ = 0.6", UnitCubeMesh(16, 16, 16), 2.5, 0.6 * np.eye(3)),
    ]:
        V, cells, counts = FunctionSpace(mesh, "CG", 1), [], []
        for graded in False, True:
            box = pad(V, 1.5 * length, graded=graded)
            variance = MaternField(V, nu=nu, length=length, noise=WhiteNoise(box)).variance().dat.data_ro
            counts.append(box.mesh().num_cells() - mesh.num_cells())
            cells += f"{counts[-1]:,}", f"{variance.min():.3f} to {variance.max():.3f}"
        table.row(name, f"{mesh.num_cells():,}", *cells, f"{counts[0] / counts[1]:.1f}×")


if __name__ == "__main__":
    variances()
    rescaling()
    rates()
    checks()
    paddings()
