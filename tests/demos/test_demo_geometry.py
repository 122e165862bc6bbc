"""The demo of MLMC on a user's geometry, and its reading of Gmsh files."""

import codecs
import math
import re

import geometry
import numpy as np
import pytest
from firedrake import *
from gmsh_files import MeshFileError, gmsh_session, read_mesh

from firedrake_whitenoise import MLMCWarning

pytestmark = pytest.mark.filterwarnings("ignore:Cells of diameter")


def save(path, h=0.3, groups=(), dim=2, scale=1.0, **options):
    """A plate with a round hole, whose centre is a node of no cell. ``groups`` are dimensions to label."""
    with gmsh_session() as gmsh:
        geo = gmsh.model.geo

        def point(x, y):
            return geo.addPoint(scale * x, scale * y, 0, scale * h)

        corners = [point(x, y) for x, y in [(-1, -1), (1, -1), (1, 1), (-1, 1)]]
        centre, rim = point(0, 0), [point(x, y) for x, y in [(0.4, 0), (0, 0.4), (-0.4, 0), (0, -0.4)]]
        sides = [geo.addLine(corners[i - 1], corners[i]) for i in range(4)]
        arcs = [geo.addCircleArc(rim[i - 1], centre, rim[i]) for i in range(4)]
        plate = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
        if dim == 3:
            geo.extrude([(2, plate)], 0, 0, 0.5)
        geo.synchronize()
        for group in groups:
            gmsh.model.addPhysicalGroup(group, [tag for _, tag in gmsh.model.getEntities(group)])
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    return path


def summary(path):
    mesh = read_mesh(path)
    return mesh.num_cells(), mesh.num_vertices(), assemble(1 * dx(mesh)), assemble(1 * ds(mesh))


def test_ring_against_theory(tmp_path):
    result = geometry.main(rtol=4e-3, output=tmp_path)
    lower, upper = geometry.BOUNDS
    assert result.converged and lower + 3 * result.rmse < result.mean < upper - 3 * result.rmse
    assert 1.6 < result.alpha < 2.4 and 3 < result.beta < 5
    assert (tmp_path / "geometry.png").stat().st_size > 10_000


def test_files_of_the_user_against_a_uniform_medium(tmp_path):
    files = [
        save(tmp_path / "coarse.msh", 0.24, scale=1e-3, MshFileVersion=2.2),
        save(tmp_path / "fine.msh", 0.12, scale=1e-3, Binary=1, groups=[1, 2]),
    ]
    with pytest.warns(MLMCWarning, match="levels ran out"):
        result = geometry.main(files, rtol=5e-3, output=tmp_path)
    V = FunctionSpace(read_mesh(files[1]), "CG", 1)
    q, p, v = Function(V), TrialFunction(V), TestFunction(V)
    solve(inner(grad(p), grad(v)) * dx == v * dx, q, DirichletBC(V, 0, "on_boundary"))
    assert 1.02 < result.mean * assemble(1 * dx(V.mesh())) / assemble(q * dx) < 1 + geometry.STD**2


def test_one_file_does_not_claim_to_know_the_bias(tmp_path, capsys):
    geometry.main([save(tmp_path / "only.msh")], rtol=0.02, output=tmp_path)
    printed = capsys.readouterr().out
    assert "discretisation error is not estimated" in printed and "bias" not in printed


@pytest.mark.parametrize("groups", [(), (2,), (1, 2, 2)])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_every_format_gives_the_same_mesh(tmp_path, version, binary, groups):
    expected = summary(save(tmp_path / "plain.msh"))
    assert expected[2:] == pytest.approx((4 - math.pi * 0.16, 8 + math.pi * 0.8), rel=0.01)
    path = save(tmp_path / "mesh.msh", groups=groups, MshFileVersion=version, Binary=binary)
    assert summary(path) == pytest.approx(expected, rel=1e-12)
    if not binary:
        windows = path.read_text().replace("\n", "\r\n")
        for contents in windows.encode(), codecs.BOM_UTF8 + windows.encode(), windows.encode("utf-16"):
            (other := tmp_path / "Maße 1.MSH").write_bytes(contents)
            assert summary(other) == pytest.approx(expected, rel=1e-12)


def test_tetrahedra(tmp_path):
    flat, solid = (summary(save(tmp_path / "mesh.msh", dim=dim)) for dim in (2, 3))
    assert solid[2] == pytest.approx(flat[2] / 2, rel=0.01)


def edited(change, **options):
    return lambda path: path.write_bytes(change(save(path, **options).read_bytes()))


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "directory"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("Point(1) = {0, 0, 0};\n"), "MeshFormat"),
        (edited(lambda b: b[: len(b) // 2]), "cut short"),
        (edited(lambda b: b[:-40], Binary=1), "cut short"),
        (edited(lambda b: b[: len(b) // 3] + b[len(b) // 2 :]), "damaged"),
        (edited(lambda b: b.replace(b"\n", b"\r\n"), Binary=1), "line ends"),
        (lambda path: save(path, groups=[1]), "no triangles.*physical groups"),
        (lambda path: save(path, RecombineAll=1), "Quadrilateral"),
        (lambda path: save(path, ElementOrder=2), "Triangle 6"),
        (lambda path: save(path, dim=3, groups=[2]), "x-y plane"),
        (lambda path: save(path, h=0.6), "no finer than .*good.msh"),
        (lambda path: save(path, h=0.15, scale=1000), "extent"),
        (lambda path: save(path, dim=3), "extent"),
    ],
)
def test_a_file_of_no_use_is_named_with_the_cause(tmp_path, make, cause):
    make(bad := tmp_path / "bad.msh")
    with pytest.raises(MeshFileError, match=f"Cannot use {re.escape(str(bad))}: .*{cause}"):
        geometry.main([save(tmp_path / "good.msh"), bad], output=tmp_path)


def test_a_mesh_without_inner_vertices_is_named(tmp_path):
    with pytest.raises(MeshFileError, match="thin.msh: all its vertices are on the boundary"):
        geometry.main([save(tmp_path / "thin.msh", h=1, dim=3)], output=tmp_path)


def test_parts_that_were_not_merged_are_named(tmp_path):
    with gmsh_session() as gmsh:
        for x in np.arange(2):
            gmsh.model.occ.addRectangle(x, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "two.msh"))
    with pytest.raises(MeshFileError, match="two.msh: .*unmerged"):
        geometry.main([tmp_path / "two.msh"], output=tmp_path)
