"""The mode, realisations, checkpoints, ranks and bad input of an estimator with data."""

import warnings
from functools import partial

import h5py
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from firedrake import *
from posterior_problems import *
from scipy.stats import norm

from firedrake_whitenoise import MLMC, MLMCWarning
from firedrake_whitenoise.sampling.posterior import survey

MEASURED = np.array([0.9, -0.3, 0.1, 1.2])
GIVEN = {"y": norm(MEASURED, 0.05)}


@pytest.fixture(autouse=True)
def no_false_alarm():
    warnings.simplefilter("error", MLMCWarning)


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(tmp_path / "run.h5")


class Bent(Rod):
    def __call__(self):
        values = super().__call__()
        return values | {"y": values["y"] + values["y"] ** 3 / 50 + values["q"] ** 2 / 10}


class Counted:
    def __init__(self, model):
        self.model, self.built = model, []

    def __call__(self, level):
        self.built.append(self.model(level))
        return self.built[-1]


@pytest.mark.parametrize("model, error", [(Rod, 0.01), (Rod, 3), (Kriged, 0.05)])
@pytest.mark.parallel([1, 2])
def test_the_mode_of_a_linear_problem_is_the_mean(model, error):
    level = MLMC(model, given={"y": norm(MEASURED, error)}, seed=1).most_probable(level=1)
    means, *_ = dense_posterior(linear_map(model(1, COMM_SELF)), MEASURED, error**2 * np.eye(4))
    assert isinstance(level, model) and level.moment() == pytest.approx(means["q"][0], abs=1e-6)
    assert level()["y"] == pytest.approx(means["y"], abs=1e-6)


def test_the_mode_of_a_large_level_is_sought_in_smooth_functions(monkeypatch):
    monkeypatch.setattr(survey, "MOST_DIRECTIONS", 0)
    u = MLMC(Rod, given=GIVEN, seed=1).most_probable(level=3).u.dat.data_ro
    means, variances, _ = dense_posterior(linear_map(Rod(3)), MEASURED, 0.05**2 * np.eye(4))
    assert (abs(u - means["u"]) < 0.05 * np.sqrt(variances["u"])).all()


@pytest.mark.parametrize("data", [norm(3, 0.1), scipy.stats.t(3, 3, 0.3), scipy.stats.lognorm(0.3, scale=3)])
def test_the_mode_is_the_highest_of_two_for_any_likelihood(data):
    def predict(a, b):
        return (a + 0.5) ** 2 + b / 2

    best = scipy.optimize.minimize(lambda z: z @ z / 2 - data.logpdf(predict(*z)), [1.2, 0.2], tol=1e-9).x
    level = MLMC(of_two_numbers(predict), given={"y": data}, seed=1).most_probable()
    assert level.noise.values() == pytest.approx(best, abs=2e-3)


def test_realisations_have_the_posterior_and_repeat_with_the_seed():
    def predict(a, b):
        return np.exp(a) + b * b / 2

    mlmc = MLMC(of_two_numbers(predict), given={"y": norm(3, 0.3)}, seed=1)
    values = np.array([level.noise.values() @ [1, 0.5] for level in mlmc.realisations(2000)])
    q, weights, _ = by_quadrature(predict, norm(3, 0.3), points=601)
    order = np.argsort(q)
    cdf = partial(np.interp, xp=q[order], fp=weights[order].cumsum())
    assert scipy.stats.kstest(values, cdf).pvalue > 1e-3 and len(np.unique(values)) > 1900
    assert [level()["q"] for level in mlmc.realisations(5)] == pytest.approx(values[:5])


@pytest.mark.parallel([1, 2])
def test_a_realisation_holds_the_solution_and_changes_no_estimate():
    mlmc = MLMC(Rod, given=GIVEN, seed=1)
    before = mlmc.run([20, 5])
    readings = np.array([level.read() for level in mlmc.realisations(30)])
    assert abs(readings - MEASURED).max() < 0.25 and readings.std(axis=0).min() > 0.02
    assert mlmc.most_probable().V.dim() == Rod(1).V.dim()
    assert mlmc.run([20, 5])["q"].mean == before["q"].mean


def test_without_data_the_mode_and_the_realisations_are_the_prior_s():
    mlmc = MLMC(Kriged, seed=1)
    origin, slopes = linear_map(Kriged(1))
    assert mlmc.most_probable(level=1).moment() == pytest.approx(origin["q"][0])
    values = [level.moment() for level in mlmc.realisations(300, level=1)]
    assert scipy.stats.kstest(values, norm(origin["q"][0], np.linalg.norm(slopes["q"])).cdf).pvalue > 1e-3


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_replay_gives_the_samples_again(sampling):
    columns = MLMC(Bent, given=GIVEN, seed=1, sampling=sampling).run([8, 8]).to_arrays()
    fine, coarse = MLMC(Bent, given=GIVEN, seed=1, sampling=sampling).replay(1, 5)
    assert (fine["q"], coarse["q"]) == pytest.approx(
        (columns["q.fine"][13], columns["q.coarse"][13]), abs=1e-9
    )


@pytest.mark.parametrize(
    "model, given",
    [(Bent, GIVEN), (Rod, {"y": norm(MEASURED, 5)}), (Kriged, GIVEN)],
    ids=["optimised", "weighted prior", "several noises"],
)
@pytest.mark.parallel([1, 2])
def test_a_checkpoint_resumes_on_other_ranks_without_a_search(path, model, given):
    options = {"given": given, "seed": 1, "sampling": "sobol", "max_level": 1}
    if COMM_WORLD.rank == 0:
        MLMC(partial(model, comm=COMM_SELF), checkpoint=path, **options).run([32, 16])
    COMM_WORLD.barrier()
    counted = Counted(model)
    resumed = MLMC(counted, checkpoint=path, **options).run([48, 16])
    fresh = Counted(partial(model, comm=COMM_SELF))
    whole = MLMC(fresh, **options).run([48, 16])
    assert counted.built[0].calls < fresh.built[0].calls - survey.PRIOR_DRAWS / 2
    assert resumed["q"].mean == pytest.approx(whole["q"].mean, abs=1e-6)
    assert resumed.log_evidence.value == pytest.approx(whole.log_evidence.value, abs=1e-6)
    assert norm_of(resumed["u"].variance) == pytest.approx(norm_of(whole["u"].variance), rel=1e-5)


def norm_of(function):
    return assemble(function**2 * dx)


def test_the_default_level_is_the_checkpoint_s_finest(path):
    MLMC(Rod, given=GIVEN, seed=1, checkpoint=path).run([4, 4])
    assert MLMC(Rod, given=GIVEN, checkpoint=path).most_probable().V.dim() == Rod(1).V.dim()


@pytest.mark.skipif(not hasattr(scipy.stats, "Normal"), reason="It needs SciPy 1.15.")
def test_scipy_s_newer_distributions_keep_their_parameters():
    given = {"y": scipy.stats.Normal(mu=2.0, sigma=0.1)}
    result = MLMC(of_two_numbers(lambda a, b: a), given=given, max_level=0, seed=1).run([100])
    assert result["y"].mean == pytest.approx(2 / 1.01, abs=0.02)


def test_a_checkpoint_keeps_a_mixture(path):
    model, options = of_two_numbers(lambda a, b: a * b), {"given": {"y": norm(1, 0.1)}, "max_level": 0}
    MLMC(model, checkpoint=path, seed=1, **options).run([100])
    resumed = MLMC(model, checkpoint=path, **options)
    assert resumed.run([200])["q"].mean == pytest.approx(MLMC(model, seed=1, **options).run([200])["q"].mean)
    assert "mixture" in methods(resumed)[0]


@pytest.mark.parametrize(
    "first, second, message",
    [
        (GIVEN, {"y": norm(MEASURED + [0, 0, 1e-4, 0], 0.05)}, r"other data.*given\['y'\]"),
        (GIVEN, {"y": norm(MEASURED, 0.0501)}, "other data"),
        (GIVEN, {"y": scipy.stats.t(200, MEASURED, 0.05)}, "other data"),
        (GIVEN, GIVEN | {"q": norm(0, 1)}, "other data: they had the names"),
        (GIVEN, None, "was made with given="),
        (None, GIVEN, "was made without given="),
    ],
)
def test_a_checkpoint_of_other_data_is_refused(path, first, second, message):
    MLMC(Rod, given=first, seed=1, checkpoint=path).run([4])
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        MLMC(Rod, given=second, seed=1, checkpoint=path).run([8])
    assert path.read_bytes() == before
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == (3 if first else 2)


def test_a_changed_model_is_refused_and_a_reset_searches_again():
    gain = Constant(1.0)

    class Scaled(Rod):
        def __call__(self):
            values = super().__call__()
            return values | {"y": float(gain) * values["y"]}

    mlmc = MLMC(Scaled, given=GIVEN, seed=1)
    mlmc.run([20])
    gain.assign(-2)
    with pytest.raises(ValueError, match="model has changed"):
        mlmc.run([30])
    mlmc.reset()
    assert mlmc.run([30])["q"].mean == pytest.approx(MLMC(Scaled, given=GIVEN, seed=1).run([30])["q"].mean)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("layout", ["ensemble", "mesh"])
def test_any_layout_of_ranks_gives_the_result_of_one(layout):
    ensemble = Ensemble(COMM_WORLD, 1) if layout == "ensemble" else None
    options = {"given": GIVEN, "seed": 1, "sampling": "antithetic"}
    mlmc = MLMC(partial(Bent, comm=ensemble.comm if ensemble else COMM_WORLD), ensemble=ensemble, **options)
    result, serial = mlmc.run([24, 8]), MLMC(partial(Bent, comm=COMM_SELF), **options).run([24, 8])
    # Each sample is solved for to 1e-4, by differences along directions whose signs rounding decides.
    assert result["q"].mean == pytest.approx(serial["q"].mean, abs=1e-4)
    assert result.log_evidence.value == pytest.approx(serial.log_evidence.value, abs=1e-3)
    assert len(set(COMM_WORLD.allgather(next(mlmc.realisations(1)).moment()))) == 1


def test_the_cost_follows_the_informed_directions_and_not_the_data():
    calls = []
    for count in 4, 400:
        x = np.linspace(0, 1, count)
        counter = []

        def predict(a, b, x=x, counter=counter):
            counter.append(1)
            return a + np.exp(b / 5) * x

        mlmc = MLMC(
            of_two_numbers(predict), given={"y": norm(1 + x, 0.001 * count**0.5)}, max_level=0, seed=1
        )
        mlmc.run([100])
        counter.clear()
        mlmc.run([199])
        calls.append(len(counter))
    assert calls[1] < 1.2 * calls[0] < 1500


def test_the_search_shows_its_progress(capsys):
    MLMC(Rod, given=GIVEN, seed=1, progress=True).run([4])
    assert "search on level 0, trying pairs of samples" in capsys.readouterr().err


@pytest.mark.parametrize(
    "given, kind, message",
    [
        ([norm(0, 1)], TypeError, "given=.* Give a dict"),
        ({}, TypeError, "Give a dict"),
        ({"y": MEASURED}, TypeError, r"given\['y'\] is array.*not a distribution"),
        ({"y": norm}, TypeError, "not a distribution with a logpdf and its parameters"),
        ({"y": scipy.stats.poisson(3)}, TypeError, "not a distribution with a logpdf"),
        ({"y": norm([1, np.nan, 2, 3], 1)}, ValueError, r"measured value of given\['y'\] in row 1 is NaN"),
        ({"y": norm(np.ma.masked_equal([1, 2, -99, 3], -99), 1)}, ValueError, "in row 2 is NaN"),
        ({"y": norm(MEASURED, [1, 1, 1, 0])}, ValueError, r"error of given\['y'\] in row 3 is zero"),
        ({"y": scipy.stats.t(3, loc=MEASURED, scale=-1)}, ValueError, "error of .* is -1"),
        ({"y": norm(MEASURED, [1, 1])}, ValueError, "one error or one for each"),
        (
            {"y": scipy.stats.multivariate_normal(MEASURED, np.ones((4, 4)), True)},
            ValueError,
            "error of zero",
        ),
        (
            {"head": norm(MEASURED, 1)},
            ValueError,
            r"given has the name 'head', but level 0 returned the names",
        ),
        ({"y": norm(MEASURED[:3], 1)}, ValueError, r"given\['y'\] has the shape \(3,\).*shape \(4,\)"),
        ({"y": norm(0, 1)}, ValueError, r"has the shape \(\)"),
        ({"u": norm(0, 1)}, ValueError, "returned a Function"),
    ],
)
@pytest.mark.parallel([1, 2])
def test_bad_data_are_named(given, kind, message):
    with pytest.raises(kind, match=message):
        MLMC(Rod, given=given, seed=1).run([4])


def test_a_sampler_takes_no_data_and_has_no_levels_to_hand_back():
    with pytest.raises(ValueError, match="given= is not valid for a sampler"):
        MLMC.from_sampler(print, given=GIVEN)
    with pytest.raises(TypeError, match=r"realisations\(\) hands back a level"):
        MLMC.from_sampler(print).realisations(3)
    with pytest.raises(ValueError, match="beyond max_level"):
        MLMC(Rod, max_level=1).realisations(3, level=2)


@pytest.mark.parallel(2)
def test_ranks_with_other_data_are_refused():
    with pytest.raises(ValueError, match="given= differs between the ranks"):
        MLMC(Rod, given={"y": norm(MEASURED + COMM_WORLD.rank, 0.05)}, seed=1).run([4])
