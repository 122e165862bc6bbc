"""The set-up of CoupledWhiteNoise on sloping layers and distorted hexahedra, against undistorted ones."""

import numpy as np
from firedrake import *
from harness import Table, best_time, verdict

from firedrake_whitenoise import CoupledWhiteNoise


def layers(n, amount, quadrilateral=False):
    mesh = ExtrudedMesh(UnitSquareMesh(n, n, quadrilateral=quadrilateral), n // 3)
    x = mesh.coordinates.dat.data
    x[:, 2] *= 1 + 10 * amount * x[:, 0]
    return mesh


def frustum(n, amount):
    mesh = UnitCubeMesh(*[2 * n // 3] * 3, hexahedral=True)
    x = mesh.coordinates.dat.data
    x /= 1 + amount * x @ [[1.5], [1], [2]]
    return mesh


def jittered(n, amount):
    base = UnitSquareMesh(n, n, quadrilateral=True)
    x = base.coordinates.dat.data
    x += (x > 0) * (x < 1) * amount * np.random.default_rng(n).uniform(-0.2, 0.2, x.shape) / n
    return ExtrudedMesh(base, n // 3)


CASES = {
    "Prisms, 11 times as deep at one end": layers,
    "Hexahedra, the same": lambda n, amount: layers(n, amount, True),
    "Hexahedra in a frustum": frustum,
    "Hexahedra, moved at random by a fifth of a cell": jittered,
}


def set_up(make, amount):
    spaces = [FunctionSpace(make(n, amount), "CG", 1) for n in (16, 9)]
    return best_time(lambda: CoupledWhiteNoise(spaces), repeats=3, at_least=0)


table = Table("Coupling distorted cells", "Cells", "Undistorted, s", "Distorted, s", "Ratio", "Target")
for name, make in CASES.items():
    flat, distorted = set_up(make, 0), set_up(make, 1)
    ratio = distorted / flat
    table.row(name, f"{flat:.2f}", f"{distorted:.2f}", f"{ratio:.1f}×", verdict(ratio, at_most=10))
