"""The package keeps clear of gcc 15's faulty vectorisation of outer loops."""

import numpy as np
import petsctools
import pytest
from firedrake import *
from pyop2.compilation import sniff_compiler
from pyop2.configuration import configuration

from firedrake_whitenoise import WhiteNoise
from firedrake_whitenoise._backend.matrices.matrix import Matrix


@pytest.mark.parametrize("family", ["RT", "N1curl"])
@pytest.mark.parametrize("degree", range(3, 9))
def test_firedrakes_own_interpolation_is_right_once_the_package_is_imported(family, degree):
    """Without the package, gcc 15.3 gets some of these wrong. Which ones depends on the processor."""
    mesh = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(mesh)
    linear = as_vector([1 + x - 2 * y, 3 * x + y])
    points = VectorFunctionSpace(mesh, FiniteElement("Quadrature", triangle, degree, quad_scheme="default"))
    found = Function(points).interpolate(Function(FunctionSpace(mesh, family, 2)).interpolate(linear))
    assert found.dat.data_ro == pytest.approx(Function(points).interpolate(linear).dat.data_ro, abs=1e-12)


def matrix(mesh):
    V = VectorFunctionSpace(mesh, "CG", 2)
    Matrix(
        exp(Function(V)[0]) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2), [], None
    )


USES = {
    "few normals a cell": lambda mesh: WhiteNoise(FunctionSpace(mesh, "CG", 4), seed=1, times=np.arange(3)),
    "many normals a cell": lambda mesh: WhiteNoise(FunctionSpace(mesh, "CG", 6), seed=1, times=np.arange(3)),
    "Sobol' points": lambda mesh: WhiteNoise(FunctionSpace(mesh, "CG", 1), seed=1, sampling="sobol"),
    "a matrix": matrix,
}


@pytest.mark.parametrize("use", USES)
def test_the_files_that_have_loops_vectorised_have_no_outer_one_vectorised(use, tmp_path, monkeypatch):
    if "-fno-tree-loop-vectorize" not in sniff_compiler(petsctools.get_petscvariables()["CC"])().cflags:
        pytest.skip("This compiler does not have the fault.")
    report, comm = tmp_path / "report", COMM_SELF.Dup()
    mesh = UnitSquareMesh(2, 2, comm=comm)
    monkeypatch.setitem(configuration, "cflags", f"-fdump-tree-vect-details -dumpdir {report}-")
    USES[use](mesh)
    text = "".join(path.read_text() for path in tmp_path.glob("report-*"))
    assert "LOOP VECTORIZED" in text and "OUTER LOOP VECTORIZED" not in text
