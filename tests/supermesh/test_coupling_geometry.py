"""Periodic meshes with different seams, and distorted cells whose quadrature goes piece by piece."""

import itertools

import numpy as np
import pytest
from firedrake import *
from helpers import dense, distorted, gathered, mass_matrix, moved
from oracle import joint_covariance, mixed_mass_matrix, relative_error
from spaces import moments

from firedrake_whitenoise import CoupledWhiteNoise, SupermeshProjector
from firedrake_whitenoise.supermesh import clipping


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def shifted(mesh, shift):
    return moved(mesh, lambda x: x + shift)


def periodic_interval(n, length=1, **kw):
    """Firedrake cannot make a periodic mesh if a rank gets no cells, as one may from ParMETIS."""
    return PeriodicIntervalMesh(n, length, distribution_parameters={"partitioner_type": "simple"}, **kw)


SHEAR = np.array([[2, 0.5], [0.7, 1]])

#: Makers of a mesh from a number of cells, its periods, and the shift of the second mesh.
PERIODIC = {
    "intervals": (periodic_interval, [[1]], [0.25]),
    "periods away": (lambda n, **kw: periodic_interval(n, 3e4, **kw), [[3e4]], [-7.3e4]),
    "a whole period": (periodic_interval, [[1]], [1.0]),
    "triangles": (lambda n, **kw: PeriodicUnitSquareMesh(n, 3, **kw), np.eye(2), [0.3, -0.45]),
    "channel": (
        lambda n, **kw: PeriodicRectangleMesh(n, 3, 5, 0.1, direction="x", quadrilateral=True, **kw),
        [[5, 0]],
        [1.1, 0],
    ),
    "sheared": (
        lambda n, **kw: moved(PeriodicUnitSquareMesh(n, 3, **kw), lambda x: x @ SHEAR),
        SHEAR,
        [0.4, 0.3],
    ),
    "extruded": (
        lambda n, **kw: ExtrudedMesh(periodic_interval(n, **kw), n),
        [[1, 0]],
        [0.2, 0],
    ),
}


@pytest.mark.parametrize("name", PERIODIC)
def test_seams_against_the_sum_over_shifted_copies(name):
    make, periods, shift = PERIODIC[name]
    V, U = P(make(5)), P(shifted(make(3), shift))
    (fine, cross), (_, coarse) = joint_covariance(CoupledWhiteNoise([V, U], seed=1))
    assert relative_error(fine, mass_matrix(V)) < 1e-11 and relative_error(coarse, mass_matrix(U)) < 1e-11
    turns = np.linalg.lstsq(np.transpose(periods), shift, rcond=None)[0]
    exact = sum(
        mixed_mass_matrix(V, P(shifted(make(3), shift - np.array(turn) @ periods)), 4)
        for turn in itertools.product(*({np.floor(k), np.ceil(k)} for k in turns))
    )
    assert relative_error(cross, exact) < 1e-11
    assert relative_error(dense(SupermeshProjector(U, V).matrix), exact) < 1e-11


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", PERIODIC)
def test_seams_on_any_number_of_ranks(name):
    make, _, shift = PERIODIC[name]

    def sample(comm):
        spaces = [P(make(7, comm=comm)), P(shifted(make(4, comm=comm), shift), 2)]
        return np.array([moments(W) for W in CoupledWhiteNoise(spaces, seed=3).sample(5)])

    assert relative_error(sample(COMM_WORLD), sample(COMM_SELF)) < 1e-11


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "make",
    [
        lambda n: PeriodicUnitCubeMesh(n, 3, 3),
        lambda n: ExtrudedMesh(PeriodicUnitSquareMesh(n, 3), 3, periodic=True),
    ],
)
def test_three_seams_in_3d_keep_the_mass(make):
    spaces = [P(shifted(make(n), s)) for n, s in ((5, 0), (4, 0.21), (3, [0.5, -0.1, 0]))]
    totals = [gathered(W).sum() for W in CoupledWhiteNoise(spaces, seed=1)]
    assert totals == pytest.approx([totals[0]] * 3, abs=1e-10)
    g = SupermeshProjector(*spaces[1:]).project(Function(spaces[1]).assign(1))
    assert gathered(g) == pytest.approx(1, abs=1e-11)


def test_a_cell_that_meets_another_twice_gets_independent_pieces():
    meshes = PeriodicUnitIntervalMesh(3), shifted(PeriodicUnitIntervalMesh(3), 0.1)
    for mesh, start in zip(meshes, (0, 0.5)):  # One cell of each takes nine tenths of the period.
        low = mesh.coordinates.dat.data_ro.min()
        moved(
            mesh,
            lambda x, low=low, start=start: start + np.interp(3 * (x - low), range(4), [0, 0.9, 0.95, 1]),
        )
    (transfer,) = CoupledWhiteNoise(list(map(P, meshes)))._coupling._transfers.values()
    keys = transfer.pieces.keys()
    assert len(np.unique(keys, axis=0)) == len(keys) == 6


def test_meshes_of_different_periods_overlap_where_their_coordinates_do():
    V, U = P(PeriodicUnitIntervalMesh(7)), P(PeriodicIntervalMesh(5, 2))
    for source, target in (V, U), (U, V):
        assert dense(SupermeshProjector(source, target).matrix).sum() == pytest.approx(1)


def layers(n, quadrilateral=False, slope=0.8, where=lambda x: x, **kw):
    mesh = ExtrudedMesh(UnitSquareMesh(n, n - 1, quadrilateral=quadrilateral, **kw), n - 1)
    return moved(mesh, lambda x: where(np.c_[x[:, :2], x[:, 2] * (1 + slope * x[:, 0] + 0.3 * x[:, 1])]))


DISTORTED = {
    "prisms": layers,
    "hexahedra": lambda n, **kw: layers(n, True, **kw),
    "frusta": lambda n, **kw: moved(
        UnitCubeMesh(n, 2, n - 1, hexahedral=True, **kw), lambda x: x / (1 + x @ [[0.15], [0.1], [0.2]])
    ),
    "quadrilaterals": lambda n, **kw: distorted(UnitSquareMesh(n + 1, n, quadrilateral=True, **kw)),
}


@pytest.fixture
def piece_by_piece(monkeypatch):
    """As on a mesh for which the worst cell's rule would be dear."""
    for name in "MAX_POINT_RATIO", "MAX_POINTS":
        monkeypatch.setattr(clipping, name, {2: 0, 3: 0})


@pytest.mark.parametrize("name", DISTORTED)
def test_distorted_cells_against_qhull(name, piece_by_piece):
    V, U = P(DISTORTED[name](3)), P(DISTORTED[name](2))
    (fine, cross), (_, coarse) = joint_covariance(CoupledWhiteNoise([V, U], seed=1))
    assert relative_error(fine, mass_matrix(V, dx(degree=8))) < 1e-10
    assert relative_error(coarse, mass_matrix(U, dx(degree=8))) < 1e-10
    assert relative_error(cross, mixed_mass_matrix(V, U, 15)) < 1e-9


def jittered(n):
    base, rng = UnitSquareMesh(n, n, quadrilateral=True), np.random.default_rng(n)
    return ExtrudedMesh(moved(base, lambda x: x + (x > 0) * (x < 1) * rng.uniform(-0.2, 0.2, x.shape) / n), 2)


@pytest.mark.parametrize(
    "make, element",
    [
        (lambda n: layers(n, slope=10), ("CG", 1)),
        (lambda n: layers(n, where=lambda x: x * [4e3, 4e3, 2] + [5e5, 6e6, 0]), ("CG", 1)),
        (layers, ("CG", 2)),
        (jittered, ("CG", 1)),
        (DISTORTED["quadrilaterals"], ("RTCF", 1)),
    ],
    ids=["steep", "thin, in map coordinates", "degree 2", "jittered", "Piola"],
)
def test_the_pieces_of_each_cell_add_up_to_its_identity(make, element, piece_by_piece):
    spaces = [FunctionSpace(make(n), *element) for n in (6, 4)]
    (transfer,) = CoupledWhiteNoise(spaces)._coupling._transfers.values()
    pieces = transfer.pieces
    for side, basis in enumerate(pieces.bases):
        gram, A = np.zeros((len(basis.cells), basis.size, basis.size)), pieces.block(side)
        np.add.at(gram, pieces.cells[:, side], A @ A.swapaxes(1, 2))
        assert abs(gram - np.eye(basis.size)).max() < 1e-10


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", DISTORTED)
def test_distorted_cells_on_any_number_of_ranks(name, piece_by_piece):
    def sample(comm):
        spaces = [P(DISTORTED[name](n, comm=comm)) for n in (5, 3)]
        return np.array([moments(W) for W in CoupledWhiteNoise(spaces, seed=3).sample(5)])

    assert relative_error(sample(COMM_WORLD), sample(COMM_SELF)) < 1e-11


def test_a_cell_too_distorted_for_any_rule_gets_a_warning():
    def wedge(n):
        mesh = ExtrudedMesh(UnitSquareMesh(n, 1), 1)
        return P(moved(mesh, lambda x: np.c_[x[:, :2], x[:, 2] * (0.02 + x[:, 0])]))

    with pytest.warns(UserWarning, match="so distorted"):
        CoupledWhiteNoise([wedge(2), wedge(1)])
