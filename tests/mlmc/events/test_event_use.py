"""The likeliest way, checkpoints, ranks, common events and bad input of ``probability``."""

import json
import math
import pickle
import warnings
from functools import partial

import h5py
import numpy as np
import pytest
from event_problems import *
from firedrake import *
from scipy.stats import norm

from firedrake_whitenoise import MLMC, MLMCWarning, RandomConstant
from firedrake_whitenoise.sampling.events import search

ASKED = {"above": 4.5, "name": "q", "rtol": 0.3}
OPTIONS = {"max_level": 0, "seed": 1, "cost": [1]}


@pytest.fixture(autouse=True)
def no_false_alarm():
    warnings.simplefilter("error", MLMCWarning)


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(search, "PARTICLES", 50)
    monkeypatch.setattr(search, "DRAWS", 30)


def total(z):
    return {"q": z.sum() / 2, "other": z[0]}


@pytest.mark.parametrize("limit", [5, 1], ids=["rare", "common"])
@pytest.mark.parallel([1, 2])
def test_the_likeliest_field_is_the_covariance_with_the_likeliest_well(limit, short_search):
    serial = Probed(1, comm=COMM_SELF)
    A = slopes(serial, "values")
    well = np.argmax((A @ A.T).diagonal())
    mlmc = MLMC(Probed, **OPTIONS | {"max_level": 1, "cost": None})
    with warnings.catch_warnings(action="ignore"):
        level = mlmc.probability(above=limit, name="q", rtol=0.5).most_probable()
    assert level.read() == pytest.approx(limit * A @ A[well] / (A[well] @ A[well]), abs=2e-3)
    assert level.read().max() > limit


@pytest.mark.parallel([1, 2])
def test_an_event_that_is_common_on_level_0_alone_is_steered():
    class Overestimated(of_normals(lambda z: z[0], 1)):
        def __init__(self, level):
            super().__init__(level)
            self.factor = 1 + 3 * 8.0**-level

        def __call__(self):
            return self.factor * super().__call__()

    p = MLMC(Overestimated, seed=1, cost=lambda level: 2**level).probability(above=norm.isf(1e-6))
    assert p.converged and p.value == pytest.approx(1e-6, abs=3 * p.rmse) and sum(p.evaluations) < 50_000


def test_the_likeliest_point_of_a_curved_edge():
    model = of_normals(lambda z: z[0] + 0.2 * (z[1] + 0.1) ** 2, 2)
    y = np.linspace(0, 8, 80_001)
    best = np.argmin(np.hypot(6 - 0.2 * (y + 0.1) ** 2, y))
    found = MLMC(model, **OPTIONS).probability(above=6).most_probable().noise.values()
    assert found == pytest.approx([6 - 0.2 * (y[best] + 0.1) ** 2, y[best]], abs=0.02)


@pytest.mark.parametrize("exact", [0.9, 0.3, 0.05])
def test_a_common_event_costs_little_more_than_as_a_target(exact):
    model, other = of_normals(total, 4), of_normals(total, 4)
    p = MLMC(model, **OPTIONS).probability(below=norm.ppf(exact), name="q")
    MLMC(other, **OPTIONS).estimate(rtol=0.1, target=lambda result: result["q"].cdf(norm.ppf(exact)))
    assert p.converged and abs(p.value - exact) < 4 * p.rmse <= 0.4 * p.value
    assert p.evaluations == [model.calls] and model.calls < 1.15 * other.calls


def test_a_value_at_the_limit_is_not_in_the_event():
    mlmc = MLMC(of_normals(lambda z: float(np.clip(z[0], 0, 1)), 1), **OPTIONS)
    assert mlmc.probability(above=0).value == pytest.approx(0.5, abs=0.1)
    assert mlmc.probability(below=1).value == pytest.approx(norm.cdf(1), abs=0.1)
    with pytest.warns(MLMCWarning, match="never saw"):
        assert mlmc.probability(below=0).value == 0


def test_a_second_call_goes_on_and_leaves_the_mean_alone():
    model = of_normals(lambda z: {"q": z[0] + z[1] ** 2 / 50}, 4)
    mlmc = MLMC(model, **OPTIONS)
    before = mlmc.run([50])["q"].mean
    model.calls, first = 0, mlmc.probability(**ASKED)
    second = mlmc.probability(**ASKED | {"rtol": 0.01})
    assert second.samples[0] > first.samples[0] and second.rmse < 0.01 * second.value
    assert second.evaluations[0] - first.evaluations[0] < 6 * (second.samples[0] - first.samples[0]) + 2000
    assert mlmc.run([50])["q"].mean == before
    assert mlmc.probability(above=4.5, name="q", rmse=1e-7).rmse <= 1e-7


def test_a_changed_model_is_refused_until_a_reset():
    load, built = Constant(1.0), []
    gain = [1.0]

    class Level:
        def __init__(self, level):
            self.noise, self.gain = RandomConstant(), gain[0]
            built.append(level)

        def __call__(self):
            return float(load) * self.gain * float(self.noise)

    mlmc = MLMC(Level, **OPTIONS)
    mlmc.probability(above=5)
    load.assign(1.25)
    for call in (
        partial(mlmc.probability, above=5),
        partial(mlmc.probability, above=6),
        partial(mlmc.run, [9]),
    ):
        with pytest.raises(ValueError, match="model has changed"):
            call()
    mlmc.reset()
    assert mlmc.probability(above=5).value == pytest.approx(norm.sf(4), rel=0.05) and built == [0]
    gain[0] = 0.8
    mlmc.reset()
    assert mlmc.probability(above=5).value == pytest.approx(norm.sf(5), rel=0.05) and built == [0, 0]


def test_one_file_keeps_a_mean_and_several_events(path):
    model = of_normals(total, 4)
    first = MLMC(model, checkpoint=path, **OPTIONS)
    p = first.probability(**ASKED)
    mean, other = first.run([40_000])["q"].mean, first.probability(below=-5, name="other")
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 3 and len(file["events"]) == 2 and len(file["parts"])

    model.calls, resumed = 0, MLMC(model, checkpoint=path, **OPTIONS | {"seed": None})
    assert resumed.probability(below=-5, name="other").value == other.value
    assert resumed.probability(**ASKED).value == p.value
    assert model.calls < (p.evaluations[0] + other.evaluations[0]) / 3
    resumed.probability(above=6, name="q")
    result = resumed.run([10])["q"]
    assert result.mean == mean and not result.quantile(0.5).warnings

    before = path.read_bytes()
    with pytest.raises(ValueError, match="was made with seed 1"):
        MLMC(model, checkpoint=path, **OPTIONS | {"seed": 2}).probability(above=7, name="q")
    with pytest.raises(ValueError, match="without given="):
        MLMC(model, checkpoint=path, given={"other": norm(0, 1)}, **OPTIONS).probability(**ASKED)
    with pytest.raises(ValueError, match="other levels"):
        MLMC(of_normals(lambda z: total(1.1 * z), 4), checkpoint=path, **OPTIONS).probability(**ASKED)
    with pytest.raises(RuntimeError, match="Another job"):
        first._session.storage.file.write(None, [])
    assert path.read_bytes() == before


@pytest.mark.parametrize("given", [None, {"first": norm(1, 0.3)}], ids=["prior", "posterior"])
@pytest.mark.parallel([1, 2])
def test_an_interrupted_run_resumes_on_other_ranks_without_a_search(path, given, short_search):
    options = {"seed": 1, "sampling": "sobol", "max_level": 1, "cost": [1, 4], "given": given}
    serial, asked = partial(Probed, quantity=np.mean, comm=COMM_SELF), {"above": 3, "name": "q", "rtol": 0.5}
    warnings.filterwarnings("ignore", "The levels ran out")
    whole = MLMC(serial, **options).probability(**asked)

    class Interrupted(Probed):
        def __call__(self):
            if self.calls == whole.evaluations[0] - 1000:
                raise KeyboardInterrupt
            return super().__call__()

    if COMM_WORLD.rank == 0:
        with pytest.raises(KeyboardInterrupt):
            MLMC(partial(Interrupted, **serial.keywords), checkpoint=path, **options).probability(**asked)
    COMM_WORLD.barrier()
    resumed = MLMC(partial(Probed, quantity=np.mean), checkpoint=path, **options).probability(**asked)
    assert resumed.value == pytest.approx(whole.value, rel=1e-4) and resumed.samples == whole.samples
    assert resumed.evaluations[0] < whole.evaluations[0] / 2


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("layout", ["ensemble", "mesh"])
def test_any_layout_of_ranks_gives_the_result_of_one(layout, short_search):
    ensemble = Ensemble(COMM_WORLD, 1) if layout == "ensemble" else None
    model = partial(Probed, quantity=lambda x: abs(x[0]))
    mlmc = MLMC(partial(model, comm=ensemble.comm if ensemble else COMM_WORLD), ensemble=ensemble, **OPTIONS)
    p, serial = (
        mlmc.probability(**ASKED),
        MLMC(partial(model, comm=COMM_SELF), **OPTIONS).probability(**ASKED),
    )
    assert p.value == pytest.approx(serial.value, rel=1e-4) and p.samples == serial.samples
    assert len(set(COMM_WORLD.allgather((p.value, p.evaluations[0], p.most_probable().read()[0])))) == 1


def test_the_result_prints_and_pickles(capsys):
    p = MLMC(of_normals(total, 4), progress=True, **OPTIONS).probability(**ASKED)
    assert "search on level 0" in capsys.readouterr().err
    assert str(p).startswith(f"P(q > 4.5) = {p.value:.4g}") and "1 design point" in p._repr_html_()
    assert json.loads(p.to_json())["levels"][0]["samples"] == p.samples[0]
    copy = pickle.loads(pickle.dumps(p))
    assert (float(copy), copy.evaluations) == (p.value, p.evaluations)
    with pytest.raises(ValueError, match="pickled without its model"):
        copy.most_probable()


def test_the_time_or_the_levels_may_run_out():
    class Slow:
        def __init__(self, level):
            self.noise, self.error = RandomConstant(), 1 / (1 + level)

        def __call__(self):
            return float(self.noise) + self.error

    with pytest.warns(MLMCWarning, match="levels ran out at max_level=2"):
        assert not MLMC(Slow, max_level=2, seed=1).probability(above=6).converged
    with pytest.warns(MLMCWarning, match="time budget"):
        assert not MLMC(Slow, seed=1).probability(above=6, rtol=1e-3, max_seconds=1e-3).converged


def test_questions_beyond_the_samples_point_to_probability():
    mlmc = MLMC(of_normals(lambda z: z[0], 1), **OPTIONS)
    result = mlmc.run([200])
    for question, x in (result.sf, 6), (result.cdf, -6):
        with pytest.warns(MLMCWarning, match=r"beyond all of 200 samples.*probability\(above"):
            question(x)
    result.sf(np.linspace(-9, 9, 7))  # A curve may run past the samples.
    with pytest.warns(MLMCWarning, match=r"probability\(above"):
        mlmc.estimate(rtol=0.1, target=lambda result: result.sf(6), initial_samples=2)
    with pytest.raises(ValueError, match=r"max_samples.*probability\(above"):
        mlmc.estimate(rtol=1e-3, target=lambda result: result.sf(3), max_samples=1e6)
    with pytest.warns(MLMCWarning, match=r"never changed.*probability\(above"):
        warnings.filterwarnings("ignore", "All .* have the same value")
        MLMC(of_normals(lambda z: float(z[0] > 6), 1), **OPTIONS).estimate(rtol=0.1, initial_samples=2)


@pytest.mark.parametrize(
    "arguments, kind, message",
    [
        ({"name": "q"}, ValueError, "either above= or below="),
        ({"above": 1, "below": -1}, ValueError, "For two tails"),
        ({"above": math.nan}, ValueError, "above=nan is not valid"),
        ({"below": [1, 2]}, TypeError, "one finite number"),
        ({"above": 1, "name": 0}, TypeError, "name=0"),
        ({"above": 1, "rtol": 10}, ValueError, "rtol=10 .* below 1"),
        ({"above": 1, "rtol": {"q": 0.1}}, TypeError, "rtol="),
        ({"above": 1}, ValueError, r"needs a name=, but level 0 returned the names \['first', 'q'"),
        ({"above": 1, "name": "flux"}, ValueError, "has name='flux'"),
        ({"above": 1, "name": "values"}, ValueError, r"array of shape \(3,\)"),
        ({"above": 1, "name": "u"}, ValueError, "is a Function"),
    ],
)
@pytest.mark.parallel([1, 2])
def test_bad_arguments_are_named(arguments, kind, message):
    with pytest.raises(kind, match=message):
        MLMC(Probed, seed=1).probability(**arguments)


@pytest.mark.parallel(2)
def test_ranks_that_ask_for_other_events_are_refused():
    with pytest.raises(ValueError, match="others for another event"):
        MLMC(Probed, seed=1).probability(above=4 + COMM_WORLD.rank, name="q")


def test_a_sampler_has_no_noise_to_steer():
    with pytest.raises(TypeError, match="a sampler has none"):
        MLMC.from_sampler(print).probability(above=1)
    with pytest.raises(ValueError, match="on_failure= is not valid for a sampler"):
        MLMC.from_sampler(print, on_failure=print)
