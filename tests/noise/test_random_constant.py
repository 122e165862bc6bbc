"""Random constants: their distribution, their place in forms, and their coupling in a model."""

import copy
import functools
import statistics
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from helpers import gathered
from pyadjoint import set_working_tape
from scipy import stats

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    MLMCWarning,
    RandomConstant,
    RepeatedFunctional,
    RepeatedSolver,
    WhiteNoise,
)

SAMPLINGS = ["random", "antithetic", "sobol"]


def drawn(constant, indices):
    return np.array([constant.sample(i).values().copy() for i in indices])


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (None, stats.norm()),
        (stats.lognorm(0.3, scale=1e-9), stats.lognorm(0.3, scale=1e-9)),
        # This kind of distribution came with SciPy 1.15.
        *([(stats.Uniform(a=2, b=5), stats.uniform(2, 3))] if hasattr(stats, "Uniform") else []),
        (SimpleNamespace(ppf=statistics.NormalDist(3, 2).inv_cdf), stats.norm(3, 2)),
    ],
)
def test_the_distribution(given, exact):
    constant = RandomConstant(given, seed=1)
    assert stats.kstest(drawn(constant, range(4000))[:, 0], exact.cdf).pvalue > 1e-3
    assert float(constant.set_normals([1.5])) == pytest.approx(exact.ppf(stats.norm.cdf(1.5)), rel=1e-12)
    assert constant.index is None and constant.sample().index == 4000


def test_entries_are_independent_and_have_their_own_parameters():
    values = drawn(RandomConstant(stats.poisson([1, 50, 7]), (3,), seed=2), range(5000))
    scaled = (values - [1, 50, 7]) / np.sqrt([1, 50, 7])
    assert np.all(values % 1 == 0) and abs(scaled.T @ scaled / 5000 - np.eye(3)).max() < 4 * np.sqrt(3 / 5000)
    assert abs(scaled[1:].T @ scaled[:-1] / 5000).max() < 4 / np.sqrt(5000)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_value_depends_on_seed_and_index_alone(sampling):
    constant = RandomConstant(stats.gamma(2), (2, 3), sampling=sampling)
    assert constant.index == 0
    forwards = drawn(constant, range(70))
    twin = RandomConstant(stats.gamma(2), (2, 3), seed=constant.seed, sampling=sampling)
    assert np.array_equal(drawn(twin, range(69, -1, -1)), COMM_WORLD.bcast(forwards)[::-1])
    assert len(np.unique(forwards)) == forwards.size


def test_the_stream_is_philox():
    key = np.random.SeedSequence(5, spawn_key=[2**32 - 2]).generate_state(2, np.uint64)
    uniform = np.random.Generator(np.random.Philox(key=key)).random((300, 4))[:, :2]
    assert drawn(RandomConstant(stats.uniform(), 2, seed=5), range(300)) == pytest.approx(uniform, abs=1e-14)


def test_pairs_are_opposite_and_points_are_stratified():
    pairs = drawn(RandomConstant(stats.uniform(), seed=1, sampling="antithetic"), range(64))
    assert pairs[::2] + pairs[1::2] == pytest.approx(1)
    points = drawn(RandomConstant(stats.uniform(), 2, seed=1, sampling="sobol"), range(0, 512, 2))
    assert np.all(np.histogram2d(*points.T, bins=16, range=[(0, 1)] * 2)[0] == 1)


@pytest.mark.parallel([1, 2])
def test_in_forms_and_boundary_conditions():
    V = FunctionSpace(RectangleMesh(6, 2, 3, 0.1), "CG", 2)
    k, ends = RandomConstant(stats.lognorm(1), seed=1), RandomConstant(shape=2, seed=2)
    top = RandomConstant(seed=3)
    u, v, w = Function(V), TestFunction(V), Function(V)
    equation = k * inner(grad(TrialFunction(V)), grad(v)) * dx == ends[1] * v * dx
    bcs = [DirichletBC(V, ends[0], 1), DirichletBC(V, top, 2)]
    repeated, integral = RepeatedSolver(equation, u, bcs=bcs), RepeatedFunctional(k * u * dx)
    plain = LinearVariationalSolver(LinearVariationalProblem(equation.lhs, equation.rhs, w, bcs=bcs))
    noise = WhiteNoise(V, seed=1)
    for index in 3, 0, 200:
        (a, f), b, c = ends.sample(index).values(), float(top.sample(index)), float(k.sample(index))
        repeated.solve(), plain.solve()
        exact = 0.1 * (1.5 * (a + b) * c + f * 27 / 12)
        assert [integral(), assemble(k * w * dx)] == pytest.approx([exact] * 2, rel=1e-9)
        assert gathered(assemble(k * noise)) == pytest.approx(c * gathered(noise))
        assert gathered(Function(V).assign(2 * k)) == pytest.approx(2 * c)


def test_in_a_field():
    V = FunctionSpace(UnitIntervalMesh(30), "CG", 1)
    p = RandomConstant(stats.uniform(0.3, 0.3), 3, seed=1)
    std = RandomConstant(stats.lognorm(1), seed=2)
    u = MaternField(V, nu=1.5, length=p[0], std=std, mean=p[1] / p[2], seed=1)
    for index in 1, 2:
        length, a, b = p.sample(index).values()
        fixed = MaternField(V, nu=1.5, length=length, std=float(std.sample(index)), mean=a / b, seed=1)
        assert gathered(u.sample(index)) == pytest.approx(gathered(fixed.sample(index)), rel=1e-9)


def test_a_tape_takes_one_sample_as_data_and_refuses_a_second():
    R = FunctionSpace(UnitIntervalMesh(2), "R", 0)
    c, x = RandomConstant(seed=1), Function(R, val=1)
    continue_annotation()
    try:
        with set_working_tape():
            J = ReducedFunctional(assemble(c.sample(1) * x * dx), Control(x))
            with pytest.raises(NotImplementedError, match="latest value"):
                c.sample(2)
    finally:
        pause_annotation()
    assert J(Function(R, val=3)) == pytest.approx(3 * float(c))
    assert type(copy.deepcopy(c)) is Constant


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RandomConstant(0.3), "no ppf"),
        (lambda: RandomConstant(stats.multivariate_normal([0, 0]), 2), "correlated"),
        (lambda: RandomConstant(stats.lognorm), "its parameters"),
        (lambda: RandomConstant(stats.lognorm(-1)), "Check its parameters"),
        (lambda: RandomConstant(stats.norm([0, 1])), r"shape \(2,\)"),
        (lambda: RandomConstant(stats.norm([0, 1]), 3), "shape"),
        (lambda: RandomConstant(shape=(0,)), "shape must"),
        (lambda: RandomConstant(seed=-1), "seed must"),
        (lambda: RandomConstant(sampling="halton"), "sampling must"),
        (lambda: RandomConstant().sample(-1), "index must"),
        (lambda: RandomConstant(sampling="sobol").sample(2**33), "no more points"),
        (lambda: RandomConstant().set_normals([1, 2]), "num_normals = 1"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


class Growth:
    """Euler's method for y' = x y up to t = 1, with no mesh at all."""

    def __init__(self, level):
        self.noise, self.steps = RandomConstant(stats.uniform()), 2**level

    def __call__(self):
        return (1 + float(self.noise) / self.steps) ** self.steps


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_model_needs_no_other_noise(sampling):
    result = MLMC(Growth, seed=1, sampling=sampling, cost=lambda level: 2**level).estimate(0.01)
    assert result.converged and abs(result.mean - (np.e - 1)) < 0.03


class Both:
    """Returns its constants, and the integral of its noise."""

    def __init__(self, level, comm=COMM_WORLD):
        W = WhiteNoise(FunctionSpace(UnitIntervalMesh(3 * 2**level, comm=comm), "DG", 0))
        self.noise = {"a": W, "y": RandomConstant(stats.uniform()), "z": RandomConstant(stats.uniform())}
        self.integral = RepeatedFunctional(W.field * dx)

    def __call__(self):
        return [float(self.noise["y"]), float(self.noise["z"]), stats.norm.cdf(self.integral())]


@pytest.mark.parallel([1, 2])
def test_constants_are_equal_on_both_levels_and_take_the_first_coordinates():
    mlmc = MLMC(functools.cache(Both), seed=1, sampling="sobol")
    fine, coarse = np.array([mlmc.replay(1, 16 * i) for i in range(64)]).swapaxes(0, 1)  # One replicate.
    assert np.array_equal(fine[:, :2], coarse[:, :2])
    for bins in (64, 1), (32, 2), (16, 4), (8, 8), (4, 16), (2, 32), (1, 64):  # Only the first two do that.
        assert np.all(np.histogram2d(*fine[:, :2].T, bins=bins, range=[(0, 1)] * 2)[0] == 1)
    assert abs(np.corrcoef(fine.T) - np.eye(3)).max() < 0.3


@pytest.mark.parallel(2)
def test_on_an_ensemble():
    class Meshed:
        def __init__(self, level, comm=COMM_WORLD):
            self.noise = RandomConstant()
            self.u = Function(FunctionSpace(UnitIntervalMesh(3 * 2**level, comm=comm), "CG", 1))

        def __call__(self):
            return assemble(self.u.assign(self.noise) * dx)

    ensemble = Ensemble(COMM_WORLD, 1)
    shared = MLMC(functools.partial(Meshed, comm=ensemble.comm), seed=1, ensemble=ensemble).run([20, 4])
    assert shared.mean == pytest.approx(MLMC(Meshed, seed=1).run([20, 4]).mean)
    if COMM_WORLD.rank == 0:  # It must not wait for the other rank.
        alone = MLMC(functools.partial(Meshed, comm=COMM_SELF), seed=1).run([20, 4])
        assert alone.mean == pytest.approx(shared.mean)
    with pytest.raises(ValueError, match="comm=ensemble.comm"):
        MLMC(Meshed, seed=1, ensemble=ensemble).run([20, 4])


@pytest.mark.parametrize("where", ["attribute", "form", "field", "boundary"])
def test_a_constant_that_misses_the_samples_is_named(where):
    class Forgetful:
        def __init__(self, level):
            V, c = FunctionSpace(UnitIntervalMesh(8), "CG", 1), RandomConstant(name="recharge")
            self.u = MaternField(V, nu=0.5, length=1, mean=c if where == "field" else 0)
            self.noise = self.u.noise
            self.held = {"attribute": c, "form": c * self.u * dx, "boundary": DirichletBC(V, c, 1)}.get(where)

        def __call__(self):
            return assemble(self.u.update() * dx)

    with pytest.warns(MLMCWarning, match="RandomConstant 'recharge'.* is the same in every sample"):
        MLMC(Forgetful, seed=1).run([3])


def test_twins_must_be_alike():
    def model(level):
        built = Growth(level)
        built.noise = built.noise if level == 0 else other
        return built

    for other in RandomConstant(shape=2), Both(0).noise["a"]:  # noqa: B007
        with pytest.raises(ValueError, match="every level"):
            MLMC(model, seed=1).run([2, 2])
