"""Seeds, indices, independence of the partition, and bad input."""

import numpy as np
import pytest
from firedrake import *
from helpers import gathered, mass_matrix, moved
from spaces import LAGRANGE, OTHERS, moments

from firedrake_whitenoise import WhiteNoise


@pytest.fixture
def V():
    return FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)


def assert_same_as_in_serial(make, comm=COMM_WORLD, **options):
    here, serial = (
        moments(WhiteNoise(V, seed=3).sample(17)) for V in (make(comm=comm, **options), make(comm=COMM_SELF))
    )
    assert abs(here - serial).max() < 1e-10 * abs(serial).max()


SIMPLEX_ELEMENTS = [
    *("Crouzeix-Raviart", "Bernstein", "enriched", "RT", "Nedelec on tetrahedra", "RT on a sphere", "Regge"),
    *("RT on curved triangles", "Argyris", "Hsieh-Clough-Tocher", "Alfeld on tetrahedra", "symmetric tensor"),
    *("contravariant Piola on quadrilaterals", "mixed with Real"),
]


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", [*LAGRANGE, *SIMPLEX_ELEMENTS])
def test_any_number_of_ranks(name):
    assert_same_as_in_serial((LAGRANGE | OTHERS)[name], reorder=COMM_WORLD.size == 2)


@pytest.mark.parametrize("name", ["triangles", "tetrahedra", "distorted hexahedra", "Nedelec on tetrahedra"])
def test_without_reordering(name):
    assert_same_as_in_serial((LAGRANGE | OTHERS)[name], reorder=False)


@pytest.mark.parametrize("element", [("CG", 3), ("N1curl", 2), ("Hermite", 3)])
def test_any_numbering_of_vertices_and_cells(element):
    mesh, rng = UnitSquareMesh(3, 2), np.random.default_rng(1)
    x, cells = mesh.coordinates.dat.data_ro, mesh.coordinates.cell_node_map().values
    order = rng.permutation(len(x))
    cells = rng.permuted(rng.permutation(order.argsort()[cells]), axis=1).astype(np.int32)
    # The last digits differ too, as they may between machines.
    shuffled = Mesh(
        PETSc.DMPlex().createFromCellList(2, cells, x[order] + 2e-16 * rng.standard_normal(x.shape))
    )
    a, b = (moments(WhiteNoise(FunctionSpace(m, *element), seed=1)) for m in (mesh, shuffled))
    assert np.allclose(a, b, rtol=1e-11, atol=0)


@pytest.mark.parallel(3)
def test_sub_communicators():
    comm = COMM_WORLD.Split(COMM_WORLD.rank // 2)
    assert_same_as_in_serial(LAGRANGE["triangles"] if comm.size == 2 else OTHERS["RT"], comm)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    "quadrilateral, element", [(False, ("CG", 2)), (False, ("RT", 1)), (True, ("CG", 1))]
)
def test_a_rank_without_cells(quadrilateral, element):
    def make(comm):
        mesh = moved(
            UnitSquareMesh(1, 1, quadrilateral=quadrilateral, comm=comm), lambda x: x + 0.2 * x * x[:, ::-1]
        )
        return FunctionSpace(mesh, *element)

    assert 0 in COMM_WORLD.allgather(WhiteNoise(make(COMM_WORLD)).num_normals)
    assert_same_as_in_serial(make)


def test_the_stream_is_pinned():
    """Users replay stored seeds, so these values must never change."""
    values = [moments(WhiteNoise(LAGRANGE[name](comm=COMM_WORLD), seed=1).sample(17))[0] for name in PINNED]
    assert values == pytest.approx(list(PINNED.values()), rel=1e-11)


PINNED = {
    "intervals": 0.21405315416887,
    "triangles": 0.03690902368421,
    "tetrahedra": 0.0675101217671,
    "distorted quadrilaterals": 1.20765923146301,
    "prisms": 0.8154808621232,
}


def test_sample_covariance():
    V = FunctionSpace(UnitSquareMesh(2, 1), "CG", 2)
    W, M, n = WhiteNoise(V, seed=1), mass_matrix(V), 50_000
    b = np.array([W.sample().dat.data_ro.copy() for _ in range(n)])
    # Five standard errors on each of 120 entries: a false-alarm rate below 1e-4.
    assert (abs(b.T @ b / n - M) < 5 * np.sqrt((M**2 + np.outer(M.diagonal(), M.diagonal())) / n)).all()


def test_batches_cover_a_large_mesh():
    V = FunctionSpace(UnitSquareMesh(150, 150), "DG", 1)
    W = WhiteNoise(V, seed=1)
    z = np.random.default_rng(1).standard_normal(W.num_normals)
    assert assemble(W.field**2 * dx) == pytest.approx(V.dim(), abs=5 * np.sqrt(2 * V.dim()))
    W.set_normals(z)
    assert assemble(W.field**2 * dx) == pytest.approx(z @ z, rel=1e-12)
    assert np.allclose(gathered(assemble(W.field * TestFunction(V) * dx)), gathered(W), rtol=0, atol=1e-14)


@pytest.mark.parallel([1, 2])
def test_indices(V):
    W = WhiteNoise(V, seed=1)
    first = gathered(W)
    assert W.index == 0 and W.sample() is W and W.index == 1
    second = gathered(W)
    assert W.sample(2**63 - 1).index == 2**63 - 1
    assert np.array_equal(gathered(W.sample(np.int64(0))), first)
    assert W.set_normals(np.zeros(W.num_normals)).index is None and not gathered(W).any()
    assert np.array_equal(gathered(W.sample()), second)
    assert not np.allclose(first, second)


@pytest.mark.parallel([1, 2])
def test_seeds(V):
    def values(seed):
        return gathered(WhiteNoise(V, seed=seed))

    fresh = WhiteNoise(V)
    assert len(set(COMM_WORLD.allgather(fresh.seed))) == 1 and fresh.seed != WhiteNoise(V).seed
    assert np.array_equal(values(fresh.seed), gathered(fresh))
    assert np.array_equal(values(5), values(np.random.SeedSequence(5)))
    assert np.array_equal(values([5, 6]), values(np.array([5, 6])))
    seeds = [0, 5, 2**200, [5, 6], [6, 5], *np.random.SeedSequence(5).spawn(2)]
    assert len({values(seed)[0] for seed in seeds}) == len(seeds)


@pytest.mark.parallel([1, 2])
def test_bad_seeds_indices_and_normals_lose_nothing(V):
    for seed in (-1, 1.5, "1", [], [1, None], np.random.default_rng(1)):
        with pytest.raises((TypeError, ValueError), match="seed must be"):
            WhiteNoise(V, seed=seed)
    W = WhiteNoise(V, seed=1).sample(4)
    before, last = gathered(W), COMM_WORLD.rank == COMM_WORLD.size - 1
    for index in (-1, 2**63, 1.0, "1"):
        with pytest.raises((TypeError, ValueError), match="index must"):
            W.sample(index if last else 1)
    z = np.ones(W.num_normals)
    for bad in (z[1:], z[None], z * np.nan, z * 1j):
        with pytest.raises((TypeError, ValueError), match="^z "):
            W.set_normals(bad if last else z)
    assert np.array_equal(gathered(W), before) and W.sample().index == 5


@pytest.mark.parallel(2)
def test_ranks_that_disagree(V):
    with pytest.raises(ValueError, match="seed must be the same on every rank"):
        WhiteNoise(V, seed=COMM_WORLD.rank)
    with pytest.raises(ValueError, match="seed must be the same on every rank"):
        WhiteNoise(V, seed=[None, 1][COMM_WORLD.rank])
    with pytest.raises(ValueError, match="index must be the same on every rank"):
        WhiteNoise(V, seed=1).sample(COMM_WORLD.rank)


@pytest.mark.parallel([1, 2])
def test_moving_the_mesh_raises(V):
    x = V.mesh().coordinates.dat.data
    W = WhiteNoise(V, seed=1)
    V.mesh().coordinates.dat.data[:] *= 1
    W.sample()
    if COMM_WORLD.rank == 0:
        x[0] += 1e-3
    for renew in (W.sample, lambda: W.set_normals(np.ones(W.num_normals)), lambda: W.field):
        with pytest.raises(RuntimeError, match="have moved"):
            renew()


def test_spaces_without_white_noise(V):
    mesh = V.mesh()
    trace = FunctionSpace(mesh, "HDiv Trace", 1)
    for space, message in [
        (V.dual(), "dual space"),
        (mesh, "must be a Firedrake function space"),
        (Function(V), "must be a Firedrake function space"),
        (None, "must be a Firedrake function space"),
        (trace, "trace"),
        (V * trace, "trace"),
        (FunctionSpace(ExtrudedMesh(mesh, 2), "HDiv Trace", 1), "trace"),
        (FunctionSpace(mesh, FiniteElement("Quadrature", triangle, 2, quad_scheme="default")), "quadrature"),
        (FunctionSpace(VertexOnlyMesh(mesh, [[0.1, 0.2]]), "DG", 0), "volume"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            WhiteNoise(space)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "quadrilateral, where, message",
    [
        (False, lambda x: np.where(x == 1, np.nan, x), "not finite"),
        (False, lambda x: np.minimum(x, [0.5, 1]), "zero volume"),
        (True, lambda x: abs(x - 0.5), "same vertices"),
        (True, lambda x: np.where((x == 1).all(axis=1, keepdims=True), 0.52, x), "tangled"),
    ],
)
def test_broken_meshes(quadrilateral, where, message):
    mesh = moved(UnitSquareMesh(2, 2, quadrilateral=quadrilateral), where)
    with pytest.raises(ValueError, match=message):
        WhiteNoise(FunctionSpace(mesh, "CG", 1))


def test_sampling_is_a_log_event(V):
    PETSc.Log.begin()
    W, event = WhiteNoise(V, seed=1), PETSc.Log.Event("WhiteNoiseSample")
    before = event.getPerfInfo()["count"]
    W.sample().sample()
    assert event.getPerfInfo()["count"] == before + 2
