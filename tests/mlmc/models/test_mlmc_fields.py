"""A Sobol' sample depends on a model's fields, and not on how the model keeps them."""

import gc
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *

from firedrake_whitenoise import MLMC, MaternField, RandomConstant, WhiteNoise, collective

DATA = Path(__file__).parents[2] / "data"
OPTIONS = {"seed": 1, "sampling": "sobol"}


def space(level):
    return FunctionSpace(UnitIntervalMesh(16 * 2**level), "CG", 1)


def field(V, noise=None, length=0.4):
    return MaternField(V, nu=1.5, length=length, noise=noise)


def level_of(noise, get):
    def call():
        return assemble(exp(get().update()) * dx(degree=2))

    call.noise = noise
    return call


class Slotted:
    __slots__ = ("u",)

    def __init__(self, u):
        self.u = u


#: Each takes a field, and gives a function that returns it.
KEEPERS = {
    "a closure": lambda u: lambda: u,
    "a list": lambda u: (lambda kept: lambda: kept[0])([u]),
    "a dict": lambda u: (lambda kept: lambda: kept["u"])({"u": u}),
    "nested": lambda u: (lambda kept: lambda: kept.a[0].u)(SimpleNamespace(a=[Slotted(u)])),
    "a generator": lambda u: (u for _ in iter(int, 1)).__next__,
}


def keeping(keep, besides=lambda u: None):
    def model(level):
        besides(u := field(space(level)))
        return level_of(u.noise, keep(u))

    return model


def made_in_each_call(level):
    """It has no field when it is built, so all its cells count alike."""
    noise = WhiteNoise(V := space(level))
    return level_of(noise, lambda: field(V, noise))


def sample(model, level=1):
    return MLMC(model, **OPTIONS).replay(level, 0)


@pytest.mark.parallel([1, 2])
def test_a_sample_does_not_depend_on_how_the_field_is_kept():
    first, *others = (sample(keeping(keep)) for keep in KEEPERS.values())
    assert others == [first] * len(others) and abs(first[0] - sample(made_in_each_call)[0]) > 1e-3


@pytest.mark.parallel([1, 2])
def test_nor_on_a_field_that_was_dropped_or_that_one_rank_keeps():
    kept = []

    def temporary(u):
        other = field(u.function_space(), u.noise, length=3)
        other.cycle = other
        assemble(other * dx), other.variance(), u.assign(other), u.interpolate(2 * other)
        kept.extend([other] * (COMM_WORLD.rank == 1))

    gc.disable()
    try:
        assert sample(keeping(KEEPERS["a list"], temporary)) == sample(keeping(KEEPERS["a closure"]))
    finally:
        gc.enable()


def test_nor_on_the_other_levels_and_estimators_that_share_its_noise():
    def model(noise, length):
        V = noise.function_space().dual()
        return lambda level: level_of(noise, KEEPERS["a list"](field(V, noise, length * (1 + level))))

    shared = WhiteNoise(space(0))
    other, mlmc = (MLMC(model(shared, length), **OPTIONS) for length in (3, 0.4))
    other.replay(0, 0), mlmc.replay(2, 0)
    assert mlmc.replay(0, 0) == sample(model(WhiteNoise(space(0)), 0.4), level=0)


def two_fields(in_a_list):
    """Release 2ef36d3 found v, and missed u if that was in a list. Otherwise u is made in each call."""

    def model(level):
        noise, v = WhiteNoise(V := space(level)), field(V)
        get = KEEPERS["a list"](field(V, noise)) if in_a_list else lambda: field(V, noise)

        def call():
            return assemble((get().update() + v.update()) * ds(1)) > 0.3

        call.noise = [noise, v.noise]
        return call

    return model


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::firedrake_whitenoise.MLMCWarning")
@pytest.mark.parametrize(
    "name, model, same",
    [
        ("missed_field", keeping(KEEPERS["a list"]), made_in_each_call),
        ("missed_field_event", two_fields(True), two_fields(False)),
    ],
)
def test_a_released_checkpoint_that_missed_a_field_goes_on_with_its_own_samples(name, model, same, tmp_path):
    path = COMM_WORLD.bcast(tmp_path / "run.h5")
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / f"checkpoint_2ef36d3_{name}.h5", path)  # It has [32, 16] samples.
    COMM_WORLD.barrier()
    assert MLMC(model, checkpoint=path, **OPTIONS).run([1, 1]).samples == [32, 16]
    mlmc = MLMC(model, checkpoint=path, **OPTIONS)
    found, expected = (each.run([48, 16]).to_arrays()["fine"] for each in (mlmc, MLMC(same, **OPTIONS)))
    assert found == pytest.approx(expected, rel=1e-9)
    mlmc.reset()
    new, fresh = (each.run([32]).to_arrays()["fine"] for each in (mlmc, MLMC(model, **OPTIONS)))
    assert np.array_equal(new, fresh) and not np.allclose(new, found[:32])


def test_a_released_checkpoint_is_still_refused_by_another_model(tmp_path):
    path = shutil.copy(DATA / "checkpoint_2ef36d3_missed_field.h5", tmp_path)

    def model(level):
        return level_of((u := field(space(level), length=0.41)).noise, lambda: u)

    with pytest.raises(ValueError, match="sample 0 of level 0 now has another value"):
        MLMC(model, checkpoint=path, **OPTIONS).run([1])


def test_the_estimator_leaves_the_warning_filters_alone_and_makes_no_warning_repeat():
    class Noisy:
        def __init__(self, level):
            self.noise = RandomConstant()

        def __call__(self):
            warnings.warn("the model's own", stacklevel=1)
            return float(self.noise)

    with warnings.catch_warnings(record=True, action="default") as caught:
        filters = list(warnings.filters)
        MLMC(Noisy, seed=1, max_level=0).run([200])
        assert warnings.filters == filters and 1 <= len(caught) <= 2


SCALE = 1.0


@pytest.mark.parametrize("has_source", [True, False])
def test_a_global_that_a_sampler_reads_is_watched(has_source):
    def sampler(level, indices):
        return SCALE * np.sin(indices), None

    names = globals() if has_source else {"np": np, "SCALE": 1.0, "__name__": "script"}
    mlmc = MLMC.from_sampler(sampler if has_source else eval("lambda _, i: (SCALE * np.sin(i), None)", names))
    mlmc.run([20])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="`SCALE` changed"):
        patch.setitem(names, "SCALE", 2.0)
        mlmc.run([30])


def test_a_warning_points_to_the_users_line_on_python_3_11_too(monkeypatch):
    monkeypatch.setattr(collective, "sys", SimpleNamespace(version_info=(3, 11)))
    with pytest.warns(UserWarning, match="Cells of diameter") as caught:
        field(space(0), length=0.01)
    assert [each.filename for each in caught] == [__file__]
