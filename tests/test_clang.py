"""Each of the package's C files compiles with clang, and gives the same results as with the usual compiler.

`make clang` installs clang if it is missing, and runs this.
"""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import distorted, gathered, run_python

import firedrake_whitenoise
from firedrake_whitenoise import CoupledWhiteNoise, MaternField, RepeatedSolver, WhiteNoise
from firedrake_whitenoise.linear.solver import Solver


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def quadrilaterals(n):
    return distorted(UnitSquareMesh(n, n + 1, quadrilateral=True))


def hexahedra(n):
    """Cells that are not affine, but have flat faces."""
    mesh = UnitCubeMesh(n, n, n, hexahedral=True)
    x = mesh.coordinates.dat.data
    x[:, :2] *= 1 + x[:, 2:]
    return mesh


def gram_matrices(spaces):
    """Rounding decides such a coupling's factors, but not their products."""
    (transfer,) = CoupledWhiteNoise(spaces, seed=1)._coupling._transfers.values()
    pieces = transfer.pieces
    grams = np.zeros((*pieces.cells.max(axis=0) + 1, *(basis.size for basis in pieces.bases)))
    grams[tuple(pieces.cells.T)] = pieces.block(0) @ pieces.block(1).swapaxes(1, 2)
    return grams


def solution(V, integrand):
    u, v, q = TrialFunction(V), TestFunction(V), Function(V)
    RepeatedSolver(integrand(u, v) * dx == v * dx, q, spd=True).solve()
    return gathered(q)


def by_the_parallel_factor(V):
    u, v = TrialFunction(V), TestFunction(V)
    serial = assemble(u * v * dx).petscmat
    matrix = PETSc.Mat().create(COMM_SELF)
    matrix.setSizes(serial.getSizes())
    matrix.setType("mpiaij")
    matrix.setPreallocationCSR(serial.getValuesCSR())
    x, b = matrix.createVecs()
    b.set(1)
    solver = Solver(matrix, spd=True, kept=1)
    assert solver.method == "supernodal"
    solver.solve(b, x)
    return x.array.copy()


def results():
    square = P(UnitSquareMesh(40, 37))
    found = {
        "noise on triangles": gathered(WhiteNoise(square, seed=1)),
        "noise on distorted cells": gathered(WhiteNoise(P(quadrilaterals(3), 2), seed=1)),
        "Sobol' points": gathered(WhiteNoise(square, seed=1, sampling="sobol").sample(5)),
        "coupled distorted quadrilaterals": gram_matrices([P(quadrilaterals(4)), P(quadrilaterals(2))]),
        "coupled distorted hexahedra": gram_matrices([P(hexahedra(3)), P(hexahedra(2))]),
        "coupled hierarchy": gram_matrices(
            [P(mesh, 2) for mesh in MeshHierarchy(quadrilaterals(1), 1)][::-1]
        ),
    }
    path = WhiteNoise(square, seed=1, times=np.linspace(0, 1, 5))
    found["a path"] = np.array([gathered(path) for _ in path.steps()])
    for name, spaces in {
        "intervals": [P(UnitIntervalMesh(n)) for n in (7, 3)],
        "triangles": [P(UnitSquareMesh(n, n + 1)) for n in (7, 3)],
        "triangles of degree 2": [P(UnitSquareMesh(n, n + 1), 2) for n in (7, 3)],
        "tetrahedra": [P(UnitCubeMesh(n, n, n + 1)) for n in (3, 2)],
    }.items():
        found[f"coupled {name}"] = gathered(CoupledWhiteNoise(spaces, seed=1)[1])
    field = MaternField(square, nu=1, length=0.3, seed=1)
    found["a field"], found["its variance"] = gathered(field), gathered(field.variance())
    found["a solve"] = solution(square, lambda u, v: exp(field) * (u * v + inner(grad(u), grad(v)) / 100))
    found["a kernel too large for lanes"] = solution(P(UnitSquareMesh(1, 1), 10), lambda u, v: u * v)
    points = VertexOnlyMesh(square.mesh(), [[0.11, 0.23], [0.7, 0.41]])
    found["a kernel without inputs"] = solution(FunctionSpace(points, "DG", 0), lambda u, v: 2 * u * v)
    u, v = Function(square), TestFunction(square)
    RepeatedSolver((u + u**3 + u.dx(0) / 10 - field) * v * dx + inner(grad(u), grad(v)) * dx == 0, u).solve()
    found["Newton's method with LU"] = gathered(u)
    found["the factor for several ranks"] = by_the_parallel_factor(square)
    return found


WITH_CLANG = f"""
import firedrake, numpy, pathlib, petsctools, pyop2.compilation, warnings
warnings.filterwarnings("error", "firedrake_whitenoise falls back")
compiler = pyop2.compilation.sniff_compiler(petsctools.get_petscvariables()["CC"])
assert "Clang" in str(compiler())
read, read_text = set(), pathlib.Path.read_text
pathlib.Path.read_text = lambda path, **options: read.add(path.resolve()) or read_text(path, **options)
from {__name__} import results
numpy.savez("results.npz", **results())
print(*read, sep="\\n")
"""


@pytest.mark.skipif(not (shutil.which("clang") and shutil.which("ld.lld")), reason="It needs clang and lld.")
def test_clang_gives_the_same_results(tmp_path):
    # PyOP2 calls lld itself, which does not know where the system's libraries are.
    (tmp_path / "libm.so").symlink_to(re.search(r"/\S*/libm[.-]\S*", Path("/proc/self/maps").read_text())[0])
    variables = {"OMPI_CC": "clang", "MPICH_CC": "clang", "PYOP2_LDFLAGS": "-L."}
    read = run_python(tmp_path, "-c", WITH_CLANG, **variables).stdout
    sources = Path(firedrake_whitenoise.__file__).resolve().parent.rglob("*.[ch]")
    assert set(map(str, sources)) - set(read.splitlines()) == set()
    with np.load(tmp_path / "results.npz") as clangs:
        for name, usual in results().items():
            # A thin piece's factor magnifies rounding to about its square root.
            tolerance = 1e-7 if name.startswith("coupled") else 1e-11
            assert abs(clangs[name] - usual).max() < tolerance * abs(usual).max(), name
