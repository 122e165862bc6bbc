"""A model that changes between two calls of one estimator, and reset()."""

import math
import pickle
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from firedrake import *
from mlmc_problems import Recorded, direct_mean, doubling, normals, toy
from scipy import stats

from firedrake_whitenoise import (
    MLMC,
    MaternField,
    MLMCWarning,
    RandomConstant,
    RepeatedFunctional,
    SampleError,
)
from firedrake_whitenoise.sampling.checkpoint import comparison, file

pytestmark = pytest.mark.filterwarnings(
    "error:.*(Since the|same noise):firedrake_whitenoise.MLMCWarning", "ignore:The (kurtosis|telescoping)"
)

CHANGED = r"model has changed.*reset\(\)"
SAMPLINGS = ["random", "antithetic", "sobol"]


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


def rods(comm=COMM_WORLD, as_function=False):
    """A model, and the design that it reads: ∫ load × shape × number × exp(u)."""
    meshes = [UnitIntervalMesh(6 * 2**level, comm=comm) for level in range(3)]
    spaces = [FunctionSpace(mesh, "CG", 1) for mesh in meshes]
    design = SimpleNamespace(load=Constant(1), length=Constant(0.9), number=1.0, meshes=meshes)
    design.shapes, built = [Function(V).assign(1) for V in spaces], []

    class Rod:
        calls = 0

        def __init__(self, level):
            built.append(level)
            self.u = MaternField(spaces[level], nu=1.5, length=design.length, std=0.3)
            self.noise, self.work = self.u.noise, Function(spaces[level])
            self.integral = RepeatedFunctional(design.load * design.shapes[level] * self.work * dx)

        def __call__(self):
            Rod.calls += 1
            self.work.dat.data[:] = design.number * np.exp(self.u.update().dat.data_ro)
            return {"total": self.integral(), "field": self.work} if as_function else self.integral()

    return Rod, design, built


def one_node(design):
    design.shapes[2].dat.data[:1] += 1e-4


EDITS = {
    "a Constant": (lambda design: design.load.assign(1.2), "design.load"),
    "a tiny change": (lambda design: design.load.assign(1 + 1e-6), "design.load"),
    "a length": (lambda design: design.length.assign(1.3), "design.length"),
    "one node of one level": (one_node, r"design.shapes\[2\]"),
    "a number": (lambda design: setattr(design, "number", 1.00001), "design.number"),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("edit, sampling", list(zip(EDITS, 2 * SAMPLINGS)))
def test_a_change_is_refused_and_a_reset_gives_what_a_new_estimator_does(edit, sampling):
    (model, design, built), counts = rods(), [32, 16, 4]
    options = {"seed": 1, "sampling": sampling, "max_level": 2, "cost": doubling}
    mlmc = MLMC(model, **options)
    first = mlmc.run(counts)
    before = pickle.dumps(first.to_arrays()), first.to_json()
    EDITS[edit][0](design)
    for call in (lambda: mlmc.run([40]), lambda: mlmc.estimate(0.1), mlmc.recompute_samples):
        with pytest.raises(ValueError, match=CHANGED):
            call()
    assert mlmc.reset() is None
    second = mlmc.run(counts)
    assert built == [0, 1, 2] and second.mean != first.mean
    fresh = MLMC(model, **options).run(counts)
    assert np.allclose(second.to_arrays()["fine"], fresh.to_arrays()["fine"], 1e-10, 0)
    assert (pickle.dumps(first.to_arrays()), first.to_json()) == before


def test_the_error_names_the_value_and_undoing_it_keeps_the_samples():
    model, design, _ = rods()
    mlmc = MLMC(model, seed=1)
    mlmc.run([10, 4])
    design.number = 2.0
    with pytest.raises(ValueError, match=r"sample 0 of level 0 .* `design.number` changed"):
        mlmc.run([20, 4])
    design.number = 1.0
    assert mlmc.run([20, 4]).mean == pytest.approx(MLMC(model, seed=1).run([20, 4]).mean, rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("ranks_each", [1, None])
def test_functions_on_an_ensemble_with_a_checkpoint(ranks_each, path):
    ensemble = Ensemble(COMM_WORLD, ranks_each or COMM_WORLD.size)
    model, design, built = rods(ensemble.comm, as_function=True)
    mlmc = MLMC(model, ensemble=ensemble, checkpoint=path)
    first = mlmc.run([20, 6])
    size, image = norm(first["field"].mean), path.read_bytes()
    assert mlmc.run([20, 6])["total"].mean == first["total"].mean
    design.number = 1 + 1e-6
    with pytest.raises(ValueError, match="another value of 'field'"):
        mlmc.run([30, 6])
    design.number = 3.0
    assert mlmc.reset().read_bytes() == image and not path.exists()
    COMM_WORLD.barrier()
    second = mlmc.run([20, 6])
    assert norm(second["field"].mean) == pytest.approx(3 * size) and norm(first["field"].mean) == size
    assert second["total"].mean == pytest.approx(3 * first["total"].mean) and built == [0, 1]


@pytest.mark.parallel(2)
def test_functions_are_compared_where_a_rank_has_no_cells():
    V, design = FunctionSpace(UnitIntervalMesh(1), "DG", 0), SimpleNamespace(title="first")

    class Cell:
        def __init__(self, level):
            self.u, self.noise, self.design = Function(V), RandomConstant(), design

        def __call__(self):
            return self.u.assign(float(self.noise))

    mlmc = MLMC(Cell, seed=1, max_level=0)
    first = mlmc.run([20])
    design.title = "second"  # It changes no sample, but all are compared.
    assert errornorm(first.mean, mlmc.run([20]).mean) == 0


@pytest.mark.parallel(2)
def test_a_change_on_one_member_is_refused_on_all():
    ensemble = Ensemble(COMM_WORLD, 1)
    model, design, _ = rods(ensemble.comm)
    mlmc = MLMC(model, ensemble=ensemble, seed=1)
    mlmc.run([20, 6])
    design.number += COMM_WORLD.rank
    with pytest.raises(ValueError, match=CHANGED):
        mlmc.run([30, 6])


@pytest.mark.parallel([1, 2])
def test_a_moved_mesh_of_a_noise_gets_new_levels():
    model, design, _ = rods()
    mlmc = MLMC(model, seed=1)
    mlmc.run([10, 4])
    for mesh in design.meshes:
        mesh.coordinates.dat.data[:] *= 1.5
    with pytest.raises(ValueError, match=r"model has changed.*coordinates.*reset\(\)"):
        mlmc.run([10, 4])
    mlmc.reset()
    assert mlmc.run([10, 4]).mean == pytest.approx(MLMC(model, seed=1).run([10, 4]).mean, rel=1e-10)


def test_a_moved_mesh_without_noise_is_kept_and_weighs_a_function_anew():
    levels = []

    class Bar:
        def __init__(self, level):
            self.u, self.noise = Function(FunctionSpace(UnitIntervalMesh(4), "CG", 1)), RandomConstant()
            self.integral = RepeatedFunctional(self.u * dx)
            levels.append(self)

        def __call__(self):
            self.u.dat.data[:] = float(self.noise)
            return {"u": self.u, "total": self.integral()}

    mlmc = MLMC(Bar, seed=1, max_level=0)
    first = mlmc.run([20])
    levels[0].u.function_space().mesh().coordinates.dat.data[:] *= 4
    with pytest.raises(ValueError, match="'total'.*coordinates"):
        mlmc.run([30])
    mlmc.reset()
    second = mlmc.run([20])
    assert second["total"].mean == pytest.approx(4 * first["total"].mean) and len(levels) == 1
    assert second["u"].std_error == pytest.approx(2 * first["u"].std_error)


class Number:
    """A level that returns ``function(x)`` for a standard normal x."""

    def __init__(self, function):
        self.noise, self.function = RandomConstant(), function

    def __call__(self):
        return self.function(float(self.noise))


@pytest.mark.parametrize("call_first", [True, False])
@pytest.mark.parametrize("held", [True, False])
def test_a_value_that_is_read_when_a_level_is_built(held, call_first):
    design = {"load": 1.0}

    def model(level):
        built = Number(lambda x, load=design["load"] + 0: load * x)
        built.design = design if held else None
        return built

    mlmc = MLMC(model, seed=1, max_level=0)
    first = mlmc.run([20])
    design["load"] = 2.0
    if call_first:
        with pytest.raises(ValueError, match=r"levels that are built now differ.*design\['load'\]"):
            mlmc.run([20])
    mlmc.reset()
    assert mlmc.run([20]).mean == pytest.approx(2 * first.mean)


def test_levels_that_the_user_has_edited_are_never_replaced():
    levels, load = {}, 1.0

    def model(level):
        levels[level] = Number(lambda x, load=load: load * x)
        return levels[level]

    mlmc = MLMC(model, seed=1, max_level=0)
    first = mlmc.run([20])
    levels[0].function, load = (lambda x: 3 * x), 2.0
    mlmc.reset()
    with pytest.warns(MLMCWarning, match="`load` changed.*new MLMC"):
        assert mlmc.run([20]).mean == pytest.approx(3 * first.mean)


@pytest.mark.parametrize("sampling", SAMPLINGS[1:])
def test_a_reset_chooses_pairs_afresh_and_no_trial_outlives_its_design(sampling):
    design = {"power": 2}

    def model(level):
        return Number(lambda x: x ** design["power"])

    mlmc = MLMC(model, seed=1, sampling=sampling)
    mlmc.run([1])  # The choice of pairs has computed 32 samples.
    design["power"] = 3
    with pytest.raises(ValueError, match=CHANGED):
        mlmc.run([16])
    mlmc.reset()
    assert mlmc.replay(0, 1)[0] == -mlmc.replay(0, 0)[0]
    assert mlmc.run([16]).mean == pytest.approx(0, abs=1e-14)


def test_a_reset_follows_the_distribution_of_a_random_constant():
    law = stats.norm(loc=0.0)

    def model(level):
        built = Number(lambda x: x)
        built.noise = RandomConstant(law)
        return built

    mlmc = MLMC(model, seed=1, max_level=0)
    first = mlmc.run([1])
    law.kwds["loc"] = 5.0
    mlmc.reset()
    assert mlmc.run([1]).mean == pytest.approx(first.mean + 5)


SAMPLERS = {
    "all": lambda x, level, p: (1 + p) * x,
    "slightly": lambda x, level, p: (1 + 1e-6 * p) * x,
    "one level": lambda x, level, p: x + 1e-3 * p * (level == 2),
    "one name": lambda x, level, p: {"a": x, "b": x * (1 + 1e-3 * p)},
    "a tiny entry": lambda x, level, p: np.c_[1e9 * x, x + p],
    "rare, and not extreme": lambda x, level, p: x + p * (abs(x - 1) < 0.002),
    "an event": lambda x, level, p: x > 2 - 0.04 * p,
    "the shape": lambda x, level, p: np.c_[x, x] if p else x,
}


def sampler_of(function, value):
    def sampler(level, indices):
        x = normals(3, level, indices)[:, 0]
        return function(x, level, value()), function(x, level - 1, value())

    return sampler


@pytest.mark.parametrize("keep_bytes", [0, 1e7])
@pytest.mark.parametrize("name", SAMPLERS)
def test_the_closure_of_a_sampler(name, keep_bytes):
    p, counts = 0.0, [4000, 100, 10]
    sampler = sampler_of(SAMPLERS[name], lambda: p)
    mlmc = MLMC.from_sampler(sampler, keep_bytes=keep_bytes, cost=doubling)
    mlmc.run(counts)
    p = 1.0
    if keep_bytes or name != "a tiny entry":
        with pytest.raises(ValueError, match=CHANGED):
            mlmc.run(counts)
    mlmc.reset()
    fresh = MLMC.from_sampler(sampler, keep_bytes=keep_bytes, cost=doubling)
    assert mlmc.run(counts).to_json() == fresh.run(counts).to_json()


@pytest.mark.parametrize("name", ["all", "one name", "an event"])
def test_a_change_that_only_the_samples_show(name, tmp_path):
    class Level:
        def __init__(self, level):
            self.level, self.noise = level, RandomConstant()

        def __call__(self):
            return SAMPLERS[name](float(self.noise), self.level, float(setting.read_text()))

    (setting := tmp_path / "p").write_text("0")
    mlmc = MLMC(Level, seed=3)
    mlmc.run([4000])
    setting.write_text("5")
    with pytest.raises(ValueError, match=CHANGED):
        mlmc.run([4000])


def test_a_change_that_cannot_be_ruled_out_in_time_is_warned_of(monkeypatch):
    p = 0.0
    mlmc = MLMC.from_sampler(sampler_of(SAMPLERS["rare, and not extreme"], lambda: p))
    mlmc.run([4000])
    monkeypatch.setattr(comparison, "LONGEST_CHECK", 0)
    p = 1.0
    for _ in range(2):
        with pytest.warns(MLMCWarning, match=r"`p` changed.*could not be compared.*reset\(\)"):
            assert mlmc.run([4000]).warnings
    mlmc.reset()
    assert not mlmc.run([4000]).warnings


def test_counters_work_arrays_and_values_that_do_not_matter_raise_no_alarm():
    model, design, built = rods()
    mlmc = MLMC(model, seed=1)
    mlmc.run([100, 30, 4])
    mlmc.replay(1, 2)
    model.calls = 0
    mlmc.run([100, 30, 4])
    assert model.calls <= 8 + 2 + 2 * 3 + 2 and built == [0, 1, 2]
    design.shapes[2].assign(2)
    other = MLMC(model, seed=1)
    other.run([20, 6])
    design.shapes[2].assign(1)  # No sample of this estimator is on level 2.
    assert other.run([30, 6, 2]).mean == pytest.approx(MLMC(model, seed=1).run([30, 6, 2]).mean, rel=1e-12)


@pytest.mark.parametrize("by_batch", [False, True])
@pytest.mark.parametrize("law", [lambda x: x, lambda x: np.exp(3 * x), lambda x: x > 2, lambda x: x > 0])
def test_a_sampler_with_a_generator_of_its_own_goes_on(law, by_batch):
    for seed in range(10):

        def sampler(level, indices, generator=np.random.default_rng(seed), seed=seed):  # noqa: B008
            generator = np.random.default_rng([seed, indices[0], len(indices)]) if by_batch else generator
            return law(generator.normal(size=len(indices))), None

        mlmc = MLMC.from_sampler(sampler, max_level=0)
        for count in 2, 30, 1000, 1100:
            result = mlmc.run([count])
            assert result.samples == [count] and "reset()" not in str(result)


def test_a_model_can_be_mended_for_a_sample_that_failed():
    limit = 2.0
    mlmc = MLMC(lambda level: Number(lambda x: x if x < limit else math.nan), seed=1, max_level=0)
    with pytest.raises(SampleError):
        mlmc.run([500])
    limit = math.inf
    assert mlmc.run([500]).samples == [500]


def test_every_design_keeps_its_own_checkpoint(path, monkeypatch):
    monkeypatch.setattr(file, "MOST_INLINE", 0)
    (taken := path.with_name("run.2.h5")).write_text("the user's")
    offset, paths = 0, []

    def estimator(where):
        return MLMC.from_sampler(lambda *args: toy(0, offset=offset)(*args), checkpoint=where)

    mlmc = estimator(path)
    assert mlmc.reset() is None
    for offset in range(3):  # noqa: B007
        mlmc.run([50 - offset, 10])
        paths.append(mlmc.reset())
        assert mlmc.reset() is None and not path.exists()
    assert [each.name for each in paths] == ["run.1.h5", "run.3.h5", "run.4.h5"]
    assert taken.read_text() == "the user's"
    for offset, each in enumerate(paths):
        result = estimator(each).run([1, 1])
        assert result.mean == pytest.approx(direct_mean(toy(0, offset=offset), [50 - offset, 10]))
        assert len(result.to_arrays()["fine"]) == 60 - offset


def test_a_reset_sets_aside_the_checkpoint_of_an_earlier_job_but_no_other_file(path):
    MLMC.from_sampler(toy(0), checkpoint=path).run([50])
    sampler = Recorded(toy(1))
    mlmc = MLMC.from_sampler(sampler, checkpoint=path)
    with pytest.raises(ValueError, match="another seed"):
        mlmc.run([20])
    assert mlmc.reset().name == "run.1.h5"
    assert mlmc.run([20]).mean == pytest.approx(direct_mean(toy(1), [20]))
    with h5py.File(path, "w") as other:
        other["mine"] = [1]
    with pytest.raises(ValueError, match="not an MLMC checkpoint"):
        mlmc.reset()
    assert path.exists()
