"""Data as people have them, data that are wrong, and conditioned fields in MLMC."""

import functools

import numpy as np
import pandas as pd
import pytest
from firedrake import *
from helpers import gathered

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, Observations, WhiteNoise
from firedrake_whitenoise.gaussian import posterior

POINTS, VALUES = [[0.2, 0.3], [0.9, 1], [0.6, 0.1]], [1, -2, 0.5]
CLUSTER = 0.3 + 0.04 * np.array([[0, 0.1], [1, 0.2], [0.4, 0.3], [1.3, 1.2], [0.9, 0.7]]) + [0.02, 0]


@functools.cache
def space(n=6, comm=None):
    return FunctionSpace(UnitSquareMesh(n, n, comm=COMM_SELF if comm else COMM_WORLD), "CG", 1)


def field(*arguments, boundary="robin", **options):
    data = Observations(*arguments, **options)
    return MaternField(space(), nu=1, length=0.8, observations=data, seed=1, boundary=boundary)


def test_lists_arrays_and_columns_are_alike():
    frame = pd.DataFrame(np.c_[POINTS, VALUES, [0.1] * 3], columns=list("xyve"), index=[7, 3, 5])
    expected, array = gathered(field(POINTS, VALUES, error=0.1)), np.array(POINTS)
    for points, values, error in [
        (frame[["x", "y"]], frame["v"], frame["e"]),
        (frame[["x", "y"]].astype("Float64"), frame[["v"]], 0.1),
        (np.asfortranarray(array), tuple(VALUES), np.full(3, 0.1)),
        (list(zip(frame.x, frame.y)), np.ma.array(VALUES), [0.1] * 3),
    ]:
        assert np.array_equal(gathered(field(points, values, error=error)), expected)
    data = Observations(array, VALUES)
    array[:] = 0
    assert data.points.tolist() == POINTS and Observations([0.2, 0.3], 1).points.shape == (1, 2)


def test_repeated_points():
    twice, once = field([POINTS[0]] * 2, [1, 2], error=0.2), field([POINTS[0]], [1.5], error=0.2 / 2**0.5)
    for method in "expectation", "variance":
        assert np.allclose(*(gathered(getattr(each, method)()) for each in (twice, once)))
    assert np.allclose(gathered(field(POINTS * 2, VALUES * 2)), gathered(field(POINTS, VALUES)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "points, values, error, message",
    [
        ([*POINTS, [1.001, 0.5]], [*VALUES, 0], 0, r"row 3, at \[1.001, 0.5\], is outside the mesh"),
        ([[-40, 0], *POINTS, [9, 9]], [0, *VALUES, 0], 0, r"row 0.* outside the mesh \(and so is row 4"),
        ([[5e5, 6e6]], [1], 0, "row 0.* outside the mesh"),
        ([*POINTS, [np.nan, 0]], [*VALUES, 0], 0, "points, row 3 is .nan"),
        (POINTS, [1, np.inf, 2], 0, "values, row 1 is inf"),
        (POINTS, [1, None, 2], 0, "values, row 1 is nan"),
        (POINTS, pd.Series([1, 2, pd.NA], dtype="Float64"), 0, "values, row 2"),
        (POINTS, np.ma.masked_equal([1, -999, 2], -999), 0, "values, row 1"),
        (POINTS, [1, 2, "n/a"], 0, "values, row 2 is 'n/a'"),
        (POINTS, [1, 2, 3j], 0, "real numbers"),
        (POINTS, VALUES, [0.1, -1, 0], "error, row 1 is -1.0"),
        (POINTS, VALUES, np.nan, "error is nan"),
        (POINTS, VALUES[:2], 0, "points is 3 and that of values is 2, so row 2"),
        (POINTS, VALUES, [0.1, 0.1], "error is 2 and that of values is 3, so row 2"),
        (np.transpose(POINTS), VALUES, 0, "transposing"),
        ([*POINTS, [0.5]], [*VALUES, 0], 0, "points, row 3 is .0.5"),
        ([*POINTS, POINTS[1]], [*VALUES, 7], 0, "Rows 1 and 3 give two exact values"),
        ([*POINTS, [0.2 + 1e-15, 0.3]], [*VALUES, 7], 0, "rows 0, 3 cannot all be met"),
        ([[0.1, 0.1, 0.1]], [1], 0, "3 coordinates"),
        (POINTS, np.ones((3, 2)), 0, "one value for each component"),
        ([], [], 0, "no observations"),
    ],
)
def test_bad_data_name_their_row_on_every_rank(points, values, error, message):
    with pytest.raises((TypeError, ValueError), match=message):
        field(points, values, error=error)


@pytest.mark.parallel([1, 2])
def test_other_mistakes():
    with pytest.raises(ValueError, match="cannot all be met.*error above 0, or use a finer mesh"):
        field(CLUSTER - 0.1, [0, 1, 0, 1, 5])
    with pytest.raises(ValueError, match="row 1 cannot all be met.*no variance"):
        field(POINTS, VALUES, boundary="dirichlet")
    with pytest.raises(ValueError, match="cannot have observations"):
        noise, data = WhiteNoise(space(), times=[0, 1]), Observations(POINTS, VALUES)
        MaternField(space(), nu=1, length=0.8, noise=noise, observations=data)
    with pytest.raises(ValueError, match="needs data"):
        MaternField(space(), nu=1, length=0.8).log_likelihood()
    if COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            field(POINTS, [COMM_WORLD.rank] * 3)


def test_what_a_mesh_can_meet_is_met():
    plane = field(CLUSTER - 0.1, CLUSTER @ [2, 3])
    assert np.allclose(PointEvaluator(space().mesh(), CLUSTER - 0.1).evaluate(plane), CLUSTER @ [2, 3])
    assert field([[1.001, 0.5]], [3], tolerance=0.1).expectation().dat.data_ro.max() == pytest.approx(
        3, rel=0.01
    )


def model(data, comm=None):
    class Level:
        def __init__(self, level):
            n = 5 * 2**level + level
            V = FunctionSpace(UnitSquareMesh(n, n, comm=comm or COMM_SELF), "CG", 1)
            self.u = MaternField(V, nu=1, length=0.8, std=0.5, observations=data)
            self.noise, self.weights = self.u.noise, assemble(TestFunction(V) * dx).dat.data_ro

        def __call__(self):
            return self.weights @ self.u.update().dat.data_ro

    return Level


@pytest.mark.parametrize("most_dense", [0, 100])
@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_corrections_fall(sampling, most_dense, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", most_dense)
    Level = model(Observations([*POINTS, *CLUSTER], [*VALUES, 0, 0.3, 0, 0.2, 0.1], error=0.3))
    result = MLMC(Level, seed=1, sampling=sampling).run([256, 48, 48, 48])
    assert not result.warnings and 1.4 < result.beta < 2.8  # Values at points converge like h^ν, so β = 2ν.
    error = result.mean - assemble(Level(3).u.expectation() * dx)
    assert abs(error) < (4 * result.std_error if sampling == "random" else 1e-8)


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:.*closer together")
def test_a_coarse_level_that_cannot_meet_exact_data_works_and_says_so(tmp_path):
    ensemble, path = Ensemble(COMM_WORLD, 1), COMM_WORLD.bcast(tmp_path / "run.h5")
    Level = model(Observations(CLUSTER, [0, 0.1, 0, 0.1, 0.2]), ensemble.comm)
    for counts in [16, 8], [32, 8, 8, 8]:
        with pytest.warns(MLMCWarning, match="On level 0: The exact observations .* cannot all be met"):
            result = MLMC(Level, seed=1, sampling="antithetic", ensemble=ensemble, checkpoint=path).run(
                counts
            )
    assert result.mean == pytest.approx(assemble(Level(3).u.expectation() * dx), abs=1e-8)
