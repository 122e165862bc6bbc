"""Antithetic and Sobol' sampling of a noise."""

import numpy as np
import pytest
from firedrake import *
from helpers import distorted, gathered, mass_matrix, moved
from oracle import joint_covariance
from scipy.special import ndtr
from spaces import LAGRANGE, OTHERS

from firedrake_whitenoise import CoupledWhiteNoise, WhiteNoise, pad
from firedrake_whitenoise.cells.geometry import Cells
from firedrake_whitenoise.noise.modes import HaarTree
from firedrake_whitenoise.random.sobol import Points

SPACES = LAGRANGE | OTHERS
PAIRED = pytest.mark.parametrize("sampling", ["antithetic", "sobol"])


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


@pytest.mark.parametrize("name", SPACES)
def test_pairs_are_opposite_in_every_space(name):
    W = WhiteNoise(SPACES[name](comm=COMM_WORLD), seed=1, sampling="sobol")
    first, second, third = (gathered(W.sample(index)) for index in (6, 7, 8))
    assert np.array_equal(first, -second) and abs(third - first).max() > 0.1 * abs(first).max()


@pytest.mark.parallel([1, 2])
@PAIRED
def test_order_fields_and_set_normals(sampling):
    V = P(UnitSquareMesh(5, 4), 2)
    W, plain = WhiteNoise(V, seed=1, sampling=sampling), WhiteNoise(V, seed=1)
    forwards = [gathered(W.sample()) for _ in range(5)]
    assert W.index == 5 and W.sampling == sampling
    assert all(np.array_equal(gathered(W.sample(i)), forwards[i - 1]) for i in (5, 2, 3, 1))
    assert gathered(assemble(W.field * TestFunction(V) * dx)) == pytest.approx(gathered(W), abs=1e-14)
    assert np.array_equal(gathered(W.sample(4)), gathered(plain.sample(4))) == (sampling == "antithetic")
    z = np.random.default_rng(1).normal(size=W.num_normals)
    assert np.array_equal(gathered(W.sample(3).set_normals(z)), gathered(plain.set_normals(z)))


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("name", ["intervals", "triangles", "regular", "map", "padded", "one cell", "mixed"])
def test_the_ranks_do_not_matter(name):
    make = {
        "regular": lambda **o: P(UnitCubeMesh(8, 8, 8, **o)),
        "map": lambda **o: P(
            moved(UnitSquareMesh(32, 32, quadrilateral=True, **o), lambda x: x * [1e3, 2] + 5e6)
        ),
        "padded": lambda **o: pad(P(UnitSquareMesh(8, 8, **o)), 0.5, graded=True),
        "one cell": lambda **o: P(UnitIntervalMesh(1, **o)),
        "mixed": lambda **o: FunctionSpace(mesh := UnitSquareMesh(6, 6, **o), "RT", 1) * P(mesh),
    } | LAGRANGE

    def sample(comm):
        W = WhiteNoise(make[name](comm=comm), seed=1, sampling="sobol").sample(37)
        return [assemble(inner(part, part) * dx) for part in W.field.subfunctions]

    assert sample(COMM_WORLD) == pytest.approx(sample(COMM_SELF), rel=1e-10)


@pytest.mark.parametrize("most", [1, 7, 1000])
@pytest.mark.parametrize("weighted", [False, True])
def test_steering_keeps_the_normals_exactly_standard(most, weighted):
    """The new normals are A z + B y, and A Aᵀ + B Bᵀ must be the identity."""
    cells = Cells(moved(UnitSquareMesh(15, 14), lambda x: x**3))
    weights = 10 ** np.random.default_rng(1).uniform(-6, 0, len(cells)) if weighted else None
    tree = HaarTree(cells, weights, most)
    z, y = np.zeros((len(cells), 2)), np.zeros(len(tree))
    steer, columns = tree.steering(z, lambda _: y), []
    for unit in np.eye(z.size + len(y)):
        z.flat, y[:] = unit[: z.size], unit[z.size :]
        steer(0)
        columns.append(z.ravel().copy())
    H = np.transpose(columns)
    assert H @ H.T == pytest.approx(np.eye(z.size), abs=1e-13)
    assert min(most, 30) <= len(y) <= most and np.sum(H[:, z.size :] ** 2) == pytest.approx(len(y))


@pytest.mark.parametrize("index", [0, 11])
def test_over_seeds_a_coupled_vector_has_the_joint_covariance(index):
    """Replicates stand in for seeds. Whitened, the samples must have the identity as their covariance."""
    spaces = [
        VectorFunctionSpace(distorted(UnitSquareMesh(n, 2, diagonal=d)), "CG", 1)
        for n, d in ((3, "left"), (2, "right"))
    ]
    values, vectors = np.linalg.eigh(np.block(joint_covariance(CoupledWhiteNoise(spaces))))
    fine, coarse, count = WhiteNoise(spaces[0]), WhiteNoise(spaces[1]), 4000
    draw = fine.couple_in_pairs(coarse, np.random.SeedSequence(1), Points(2, count), [])
    rows = []
    for replicate in range(count):
        draw(2 * (index // 2 * count + replicate) + index % 2)
        rows.append(np.r_[gathered(fine), gathered(coarse)])
    kept = values > 1e-10
    z = np.array(rows) @ vectors[:, kept] / np.sqrt(values[kept])
    assert abs(np.array(rows) @ vectors[:, ~kept]).max() < 1e-10
    assert abs(z.T @ z / count - np.eye(kept.sum())).max() < 4.5 * np.sqrt(2 / count)
    assert abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(count)


def test_over_seeds_a_realisation_has_the_mass_matrix():
    V = P(UnitIntervalMesh(3))
    rows = [gathered(WhiteNoise(V, seed=seed, sampling="sobol").sample(5)) for seed in range(400)]
    z = np.linalg.solve(np.linalg.cholesky(mass_matrix(V)), np.transpose(rows))
    assert abs(z @ z.T / 400 - np.eye(4)).max() < 4 * np.sqrt(2 / 400)


@pytest.mark.parallel([1, 2])
@PAIRED
def test_coupled_members_see_one_noise_and_the_finest_leads(sampling):
    spaces = [
        P(UnitSquareMesh(3, 4)),
        P(UnitSquareMesh(7, 6), 2),
        P(UnitSquareMesh(2, 2, quadrilateral=True)),
    ]
    noise = CoupledWhiteNoise(spaces, seed=1, sampling=sampling)
    even = [gathered(member) for member in noise.sample(8)]
    assert all(np.array_equal(gathered(member), -each) for member, each in zip(noise.sample(), even))
    assert [each.sum() for each in even] == pytest.approx([even[0].sum()] * 3, abs=1e-11)
    assert even[1] == pytest.approx(
        gathered(WhiteNoise(spaces[1], seed=1, sampling=sampling).sample(8)), abs=1e-14
    )


def test_the_coarsest_modes_are_stratified():
    W = WhiteNoise(P(UnitSquareMesh(20, 20)), seed=1, sampling="sobol")
    totals = np.sort([gathered(W.sample(2 * i)).sum() for i in range(128)])
    assert np.array_equal((128 * ndtr(totals)).astype(int), np.arange(128))


@pytest.mark.parallel([1, 2])
def test_unknown_names_and_indices_beyond_the_points():
    V = P(UnitSquareMesh(2, 2))
    for name in "Sobol", "qmc", None, 1:
        for make in WhiteNoise, lambda V, **o: CoupledWhiteNoise([V, V], **o):
            with pytest.raises(ValueError, match="sampling must be one of 'random', 'antithetic', 'sobol'"):
                make(V, sampling=name)
    W = WhiteNoise(V, seed=1, sampling="sobol").sample(2**33 - 1)
    with pytest.raises(ValueError, match=r"index must be below 2\*\*33"):
        W.sample()
    assert W.index == 2**33 - 1
    assert WhiteNoise(V, sampling="antithetic").sample(2**63 - 1).index == 2**63 - 1
    if COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            WhiteNoise(V, sampling=["sobol", "random"][COMM_WORLD.rank])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "sampling, values",
    [
        ("antithetic", [0.025541284990039204, -0.412525652086903, 0.307506616265394]),
        ("sobol", [0.41266164242393394, -0.22335590213468307, -1.690450290002258]),
    ],
)
def test_a_seed_keeps_its_noise(sampling, values):
    V = P(UnitSquareMesh(20, 17))
    x, y = SpatialCoordinate(V.mesh())
    W, f = WhiteNoise(V, seed=7, sampling=sampling), Function(V).interpolate(sin(3 * x + y * y))
    assert [assemble(action(W.sample(i), f)) for i in (0, 11, 2**32)] == pytest.approx(values, rel=1e-10)
