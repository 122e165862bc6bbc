"""Posteriors that are hard to sample: each is right, or has a warning that names the cause."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from posterior_problems import *
from scipy.stats import norm

from firedrake_whitenoise import MLMC, MLMCWarning, RandomConstant, SampleError
from firedrake_whitenoise.sampling.posterior import planning, trials


@pytest.fixture(autouse=True)
def no_false_alarm():
    warnings.simplefilter("error", MLMCWarning)


@pytest.mark.parametrize(
    "predict, data, cause",
    [
        (lambda a, b: a * a + 0 * b, norm(2, 0.05), r"more than one mode, and the samples miss about 50\.0%"),
        (lambda a, b: a + b * b / 2 - a * a / 4, norm(0.5, 0.05), "solve for a sample|more than one mode"),
        (lambda a, b: np.round(a + b, 1), norm(1, 0.05), "not smooth"),
        (lambda a, b: np.minimum(a, 0.5) + 0 * b, norm(0.499, 0.0004), "saturate"),
    ],
)
def test_without_the_sturdier_method_the_cause_is_named(monkeypatch, predict, data, cause):
    monkeypatch.setattr(planning, "MOST_MIXED", 0)
    with warnings.catch_warnings(action="ignore"):
        result = MLMC(of_two_numbers(predict), given={"y": data}, max_level=0, seed=1).run([100])
    assert [text for text in result.warnings if re.search(cause, text)] and not result.converged


def test_a_solve_that_fails_after_the_search_is_counted_and_reported(monkeypatch):
    monkeypatch.setattr(trials, "MISSED", np.inf)
    monkeypatch.setattr(planning, "MOST_MIXED", 0)
    model = of_two_numbers(lambda a, b: a + (a > 1.03) + 0 * b)  # No sample can land in the gap.
    with pytest.warns(MLMCWarning, match=r"zero for \d+ of the 400 samples of level 0. The solve"):
        result = MLMC(model, given={"y": norm(1, 0.05)}, max_level=0, seed=1).run([400])
    assert 60 < (result.to_arrays()["weight.fine"] == 0).sum() < 170  # About P(z > 0.65) of them.


def test_two_modes_among_many_precise_data_give_a_warning():
    class Level:
        def __init__(self, level):
            self.noise = RandomConstant(shape=40)

        def __call__(self):
            x = self.noise.values()
            return {"y": np.r_[x[0] ** 2, x[1:]]}

    with pytest.warns(MLMCWarning, match="more than one mode"):
        MLMC(Level, given={"y": norm(np.ones(40), 0.01)}, max_level=0, seed=1).run([20])


def test_sixteen_narrow_modes_get_their_shares():
    class Level:
        def __init__(self, level):
            self.noise = RandomConstant(norm(0.3, 1), shape=4)

        def __call__(self):
            return {"y": self.noise.values() ** 2, "q": self.noise.values()[0]}

    x = np.linspace(-2, 2, 40_001)
    mean = np.average(x, weights=norm.pdf(x, 0.3) * norm.pdf(x**2, 1, 0.02))
    result = MLMC(Level, given={"y": norm(np.ones(4), 0.02)}, max_level=0, seed=1).run([2000])["q"]
    assert abs(result.mean - mean) < 4 * result.std_error < 0.2


def test_the_mode_of_a_level_that_cannot_fit_the_data_warns():
    given = {"y": norm(np.linspace(0, 1, 12), 0.002)}
    with pytest.warns(MLMCWarning, match="mode on level 0 fits the data far worse"):
        MLMC(Parabola, given=given, seed=1).most_probable()


def test_the_model_may_fail_where_the_posterior_is_not():
    def predict(a, b):
        if abs(a - 1) > 0.8:
            raise ArithmeticError("no solution")
        return a + a**3 / 100

    result = MLMC(of_two_numbers(predict), given={"y": norm(1.01, 0.02)}, max_level=0, seed=1).run([400])
    a = np.linspace(0.8, 1.2, 2001)
    mean = np.average(a, weights=norm.pdf(a) * norm.pdf(a + a**3 / 100, 1.01, 0.02))
    # A sample is solved for to 1e-4 of the posterior's standard deviation.
    assert abs(result["q"].mean - mean) < 4 * result["q"].std_error + 1e-4 * 0.02


def test_a_model_that_always_fails_raises_its_error():
    mlmc = MLMC(of_two_numbers(lambda a, b: {}["k"]), given={"y": norm(1, 1)}, seed=1)
    with pytest.raises(SampleError, match="failed for all of 256 draws.*KeyError") as caught:
        mlmc.run([10])
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("error", [0.3, 0.003], ids=["the prior resists it", "the field could follow it"])
def test_a_wrong_datum_is_named_and_its_neighbours_are_not(error):
    points, measured = np.linspace(0.1, 0.9, 9)[:, None], np.sin(np.arange(9) / 2)
    measured[5] += 8
    with pytest.warns(MLMCWarning, match=r"cannot explain 1 of the 9 data: y\[5\] was measured as 8\.598"):
        MLMC(partial(Rod, cells=24, points=points), given={"y": norm(measured, error)}, seed=1).run([100, 20])


class Parabola:
    """Three numbers that give twelve predictions, with a discretisation error far above the data's."""

    def __init__(self, level):
        self.noise, self.error = RandomConstant(shape=3), 2 * 8.0**-level

    def __call__(self):
        x, (a, b, c) = np.linspace(0, 1, 12), self.noise.values()
        return {"y": a + b * x + np.exp(c / 2) * x * x + self.error * np.cos(9 * x) * (2 + a), "q": a + c}


def test_coarse_levels_that_cannot_fit_the_data_do_not_spoil_the_answer():
    truth = Parabola(30)
    truth.noise.set_normals([0.3, -0.5, 0.8])
    given = {"y": norm(truth()["y"], 0.002)}
    exact = MLMC(lambda level: Parabola(30), given=given, max_level=0, seed=1, sampling="sobol").run([512])[
        "q"
    ]
    result = MLMC(Parabola, given=given, seed=1, cost=lambda level: 4**level).estimate(rmse={"q": 0.002})
    assert result.converged and abs(result["q"].mean - exact.mean) < 3 * 0.002


def test_a_field_on_too_few_cells_for_its_data_does_not_spoil_the_answer():
    class Skewed(Rod):
        def __call__(self):
            values = super().__call__()
            return {"y": values["y"] + values["q"] ** 2 / 20, "q": values["q"]}

    points = np.linspace(0.03, 0.97, 12)[:, None]
    given, model = {"y": norm(np.sin(9 * points[:, 0]), 0.002)}, partial(Skewed, cells=2, points=points)
    exact = MLMC(lambda level: model(4), given=given, max_level=0, seed=1).run([600])["q"]
    result = MLMC(model, given=given, max_level=4, seed=1).run([600] * 5)["q"]
    assert abs(result.mean - exact.mean) < 4 * np.hypot(result.std_error, exact.std_error)
    assert result.std_error < 10 * exact.std_error
