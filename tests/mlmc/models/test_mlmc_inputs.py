"""Randomness that escapes the estimator, values at points, and what a model leaves in memory."""

import re
import sys

import numpy as np
import pytest
from firedrake import *

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, RepeatedFunctional, WhiteNoise, pad

pytestmark = pytest.mark.filterwarnings("error::firedrake_whitenoise.MLMCWarning")


def space(level, comm=COMM_WORLD):
    return FunctionSpace(UnitSquareMesh(3 + 2 * level, 3 + 2 * level, comm=comm), "CG", 1)


def field(V, **options):
    return MaternField(V, **{"nu": 1, "length": 0.6} | options)


def model(build, call=lambda self: None, comm=COMM_WORLD):
    """A model with the field u. ``build`` gives the rest of the integrand; ``call`` follows u's update."""

    class Level:
        def __init__(self, level):
            self.V = space(level, comm)
            self.u = field(self.V)
            self.noise = [self.u.noise]
            self.integral = RepeatedFunctional((self.u + build(self)) * dx)

        def __call__(self):
            self.u.update()
            call(self)
            return self.integral()

    return Level


def second(self, listed=True, **options):
    self.v = field(self.V, seed=1, **options)
    self.noise += [self.v.noise] * listed
    return self.v


def unlisted(self):
    return second(self, listed=False)


def in_a_dict(self):
    self.fields = {"k": field(self.V, seed=1)}
    self.noise.append(self.fields["k"].noise)
    return self.fields["k"]


def bare_noise(self):
    self.forcing = WhiteNoise(self.V, seed=1)
    return self.forcing.field


def as_a_mean(self):
    self.v = field(self.V, noise=self.u.noise, mean=field(self.V, seed=1, name="trend"))
    return self.v


def update(self):
    self.v.update()


MISTAKES = {
    "not updated": (second, lambda self: None, r"MaternField `v` .*never calls its update\(\)"),
    "not listed": (unlisted, update, "MaternField `v` .*its noise is not in the level's `noise`"),
    "in a dict": (in_a_dict, lambda self: None, r"`fields\['k'\]` .*update\(\)"),
    "only in a form": (
        lambda self: field(self.V, seed=1, name="porosity"),
        lambda self: None,
        "MaternField 'porosity' in `integral` .*not in the level's `noise`",
    ),
    "mean of a field": (as_a_mean, update, "MaternField 'trend' in `.*not in the level's `noise`"),
    "bare noise": (bare_noise, lambda self: None, "WhiteNoise `forcing` .*not in the level's `noise`"),
    "samples a field": (unlisted, lambda self: self.v.sample(), "`v` is sampled by the level itself"),
    "samples a noise": (bare_noise, lambda self: self.forcing.sample(), "`forcing` is sampled by the level"),
    "samples its own index": (
        second,
        lambda self: self.v.sample(self.v.noise.index),
        "`v` is sampled by the level itself",
    ),
    "makes a noise": (lambda self: 0, lambda self: WhiteNoise(self.V), "sampled by the level itself"),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", MISTAKES)
def test_a_field_that_does_not_follow_the_samples_is_named(name):
    build, call, message = MISTAKES[name]
    with pytest.warns(MLMCWarning) as caught:
        result = MLMC(model(build, call), seed=1).run([3, 2])
    (text,) = [text for text in result.warnings if "telescoping" not in text]
    assert text.startswith("On levels 0, 1: ") and caught.pop(MLMCWarning)
    assert re.search(message, text)


@pytest.mark.parallel([1, 2])
def test_the_warning_reaches_every_member_also_after_resuming(tmp_path):
    ensemble, path = Ensemble(COMM_WORLD, 1), COMM_WORLD.bcast(tmp_path / "run.h5")
    levels = list(map(model(second, comm=ensemble.comm), range(2)))  # Built before the estimator looks.
    for _ in range(2):
        with pytest.warns(MLMCWarning, match=r"`v` .*update\(\)"):
            MLMC(levels.__getitem__, seed=1, ensemble=ensemble, checkpoint=path).run([4, 2])


def test_no_event_is_searched_for_in_a_field_that_is_stuck():
    class Stuck(model(second)):
        def __call__(self):
            return self.v.dat.data_ro.max() > 100

    with pytest.warns(MLMCWarning):
        result = MLMC(Stuck, seed=1).estimate(rtol=0.1)
    assert result.samples[0] == 100 and not result.converged and "never calls its update()" in str(result)


def test_a_level_that_is_a_closure():
    def closure(level):
        u, v = field(V := space(level)), field(V)

        def compute():
            return u.update().dat.data_ro.mean() + v.dat.data_ro.mean()

        compute.noise = [u.noise, v.noise]
        return compute

    with pytest.warns(MLMCWarning, match=r"`v` .*update\(\)"):
        MLMC(closure, seed=1).run([3])


def declared(self):
    self.frozen = [unlisted(self)]
    return self.v


def copied(self):
    self.frozen = True  # The model's own business.
    return field(self.V, seed=1).copy(deepcopy=True)


def changing_length(self):
    self.length = Constant(0.6)
    return second(self, nu=0.5, length=self.length)


def padded(self):
    self.v = field(self.V, noise=WhiteNoise(pad(self.V, 0.3)))
    self.noise.append(self.v.noise)
    return self.v


HONEST = {
    "listed and updated": (second, update),
    "padded": (padded, update),
    "frozen": (declared, lambda self: None),
    "a copy": (copied, lambda self: None),
    "made in the call": (lambda self: 0, lambda self: field(self.V, noise=self.u.noise)),
    "updated when needed": (second, lambda self: self.u.noise.index == 2 and update(self)),
    "a length that changes": (
        changing_length,
        lambda self: (self.length.assign(0.6 + 0.01 * self.u.noise.index), update(self)),
    ),
}


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_model_gets_no_warning(name):
    assert not MLMC(model(*HONEST[name]), seed=1).run([3, 3]).warnings


def test_levels_that_know_of_each_other_get_no_warning():
    class Study:
        def __init__(self):
            self.fields = [field(space(level)) for level in range(4)]
            self.levels = [Level(self, level) for level in range(4)]

    class Level:
        def __init__(self, study, level):
            self.study, self.u, self.noise = study, study.fields[level], study.fields[level].noise

        def __call__(self):
            return self.u.update().dat.data_ro.mean()

    for counts in [3], [3, 2]:
        assert not MLMC(Study().levels.__getitem__, seed=1).run(counts).warnings


WELLS = np.array([[0.9, 0.2], [0.1, 0.8], [0.5, 0.5], [0.95, 0.9], [0.0, 0.0], [0.5, 0.5], [0.2, 0.1]])


def wells(how, comm=COMM_WORLD, points=lambda level: WELLS, **options):
    class Wells:
        def __init__(self, level):
            V = space(level, comm)
            V = VectorFunctionSpace(V.mesh(), "CG", 1) if how.startswith("vectors") else V
            self.u = field(V, mean=10 * SpatialCoordinate(V.mesh())[0])
            self.noise, self.probe = self.u.noise, PointEvaluator(V.mesh(), WELLS)
            given = np.array_split(WELLS, comm.size)[comm.rank] if how == "spread" else points(level)
            self.cloud = VertexOnlyMesh(V.mesh(), given, redundant=how != "spread", **options)

        def __call__(self):
            if how.endswith("array"):
                return self.probe.evaluate(self.u.update())
            make = VectorFunctionSpace if how == "vectors" else FunctionSpace
            self.values = values = assemble(interpolate(self.u.update(), make(self.cloud, "DG", 0)))
            if how == "input ordering":
                return assemble(interpolate(values, FunctionSpace(self.cloud.input_ordering, "DG", 0)))
            return values

    return Wells


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("how", ["plain", "vectors", "spread", "input ordering"])
def test_values_at_points_come_back_in_the_users_order(how):
    mlmc, by_array = (MLMC(wells(each), seed=2) for each in (how, f"{how} as an array"))
    found, expected = mlmc.run([4, 3]), by_array.run([4, 3])
    assert found.mean == pytest.approx(expected.mean) and found.variance == pytest.approx(expected.variance)
    assert np.array(mlmc.replay(1, 2)) == pytest.approx(np.array(by_array.replay(1, 2)))


@pytest.mark.parallel(2)
def test_values_at_points_resume_on_an_ensemble(tmp_path):
    ensemble, path = Ensemble(COMM_WORLD, 1), COMM_WORLD.bcast(tmp_path / "run.h5")
    MLMC(wells("plain"), seed=2, checkpoint=path).run([3, 2])
    resumed = MLMC(wells("plain", ensemble.comm), ensemble=ensemble, checkpoint=path).run([6, 4])
    assert resumed.mean == pytest.approx(MLMC(wells("array"), seed=2).run([6, 4]).mean)


@pytest.mark.parallel([1, 2])
def test_points_that_differ_or_are_missing_are_refused():
    with pytest.raises(ValueError, match="Level 1 returned values at other points"):
        MLMC(wells("plain", points=lambda level: WELLS[:: (-1) ** level])).run([2, 2])
    outside = wells("plain", points=lambda level: [[0.5, 0.5], [3, 3]], missing_points_behaviour="ignore")
    with pytest.raises(ValueError, match=r"Point 1 .*\[3.0, 3.0\], is outside the mesh of level 0"):
        MLMC(outside).run([2])


def living_vectors(V, run):
    """How many of the Vecs that ``run(make)`` made through ``make`` PETSc still holds, at the most."""
    token, most = object(), [0]
    base = sys.getrefcount(token)

    def make():
        most[0] = max(most[0], sys.getrefcount(token) - base)
        vector = PETSc.Vec().createMPI((1, None), comm=V.comm)
        vector.setAttr("token", token)  # PETSc lets go of it when it frees the Vec.

    run(make)
    return most[0]


@pytest.mark.parallel(2)
def test_temporaries_of_a_model_or_a_sampler_are_freed():
    V = space(0)

    def with_model(make):
        MLMC(model(lambda self: 0, lambda self: make()), seed=1).run([1000])

    def with_sampler(make):
        mlmc = MLMC.from_sampler(lambda level, indices: (make() or np.sin(indices), None))
        for count in range(1, 200):
            mlmc.run([count])

    def with_field(make):
        c = Constant(1)
        u = field(V, std=c + SpatialCoordinate(V.mesh())[0])
        for step in range(100):
            make(), c.assign(2 + step), u.update()

    assert living_vectors(V, lambda make: [make() for _ in range(100)]) == 99
    PETSc.garbage_cleanup(V.comm)
    assert all(living_vectors(V, run) <= 64 for run in (with_model, with_sampler, with_field))
