"""The interface of CoupledWhiteNoise, on any number of ranks, and bad input."""

import numpy as np
import pytest
from firedrake import *
from helpers import curved, distorted, gathered, gmsh_box, mass_matrix, moved
from oracle import joint_covariance, relative_error
from spaces import hexahedra, moments, sphere

from firedrake_whitenoise import CoupledWhiteNoise, WhiteNoise


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def quads(nx, ny, **kw):
    return UnitSquareMesh(nx, ny, quadrilateral=True, **kw)


@pytest.fixture
def spaces():
    return [P(UnitSquareMesh(2, 3), 2), P(UnitSquareMesh(5, 4))]


def shifted(mesh):
    return moved(mesh, lambda x: x + 0.3)


CASES = {
    "intervals": lambda **kw: [P(UnitIntervalMesh(11, **kw)), P(UnitIntervalMesh(4, **kw), 3)],
    "Gmsh triangles": lambda **kw: [P(gmsh_box(2, 0.04, **kw)), P(gmsh_box(2, 0.09, **kw))],
    "Gmsh tetrahedra": lambda **kw: [P(gmsh_box(3, 0.2, **kw)), P(gmsh_box(3, 0.45, **kw))],
    "symmetric meshes": lambda **kw: [
        P(UnitSquareMesh(4, 4, **kw), 4),
        P(UnitSquareMesh(2, 2, diagonal="crossed", **kw), 5),
    ],
    "distorted quadrilaterals": lambda **kw: [
        P(distorted(quads(5, 4, **kw))),
        P(distorted(quads(3, 3, **kw)), 2),
    ],
    "partial overlap": lambda **kw: [
        P(UnitSquareMesh(6, 5, **kw), 3),
        P(shifted(UnitSquareMesh(3, 3, **kw)), 3),
    ],
    "ranks without coarse cells": lambda **kw: [P(UnitSquareMesh(5, 5, **kw)), P(quads(1, 1, **kw))],
    "ranks without any cells": lambda **kw: [P(UnitSquareMesh(1, 1, **kw)), P(shifted(quads(1, 1, **kw)))],
    "ranks outside the overlap": lambda **kw: [
        P(UnitSquareMesh(6, 6, **kw)),
        P(RectangleMesh(2, 2, 0.1, 0.1, **kw)),
    ],
    "three meshes": lambda **kw: [P(UnitSquareMesh(n, n + 1, **kw)) for n in (2, 7, 4)],
    "hierarchy": lambda **kw: [
        P(m, 3 - i) for i, m in enumerate(MeshHierarchy(UnitSquareMesh(1, 1, **kw), 2))
    ],
    "periodic": lambda **kw: [P(PeriodicUnitSquareMesh(5, 4, **kw)), P(UnitSquareMesh(3, 2, **kw))],
    "vectors": lambda **kw: [
        FunctionSpace(UnitSquareMesh(4, 3, **kw), "RT", 2),
        VectorFunctionSpace(UnitSquareMesh(2, 2, **kw), "CG", 2),
    ],
}


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", CASES)
def test_any_number_of_ranks(name):
    here, serial = (
        np.array([moments(W) for W in CoupledWhiteNoise(CASES[name](comm=comm), seed=3).sample(17)])
        for comm in (COMM_WORLD, COMM_SELF)
    )
    assert abs(here - serial).max() < 1e-11 * abs(serial).max()


@pytest.mark.parallel([2, 3])
def test_covariance_in_parallel():
    # The coarse mesh covers [0.3, 1.3]^2, so the overlap is [0.3, 1]^2.
    spaces = [P(UnitSquareMesh(4, 3)), P(shifted(UnitSquareMesh(2, 2)))]
    blocks = joint_covariance(CoupledWhiteNoise(spaces, seed=1))
    x = [gathered(Function(V).interpolate(SpatialCoordinate(V.mesh())[0])) for V in spaces]
    assert all(relative_error(blocks[i][i], mass_matrix(V)) < 1e-12 for i, V in enumerate(spaces))
    assert x[0] @ blocks[0][1] @ x[1] == pytest.approx(0.7 * (1 - 0.3**3) / 3, rel=1e-12)


@pytest.mark.parallel(3)
def test_sub_communicators():
    make, comm = CASES["three meshes"], COMM_WORLD.Split(COMM_WORLD.rank // 2)
    here, serial = (moments(CoupledWhiteNoise(make(comm=c), seed=3)[0]) for c in (comm, COMM_SELF))
    assert np.allclose(here, serial, rtol=1e-11, atol=0)


@pytest.mark.parallel(3)
def test_each_rank_gets_only_the_cells_near_its_own():
    noise = CoupledWhiteNoise([P(UnitSquareMesh(60, 60)), P(UnitSquareMesh(31, 29))])
    (transfer,) = noise._coupling._transfers.values()
    assert transfer.pieces.ghosts[1].count < 0.45 * 2 * 31 * 29


@pytest.mark.parametrize("name", ["partial overlap", "three meshes", "vectors"])
def test_drawn_samples_have_the_joint_covariance(name):
    noise, n = CoupledWhiteNoise(CASES[name](), seed=1), 20_000
    b = np.array([np.concatenate([W.dat.data_ro.ravel() for W in noise.sample()]) for _ in range(n)])
    C = np.block(joint_covariance(noise))
    # Six and a half standard errors on at most 1e5 entries: a false-alarm rate near 1e-5.
    assert (abs(b.T @ b / n - C) < 6.5 * np.sqrt((C**2 + np.outer(C.diagonal(), C.diagonal())) / n)).all()


def test_batches_cover_large_meshes():
    spaces = [P(UnitSquareMesh(150, 140)), P(UnitSquareMesh(71, 73))]
    fine, coarse = CoupledWhiteNoise(spaces, seed=1)
    # Both spaces hold the linear functions, so both must see the same noise in them.
    a, b = (
        assemble(W(Function(V).interpolate(1 + SpatialCoordinate(V.mesh())[0])))
        for V, W in zip(spaces, (fine, coarse))
    )
    assert a == pytest.approx(b, rel=1e-10)
    assert assemble(coarse.field**2 * dx) == pytest.approx(6 * 71 * 73, abs=5 * np.sqrt(12 * 71 * 73))


@pytest.mark.parallel([1, 2])
def test_interface(spaces):
    noise = CoupledWhiteNoise(spaces, seed=4)
    coarse, fine = noise
    assert len(noise) == 2 and noise[-1] is fine and isinstance(fine, WhiteNoise)
    assert (noise.index, noise.seed, coarse.seed) == (0, 4, 4)
    field = coarse.field
    assert noise.sample(17) is noise and coarse.index == 17
    expected = gathered(coarse)
    assert np.array_equal(gathered(fine), gathered(WhiteNoise(spaces[1], seed=4).sample(17)))
    assert np.array_equal(expected, gathered(CoupledWhiteNoise(spaces[::-1], seed=4).sample(17)[1]))
    assert noise.sample().index == 18 and not np.allclose(gathered(coarse), expected)
    with pytest.raises(ValueError, match="needs an index"):
        fine.sample()
    del noise
    assert fine.sample(17) is fine and np.array_equal(gathered(coarse), expected)
    assert np.allclose(gathered(assemble(field * TestFunction(spaces[0]) * dx)), expected)


def test_the_stream_is_pinned():
    """Where all functions are linear, rounding decides nothing, and the noise is pinned as users get it."""
    noise = CoupledWhiteNoise(CASES["periodic"](), seed=1)
    assert moments(noise.sample(17)[1])[0] == pytest.approx(-0.32396884945327, rel=1e-11)


def remove_rounding_from(pieces):
    """Replace the part of each piece's factor that rounding decides by a function of its Gram matrix.

    The columns S after the leading cell's are fixed only up to a rotation or reflection, which differs
    between processors and compilers. S Sᵀ does not, and times a fixed matrix it still takes every normal.
    """
    for side in range(1, len(pieces.bases)):
        S = pieces.block(side)[:, :, pieces.bases[0].size :]
        rows, columns = S.shape[1:]
        S[:] = S @ S.swapaxes(1, 2) @ np.cos(np.arange(rows * columns) ** 2).reshape(rows, columns)


def fingerprint(W):
    """The noise tested against a rough function, to which each basis function and each normal matters."""
    V = W.function_space().dual()
    nodes = VectorFunctionSpace(V.mesh(), "CG", V.ufl_element().degree())
    x = Function(nodes).interpolate(SpatialCoordinate(V.mesh())).dat.data_ro.reshape(len(W.dat.data_ro), -1)
    phases = (x @ [101, 173, 257][: x.shape[1]])[:, None] + np.arange(V.value_size)
    return np.vdot(np.cos(phases), W.dat.data_ro)


PINNED_CASES = CASES | {
    "tetrahedra": lambda: [P(UnitCubeMesh(2, 2, 3)), P(UnitCubeMesh(1, 1, 2))],
    "components": lambda: [VectorFunctionSpace(UnitSquareMesh(n, 3), "CG", 2) for n in (4, 2)],
}
#: Each member's fingerprint in the releases. Users replay stored seeds, so these must never change.
FINGERPRINTS = {
    "intervals": [0.224655399882, 1.119114860816],
    "periodic": [-0.141709877190, 0.398968984579],
    "three meshes": [-0.264497320497, -0.559770732961, -0.731598406309],
    "tetrahedra": [-0.269215974536, -0.770526295016],
    "symmetric meshes": [0.525242398560, -0.709502643452],
    "distorted quadrilaterals": [0.411425169195, -0.618030703455],
    "partial overlap": [0.271100996836, 0.797111688324],
    "ranks without any cells": [0.773594186085, 0.298826324076],
    "hierarchy": [0.395007316570, -0.925071248410, -0.887070107893],
    "components": [0.025760318959, -0.033586296139],
}


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_all_of_the_stream_that_rounding_does_not_decide_is_pinned(name):
    """Between gcc and clang, with and without fused multiply-adds, the values differ by at most 2e-12."""
    noise = CoupledWhiteNoise(PINNED_CASES[name](), seed=1)
    for transfer in noise._coupling._transfers.values():
        remove_rounding_from(transfer.pieces)
    assert [fingerprint(W) for W in noise.sample(17)] == pytest.approx(FINGERPRINTS[name], abs=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: [P(UnitSquareMesh(2, 2))], "two or more"),
        (lambda: P(UnitSquareMesh(2, 2)), "list of function spaces"),
        (lambda: [P(UnitSquareMesh(2, 2)), UnitSquareMesh(2, 2)], r"spaces\[1\] must be"),
        (lambda: [P(UnitSquareMesh(2, 2)), P(UnitCubeMesh(1, 1, 1))], "differ in dimension"),
        (lambda: [P(UnitSquareMesh(2, 2)), P(sphere())], "differ in dimension"),
        (lambda: [P(UnitSquareMesh(2, 2)), FunctionSpace(UnitSquareMesh(3, 3), "RT", 1)], "value shape"),
        (
            lambda: [P(UnitSquareMesh(2, 2)), P(moved(UnitSquareMesh(3, 3), lambda x: x + 5))],
            "do not overlap",
        ),
        (
            lambda: [P(UnitSquareMesh(2, 2)), P(moved(UnitSquareMesh(3, 3), lambda x: x + [1, 0]))],
            "do not overlap",
        ),
        (lambda: [P(UnitSquareMesh(2, 2)), P(curved(UnitSquareMesh(3, 3)))], "curved"),
        (lambda: [P(hexahedra()), P(UnitCubeMesh(1, 1, 1))], "curved cells or faces"),
        (lambda: [P(sphere()), P(UnitOctahedralSphereMesh(1))], "surface"),
        (
            lambda: [P(UnitSquareMesh(5, 5)), P(moved(UnitSquareMesh(3, 3), lambda x: abs(x - 0.4)))],
            "overlaps itself",
        ),
        (lambda: [P(UnitSquareMesh(2, 2)), P(UnitSquareMesh(3, 3)), P(shifted(quads(2, 2)))], "same region"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        CoupledWhiteNoise(make())


@pytest.mark.parallel(2)
def test_different_communicators():
    with pytest.raises(ValueError, match="different communicators"):
        CoupledWhiteNoise([P(UnitSquareMesh(2, 2)), P(UnitSquareMesh(3, 3, comm=COMM_SELF))])


@pytest.mark.parallel([1, 2])
def test_moving_either_mesh_raises(spaces):
    noise = CoupledWhiteNoise(spaces)
    distorted(spaces[0].mesh())
    with pytest.raises(RuntimeError, match="have moved"):
        noise.sample()
