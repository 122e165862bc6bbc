"""Pieces with linear functions alone get the factor that the general code gives them, so the same noise."""

import numpy as np
import pytest
from firedrake import *
from helpers import distorted, moved

from firedrake_whitenoise import CoupledWhiteNoise
from firedrake_whitenoise.supermesh import clipping

MESHES = {
    "intervals": lambda n: distorted(UnitIntervalMesh(7 * n)),
    "triangles": lambda n: distorted(UnitSquareMesh(3 * n, 2 * n)),
    "thin and far away": lambda n: moved(distorted(UnitSquareMesh(n, n)), lambda x: x * [4e3, 2] + [5e5, 0]),
    "tetrahedra": lambda n: distorted(UnitCubeMesh(n - 1, n - 1, n - 1)),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degrees", [(1, 1), (1, 0), (1, 1, 1)], ids=str)
@pytest.mark.parametrize("name", MESHES)
def test_moments_and_quadrature_give_one_noise(name, degrees, monkeypatch):
    spaces = [FunctionSpace(MESHES[name](5 - i), "DG", degree) for i, degree in enumerate(degrees)]
    quick, load, asked = CoupledWhiteNoise(spaces, seed=1), clipping.load_library, []

    def general(path, comm, defines, **flags):
        asked.append(defines["LINEAR"])
        return load(path, comm, defines | {"LINEAR": 0}, **flags)

    monkeypatch.setattr(clipping, "load_library", general)
    for ours, theirs in zip(quick, CoupledWhiteNoise(spaces, seed=1), strict=True):
        size = theirs.comm.allreduce(abs(theirs.dat.data_ro).max(initial=0), op=max)
        # Rounding is magnified by at most the inverse of the least pivot, which is 1e-5.
        np.testing.assert_allclose(ours.dat.data_ro, theirs.dat.data_ro, rtol=0, atol=1e-10 * size)
    assert asked == [1]
