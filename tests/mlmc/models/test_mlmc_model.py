"""The estimator on Firedrake models."""

import numpy as np
import pytest
from firedrake import *
from helpers import dense, gathered, mass_matrix
from mlmc_models import Field, Flux, Smoothed, moments

from firedrake_whitenoise import (
    MLMC,
    CoupledWhiteNoise,
    MaternField,
    MLMCWarning,
    RepeatedFunctional,
    RepeatedSolver,
    SampleError,
    SupermeshProjector,
    WhiteNoise,
)

pytestmark = pytest.mark.filterwarnings("error::firedrake_whitenoise.MLMCWarning")


class Quick(Smoothed):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        v = self.a.arguments()[0]
        self.solver = RepeatedSolver(self.a == self.noise + v * dx, self.u, spd=True)
        self.norm = RepeatedFunctional(self.square)

    def __call__(self):
        self.solver.solve()
        return self.norm()


def covariance(level):
    """Of the nodal values of u, whose mean is 1."""
    inverse = np.linalg.inv(dense(level.a))
    return inverse @ mass_matrix(level.u.function_space()) @ inverse


def expected_square(level):
    return 1 + np.trace(mass_matrix(level.u.function_space()) @ covariance(level))


class Loads:
    """The total of each noise: standard normals, equal on coupled levels. One array is reused."""

    totals = np.zeros(2)

    def __init__(self, level, container=list):
        mesh = UnitSquareMesh(level + 2, level + 2)
        self.first, self.second = (WhiteNoise(FunctionSpace(mesh, "CG", 1), seed=0) for _ in range(2))
        pairs = [("a", self.first), ("b", self.second)]
        self.noise = dict(pairs[:: (-1) ** level]) if container is dict else [self.first, self.second]

    def __call__(self):
        self.totals[:] = self.first.dat.data_ro.sum(), self.second.dat.data_ro.sum()
        return self.totals


@pytest.mark.parametrize(
    "refine", [lambda level: Quick(level), lambda level: Quick(0, degree=level + 1)], ids="hp"
)
def test_the_mean_is_that_of_the_finest_level(refine):
    result = MLMC(refine, max_level=2, seed=1).run([8000, 600, 300])
    exact = expected_square(refine(2))
    assert abs(result.mean - exact) < 3.5 * result.std_error
    for number in 1, 2:  # The corrections are sharp tests, and small only if the noise is coupled.
        level, correction = (
            result.levels[number],
            expected_square(refine(number)) - expected_square(refine(number - 1)),
        )
        assert abs(level.mean - correction) < 3.5 * np.sqrt(level.variance / level.samples) < correction
        assert level.variance < 0.01 * level.fine_variance


def test_levels_are_built_once_and_when_needed():
    built = []
    mlmc = MLMC(lambda level: built.append(level) or Smoothed(level), max_level=2, seed=1)
    assert built == []
    mlmc.run([2, 2])
    assert built == [0, 1]
    result = mlmc.run([3, 2, 2])
    assert built == [0, 1, 2]
    assert result.mean == pytest.approx(MLMC(Quick, seed=1).run([3, 2, 2]).mean, rel=1e-10)


@pytest.mark.parametrize("container", [list, dict])
def test_noises_are_independent_of_each_other_and_between_levels(container):
    mlmc = MLMC(lambda level: Loads(level, container), seed=3)
    pairs = [[mlmc.replay(level, index) for index in range(400)] for level in range(3)]
    assert all(np.allclose(fine, coarse, atol=1e-12) for fine, coarse in pairs[1] + pairs[2])
    totals = np.hstack([[fine for fine, _ in level] for level in pairs])
    # Six standard normals, each entry of whose covariance has a standard error of 0.05 or 0.07.
    assert np.cov(totals.T) == pytest.approx(np.eye(6), abs=0.25)
    assert mlmc.run([400]).mean == pytest.approx(totals[:, :2].mean(axis=0))


def test_the_streams_are_spawned_by_level_and_position():
    fine, _ = MLMC(Loads, seed=3).replay(2, 17)
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    seeds = np.random.SeedSequence(3).spawn(3)[2].spawn(2)
    assert fine == pytest.approx([WhiteNoise(V, seed=seed).sample(17).dat.data_ro.sum() for seed in seeds])


def test_fresh_seeds_differ_and_can_be_read_back():
    first, second = (MLMC(Loads) for _ in range(2))
    mean = first.run([3]).mean
    assert (mean != second.run([3]).mean).all()
    assert (mean == MLMC(Loads, seed=first.seed).run([3]).mean).all()


def test_levels_may_share_their_noise_and_the_array_that_they_return():
    noise, out = WhiteNoise(FunctionSpace(UnitIntervalMesh(2), "CG", 1)), np.zeros(1)

    def model(level):
        def compute():
            out[0] = noise.dat.data_ro.sum() + 2.0**-level
            return out

        compute.noise = noise
        return compute

    assert MLMC(model, seed=0).run([2, 2]).levels[1].mean == pytest.approx(0.5)


def test_a_function_comes_back_on_the_finest_mesh():
    levels = [Field(level) for level in range(3)]
    mlmc, counts = MLMC(levels.__getitem__, seed=2), [6, 4, 3]
    result = mlmc.run(counts)
    spaces = [level.u.function_space() for level in levels]
    assert result.mean.function_space() == result.variance.function_space() == spaces[2]

    mean = Function(spaces[0])
    for number, (V, count) in enumerate(zip(spaces, counts)):
        project = SupermeshProjector(spaces[number - 1], V).project if number else None
        pairs = [mlmc.replay(number, index) for index in range(count)]
        y = np.array(
            [gathered(fine) - (gathered(project(coarse)) if number else 0) for fine, coarse in pairs]
        )
        mean = project(mean) if number else mean
        mean.dat.data[:] += y.mean(axis=0)
        assert result.levels[number].variance == pytest.approx(np.trace(mass_matrix(V) @ np.cov(y.T)))
    assert errornorm(mean, result.mean) < 1e-9
    assert "Function" in str(result) and '"mean": null' in result.to_json()


def test_the_mean_and_variance_of_a_function():
    class QuickField(Quick):
        def __call__(self):
            self.solver.solve()
            return self.u

    result = MLMC(QuickField, max_level=2, seed=5).run([6000, 1000, 500])
    assert errornorm(Constant(1), result.mean) < 3 * result.std_error
    exact = np.diag(covariance(Smoothed(2)))
    assert gathered(result.variance) == pytest.approx(exact, rel=0.1)
    assert gathered(result.variance).mean() == pytest.approx(exact.mean(), rel=0.05)


def test_a_mixed_function_with_fluxes():
    levels = [Flux(level) for level in range(2)]
    mlmc = MLMC(levels.__getitem__, seed=2)
    mean = mlmc.run([3]).mean
    assert mean.function_space() == levels[0].w.function_space()
    assert gathered(mean) == pytest.approx(
        np.mean([gathered(mlmc.replay(0, i)[0]) for i in range(3)], axis=0)
    )
    result = mlmc.run([3, 2])
    assert result.variance.sub(0).ufl_shape == (2,) and min(moments(result.variance)) > 0
    # Projection conserves the integral of the discontinuous block.
    total = MLMC(lambda level: Total(level), seed=2).run([3, 2]).mean
    assert assemble(result.mean.sub(1) * dx) == pytest.approx(total)


def test_a_function_with_a_real_block():
    class Multiplier(Smoothed):
        def __init__(self, level):
            super().__init__(level)
            V = self.u.function_space()
            self.w = Function(V * FunctionSpace(V.mesh(), "R", 0))

        def __call__(self):
            self.w.sub(1).assign(super().__call__())
            return self.w

    field, number = (MLMC(model, seed=2).run([3, 2]).mean for model in (Multiplier, Smoothed))
    assert float(field.sub(1)) == pytest.approx(number)


class Total(Smoothed):
    def __call__(self):
        self.solver.solve()
        return assemble(self.u * dx)


@pytest.mark.parametrize("outcome", [np.nan, np.inf, "raise", "field"])
def test_a_failed_sample_can_be_replayed_from_its_message(outcome):
    calls = []

    class Fragile(Field):
        def __call__(self):
            calls.append(self.noise.index)
            super().__call__()
            if self.noise.index != 5:
                return self.u if outcome == "field" else self.u.dat.data_ro.sum()
            seen.append(self.u.dat.data_ro.sum())
            return 1 / 0 if outcome == "raise" else self.u.assign(np.nan) if outcome == "field" else outcome

    seen, mlmc = [], MLMC(Fragile)
    with pytest.raises(SampleError, match="level 1, index 5 ") as caught:
        mlmc.run([1, 9])
    assert calls == [0, *np.repeat(range(5), 2), 5] and caught.value.seed == mlmc.seed
    try:
        eval(str(caught.value).splitlines()[-1], {"MLMC": MLMC, "Fragile": Fragile})
    except ZeroDivisionError:
        assert outcome == "raise"
    assert seen[1] == pytest.approx(seen[0], rel=1e-12)
    del calls[:]
    assert mlmc.run([1, 5]).samples == [1, 5] and 5 not in calls


def test_a_model_that_ignores_its_noise_is_noticed():
    class Forgetful:
        def __init__(self, level):
            self.u = MaternField(FunctionSpace(UnitIntervalMesh(8), "CG", 1), nu=1.5, length=1, seed=1)
            self.noise = self.u.noise

        def __call__(self):
            return self.u.dat.data_ro[0]

    with pytest.warns(MLMCWarning, match=r"same value.*update\(\)"):
        MLMC(Forgetful, max_level=0).estimate(0.1)


def level_with(noise=lambda V, level: WhiteNoise(V), value=lambda self, level: 1.0):
    class Level:
        def __init__(self, level):
            self.level, self.V = level, FunctionSpace(UnitIntervalMesh(4 + level), "CG", 1)
            self.noise = noise(self.V, level)

        def __call__(self):
            return value(self, self.level)

    return Level


@pytest.mark.parametrize(
    "model, message",
    [
        (lambda level: 3, "`noise` attribute"),
        (level_with(noise=lambda V, level: None), "Give a WhiteNoise"),
        (level_with(noise=lambda V, level: []), "Give a WhiteNoise"),
        (level_with(noise=lambda V, level: 2 * [WhiteNoise(V)]), "distinct"),
        (level_with(noise=lambda V, level: MaternField(V, nu=1.5, length=1)), "its .noise"),
        (level_with(noise=lambda V, level: CoupledWhiteNoise([V, V])), "Give a WhiteNoise"),
        (level_with(noise=lambda V, level: {level: WhiteNoise(V)}), "the same ones"),
        (level_with(value=lambda self, level: self.noise.sample().index), "sampled its own noise"),
        (level_with(value=lambda self, level: None), "NoneType"),
        (level_with(value=lambda self, level: Function(self.V) * dx), "Form"),
        (level_with(value=lambda self, level: self.noise.dat.data_ro), "same shape"),
        (level_with(value=lambda self, level: Function(self.V) if level else 1), "a Function for every"),
        (level_with(value=lambda self, level: 1 if level else Function(self.V)), "a Function for every"),
    ],
)
def test_a_malformed_model(model, message):
    with pytest.raises(TypeError, match=message):
        MLMC(model, seed=0).run([2, 2])


def test_a_time_dependent_model_through_a_sampler():
    """dX = -X dt + dB, with B the total of the noise: the coarse level adds up pairs of fine increments."""
    spaces = [FunctionSpace(UnitIntervalMesh(2 + level), "CG", 1) for level in range(3)]
    noises = [
        CoupledWhiteNoise([V, spaces[max(level - 1, 0)]], seed=[9, level]) for level, V in enumerate(spaces)
    ]

    def solution(increments):
        steps = increments.shape[1]
        return (increments @ (1 + 1 / steps) ** -np.arange(steps, 0, -1)) ** 2

    def sampler(level, indices):
        steps = 2 ** (level + 1)
        draws = [
            [W.dat.data_ro.sum() for W in noises[level].sample(i * steps + k)]
            for i in indices
            for k in range(steps)
        ]
        fine, coarse = np.reshape(np.transpose(draws), (2, len(indices), steps)) / np.sqrt(steps)
        return solution(fine), solution(coarse[:, ::2] + coarse[:, 1::2])

    result = MLMC.from_sampler(sampler).run([4000, 500, 200])
    assert abs(result.mean - np.sum(1.125 ** (-2 * np.arange(1, 9))) / 8) < 3.5 * result.std_error
    assert result.levels[2].variance < 0.05 * result.levels[2].fine_variance
