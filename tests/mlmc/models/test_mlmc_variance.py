"""Rescaled fields, graded padding and the field's own check, in MLMC."""

import functools
import warnings

import numpy as np
import pytest
from firedrake import *

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, WhiteNoise, pad

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def strip(level, comm=COMM_WORLD):
    """A strip a twentieth of a correlation length wide. The levels are not nested."""
    return FunctionSpace(RectangleMesh(8 * 2**level + 1, 2**level, 2, 0.05, comm=comm), "CG", 1)


class Strip:
    def __init__(self, level, comm=COMM_WORLD, **options):
        self.u = MaternField(strip(level, comm), nu=3, length=1, std=0.5, **options)
        self.noise, self.form = self.u.noise, 10 * exp(self.u) * dx

    def __call__(self):
        self.u.update()
        return assemble(self.form)


class Padded:
    def __init__(self, level):
        V = FunctionSpace(RectangleMesh(24 * 2**level + 1, 2 * 2**level, 1, 0.1), "CG", 1)
        self.noise = WhiteNoise(pad(V, 1.5, graded=True))
        self.u = MaternField(V, nu=3, length=1, std=0.5, noise=self.noise)

    def __call__(self):
        return assemble(exp(self.u.update()) * dx)


@pytest.mark.parametrize("model", [lambda level: Strip(level + 2, exact_variance=True), Padded])
def test_corrections_fall_at_their_rate(model):
    # With 300 samples and a kurtosis of 8, a slope over two levels has a standard error of 0.16.
    assert MLMC(model, seed=1).run([300] * 4).beta == pytest.approx(4, abs=0.5)


def test_mlmc_of_a_rescaled_field_finds_the_lognormal_mean():
    result = MLMC(functools.partial(Strip, exact_variance=True), seed=1, cost=lambda l: 4**l).estimate(
        rmse=0.02
    )
    assert result.mean == pytest.approx(np.exp(0.125), abs=3 * result.rmse)


@pytest.mark.parallel([1, 2])
def test_a_rescaled_field_resumes_on_an_ensemble(tmp_path):
    ensemble, path = Ensemble(COMM_WORLD, 1), COMM_WORLD.bcast(tmp_path / "run.h5")
    model = functools.partial(Strip, comm=ensemble.comm, exact_variance=True)
    MLMC(model, seed=1, ensemble=ensemble, checkpoint=path).run([20, 10])
    resumed = MLMC(model, seed=1, ensemble=ensemble, checkpoint=path).run([40, 20])
    alone = MLMC(functools.partial(Strip, comm=COMM_SELF, exact_variance=True), seed=1).run([40, 20])
    assert resumed.mean == pytest.approx(alone.mean, rel=1e-10)


class Square:
    """Levels 0 and 1 are too coarse for the field."""

    def __init__(self, level):
        self.u = MaternField(
            FunctionSpace(UnitSquareMesh(2 * 2**level, 2 * 2**level), "CG", 1), nu=1, length=0.2
        )
        self.noise = self.u.noise

    def __call__(self):
        return assemble(self.u.update() * dx)


def through_a_sampler(model):
    """The same levels, whose noise the user's own function draws. It does not couple them."""
    levels = functools.cache(model)

    def value(level, index):
        levels(level).noise.sample(index)
        return levels(level)()

    def sampler(level, indices):
        return [[value(max(each, 0), index) for index in indices] for each in (level, level - 1)]

    return MLMC.from_sampler(sampler)


@pytest.mark.parametrize("estimator", [MLMC, through_a_sampler])
def test_only_the_finest_level_is_reported(estimator):
    def complaints(model, counts):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = estimator(model).run(counts)
        assert [
            str(each.message) for each in caught if each.category in (UserWarning, MLMCWarning)
        ] == result.warnings
        return [text for text in result.warnings if "Cells of" in text or "field's variance" in text]

    assert not complaints(Square, [3, 3, 3])
    (coarse,), (thin,) = complaints(Square, [3, 3]), complaints(Strip, [3, 3, 3])
    assert coarse.startswith("On level 1, the finest: Cells of diameter 0.354")
    assert thin.startswith("On level 2, the finest") and "walls are within" in thin
