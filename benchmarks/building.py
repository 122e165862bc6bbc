"""Building a level of 500,000 cells and taking its first sample, against the first release.

Each build has a process of its own, with the kernels compiled and the meshes made.
"""

import resource
import sys
import tempfile
from pathlib import Path

from harness import RELEASE, ROOT, Table, launch, resident_bytes, timed, unpack_release, verdict


def build(package, coupled):
    """Print the seconds of each part, the memory that the level keeps, and the peak of the process."""
    sys.path.insert(0, package)
    from firedrake import DirichletBC, Function, FunctionSpace, UnitSquareMesh
    from sample import darcy_forms

    import firedrake_whitenoise as fw

    def level(n):
        meshes = UnitSquareMesh(n, n), UnitSquareMesh(n // 2 - 3, n // 2 - 3, diagonal="right")
        V, coarse = (FunctionSpace(mesh, "CG", 1) for mesh in meshes)
        DirichletBC(V, 0, "on_boundary").apply(Function(V))
        before = resident_bytes()
        noise, first = timed(
            lambda: fw.CoupledWhiteNoise([V, coarse], seed=1)[0] if int(coupled) else fw.WhiteNoise(V, seed=1)
        )
        u, second = timed(lambda: fw.MaternField(V, nu=1, length=0.2, std=0.2, noise=noise))

        def solve():
            a, L, q, bc, square = darcy_forms(u, V)
            solver, norm = fw.RepeatedSolver(a == L, q, bcs=bc, spd=True), fw.RepeatedFunctional(square)
            solver.solve(), norm()
            return solver, norm

        kept, third = timed(solve)
        return first, second, third, resident_bytes() - before

    level(40)
    print(*level(500), 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def compare():
    columns = (
        "Noise, s",
        "Field, s",
        "Solver and a solve, s",
        "In all, s",
        "Kept, MB",
        "The process's peak, MB",
    )
    table = Table("Building a level with P1 on 500,000 triangles", "Level", "Code", *columns)
    with tempfile.TemporaryDirectory() as folder:
        packages = {f"Release {RELEASE}": unpack_release(Path(folder)), "Now": ROOT}
        for coupled, name in (1, "Coupled"), (0, "Alone"):
            runs = [
                [launch(1, __file__, package, coupled) for package in packages.values()] for _ in range(3)
            ]
            rows = [[*row[:3], sum(row[:3]), *row[3:]] for row in ([*map(min, *each)] for each in zip(*runs))]
            for code, row in zip(packages, rows):
                table.row(name, code, *(f"{x:.2f}" for x in row[:4]), *(f"{x / 1e6:.0f}" for x in row[4:]))
            ratios = [old / new for old, new in zip(*rows)]
            targets = [""] * 3 + [f" ({verdict(x, at_least=t)})" for x, t in zip(ratios[3:], (2.5, 1, 1))]
            table.row(name, "Ratio", *(f"{x:.2f}×{target}" for x, target in zip(ratios, targets)))


if __name__ == "__main__":
    build(*sys.argv[1:]) if sys.argv[1:] else compare()
