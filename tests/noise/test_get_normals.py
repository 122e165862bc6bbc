"""`get_normals` is the inverse of `set_normals`."""

import numpy as np
import pytest
from firedrake import *
from helpers import gathered, moved
from scipy import stats

from firedrake_whitenoise import MLMC, CoupledWhiteNoise, RandomConstant, WhiteNoise
from firedrake_whitenoise.noise import pipeline

everywhere = pytest.mark.parallel([1, 2, 3])
any_sampling = pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])


def square(n, m=None, degree=1):
    return FunctionSpace(UnitSquareMesh(n, m or n), "CG", degree)


def line(n, length=1.0):
    return FunctionSpace(IntervalMesh(n, length), "CG", 1)


def nested():
    return [FunctionSpace(mesh, "CG", 1) for mesh in MeshHierarchy(UnitSquareMesh(3, 3), 1)]


def one_mesh():
    V = square(3)
    return [V, V.reconstruct(degree=2)]


SPACES = {
    "not nested": lambda: [square(4, 5), square(7)],
    "nested": nested,
    "one mesh": one_mesh,
    "other regions": lambda: [
        square(5),
        FunctionSpace(moved(UnitSquareMesh(4, 4), lambda x: x + 0.3), "CG", 1),
    ],
    "three vectors": lambda: [VectorFunctionSpace(UnitSquareMesh(n, n), "CG", 1) for n in (3, 5, 4)],
    "ranks without cells": lambda: [line(2), line(1, 0.7)],
}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(pipeline, "BATCH", 1)  # Batches of 64 cells or pieces, so that there are several.


def held(members):
    """The vectors and the fields, and the steps that they are at."""
    return [(W.step_index, np.r_[gathered(W), gathered(W.field)]) for W in members]


def everything(members):
    """What the members hold, and then each step of their paths. They are left where they were."""
    found = held(members)
    for W in members:
        if (k := W.step_index) is not None:
            found += [held([W])[0] for _ in W.steps()]
            W.step(k)
    return found


def assert_same(found, expected):
    for (step, values), (its_step, its_values) in zip(found, expected, strict=True):
        assert step == its_step and np.allclose(
            values, its_values, rtol=0, atol=1e-12 * abs(its_values).max()
        )


def assert_round_trip(noise, members):
    before = everything(members)
    z = noise.get_normals()
    assert z.shape == (noise.num_normals,)
    assert_same(held(members), before[: len(members)])
    noise.set_normals(z)
    assert_same(everything(members), before)

    other = np.random.default_rng(COMM_WORLD.rank).normal(size=len(z))
    given = other.copy()
    noise.set_normals(given)
    given[:] = noise.get_normals()[:] = 0  # Neither array is the noise's own.
    assert np.array_equal(noise.get_normals(), other)
    assert all(W.step_index in (None, 0) for W in members)
    noise.set_normals(z)
    assert_same(everything(members)[len(members) :], before[len(members) :])


@everywhere
@any_sampling
@pytest.mark.parametrize("times", [None, [0, 0.1, 0.5, 2]])
@pytest.mark.parametrize("space", [lambda: square(7), lambda: line(1)])
def test_a_noise_alone(space, times, sampling):
    W = WhiteNoise(space(), times=times, seed=1, sampling=sampling)
    for index in 4, 7:
        W.sample(index)
        if times:
            W.step(1)
        assert_round_trip(W, [W])


@everywhere
def test_a_mixed_space():
    mesh = UnitSquareMesh(3, 3)
    W = WhiteNoise(
        VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), seed=1, sampling="sobol"
    )
    assert_round_trip(W.sample(3), [W])


@everywhere
@any_sampling
@pytest.mark.parametrize("name", SPACES)
def test_coupled_noise(name, sampling):
    noise = CoupledWhiteNoise(SPACES[name](), seed=1, sampling=sampling)
    assert_round_trip(noise.sample(4), noise)
    assert_round_trip(noise[-1].sample(7), noise)


@everywhere
@any_sampling
@pytest.mark.parametrize("name", ["not nested", "three vectors", "ranks without cells"])
def test_coupled_paths_on_grids_that_are_not_nested(name, sampling):
    spaces = SPACES[name]()
    times = [[0, 0.3, 0.45, 1], [-1, 0.4, 0.9], [0.2, 0.7, 1.5]][: len(spaces)]
    noise = CoupledWhiteNoise(spaces, times=times, seed=1, sampling=sampling)
    for index in 4, 7:
        noise.sample(index)[0].step(2)
        assert_round_trip(noise, noise)


def test_a_path_starts_again_unless_its_normals_were_just_read():
    W = WhiteNoise(line(3), times=[0, 1, 2, 3], seed=1)
    z = W.get_normals()
    assert W.step(2).set_normals(z).step_index == 0
    assert W.step(2).set_normals(W.get_normals()).step_index == 2
    assert W.set_normals(2 * W.get_normals()).step_index == 0


@everywhere
@any_sampling
@pytest.mark.parametrize("timed", [False, True])
def test_the_inputs_of_both_levels_that_the_estimator_has_drawn(timed, sampling):
    seen = {}

    class Level:
        def __init__(self, level):
            times = np.linspace(0, 1, 3 + level) if timed else None
            self.noise = [WhiteNoise(line(3 + 2 * level), times=times), RandomConstant(stats.lognorm(0.3))]

        def __call__(self):
            W, c = self.noise
            assert np.exp(0.3 * c.get_normals()) == pytest.approx([float(c)], rel=1e-10)
            z, values = W.get_normals(), path(W)
            seen[self, W.index % 2] = z, values
            return float(c) * values.sum()

    def path(W):
        return np.array([gathered(W) for _ in (W.steps() if timed else [0])])

    MLMC(Level, seed=1, sampling=sampling).run([32, 32])
    assert len(seen) >= 4  # An even and an odd index on each level.
    for (level, _), (z, values) in seen.items():
        W = level.noise[0]
        assert_round_trip(W, [W])
        assert path(W.set_normals(z)) == pytest.approx(values, rel=0, abs=1e-13)


@everywhere
def test_an_assignment_on_one_rank_raises_on_all():
    alone, coupled = (
        WhiteNoise(line(6), times=[0, 1, 2], seed=1),
        CoupledWhiteNoise([line(6), line(5)], seed=1),
    )
    for noise, W in (alone, alone), (coupled, coupled[1]):
        z, kept = noise.get_normals(), W.copy()
        writer = np.argmax(COMM_WORLD.allgather(len(W.dat.data_ro)))  # A rank may own no nodes.
        W.dat.data[: int(COMM_WORLD.rank == writer)] += 1e-6
        with pytest.raises(ValueError, match="assigned other values"):
            noise.get_normals()
        W.assign(kept)
        assert np.array_equal(noise.get_normals(), z)


@everywhere
def test_a_member_that_was_drawn_without_the_others_raises():
    noise = CoupledWhiteNoise([line(6), line(5)], seed=1)
    noise[0].couple(None, np.random.SeedSequence(2))(0)
    with pytest.raises(ValueError, match="drawn without the others"):
        noise.get_normals()
    assert_round_trip(noise.sample(1), noise)


@any_sampling
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_random_constant(shape, sampling):
    c = RandomConstant(stats.lognorm(0.3), shape, seed=1, sampling=sampling)
    for index in 0, 7, 301:
        before = c.sample(index).values().copy()
        z = c.get_normals()
        assert z.shape == (c.num_normals,) and np.exp(0.3 * z) == pytest.approx(before, rel=1e-10)
        assert c.set_normals(z).values() == pytest.approx(before, rel=1e-14)
    far = np.full(c.num_normals, 12.0)  # Its quantile rounds to 1, so the value cannot tell.
    c.set_normals(far).get_normals()[:] = 0
    assert np.array_equal(c.get_normals(), far)
    with pytest.raises(ValueError, match="assigned another value"):
        c.assign(np.full(shape, 2.0)).get_normals()
    assert RandomConstant(seed=1).assign(0.5).get_normals() == [0.5]
