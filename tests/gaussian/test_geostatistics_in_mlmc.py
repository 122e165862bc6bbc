"""Trends, sums and correlated components as the random input of a model."""

import numpy as np
import pytest
from firedrake import *
from form_fields import reading
from geostatistics import RHO, Kriging
from helpers import mass_matrix
from matern_helpers import covariance, nodes

from firedrake_whitenoise import (
    MLMC,
    CoupledWhiteNoise,
    FieldSum,
    MaternField,
    MLMCWarning,
    Observations,
    RandomConstant,
    RepeatedFunctional,
)

DATA = Observations(
    [0.1, 0.3, 0.3, 0.5, 0.55], [1, -0.5, 2, 0.5, 1], error=[0, 0.2, 0.3, 0.1, 0.2], component=[0, 1, 0, 1, 0]
)
REGIONAL, LOCAL = {"nu": 3.5, "length": 2}, {"nu": 1.5, "length": 0.5}


def mesh(level, comm=COMM_WORLD):
    return UnitIntervalMesh((15, 31, 63)[level], comm=comm)  # The meshes are not nested.


class Level:
    """The data lie on the left, so the slope of the trend causes much of the variance."""

    def __init__(self, level, comm=COMM_WORLD):
        V = VectorFunctionSpace(mesh(level, comm), "CG", 1, dim=2)
        self.regional = MaternField(V, **REGIONAL, correlation=RHO, name="regional")
        local = MaternField(V, **LOCAL, std=0.5)
        self.u = FieldSum(
            [self.regional, local], observations=DATA, trend=[1, SpatialCoordinate(V.mesh())[0]]
        )
        self.noise, self.square = self.u.noise, RepeatedFunctional(inner(self.u, self.u) * dx)

    def __call__(self):
        self.u.update()
        return self.square()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_the_mean_is_the_finest_levels_and_the_corrections_fall(sampling):
    V = FunctionSpace(mesh(2), "CG", 1)
    regional, local = (covariance(MaternField(V, **each)) for each in (REGIONAL, LOCAL))
    C, M = np.kron(regional, RHO) + np.kron(local, np.eye(2) / 4), np.kron(mass_matrix(V), np.eye(2))
    G = np.kron(np.c_[np.ones(V.dim()), nodes(V)], np.eye(2))
    H = np.kron(reading(V, DATA.points), np.eye(2))[2 * np.arange(5) + DATA.component]
    right = Kriging(C, 0 * C[0], G, H, DATA.values, DATA.error)
    result = MLMC(Level, seed=1, sampling=sampling).run([1024, 256, 128])
    assert (
        abs(result.mean - right.mean @ M @ right.mean - np.trace(right.covariance @ M)) < 4 * result.std_error
    )
    variances = [level.variance for level in result.levels]
    assert variances[2] < variances[1] / 4 < variances[0] / 100  # They fall like h³, by 8 a level.


@pytest.mark.parallel([1, 2])
def test_coupled_levels_share_the_coefficients():
    """With a std of 0 a sample is the trend alone, which both meshes hold exactly."""
    spaces = [FunctionSpace(mesh(level), "CG", 1) for level in (0, 1)]
    noises, data = CoupledWhiteNoise(spaces, seed=1), Observations([0.1, 0.3, 0.5], [1, 2, 2], error=0.3)
    fields = [
        MaternField(V, **LOCAL, std=0, noise=W, observations=data, trend=[1, SpatialCoordinate(V.mesh())[0]])
        for V, W in zip(spaces, noises)
    ]
    ends = []
    for index in range(3):
        noises.sample(index)
        for _ in range(2):
            ends.append(
                [PointEvaluator(u.function_space().mesh(), [[1]]).evaluate(u.update())[0] for u in fields]
            )
            noises.set_normals(noises.get_normals())
    ends = np.reshape(ends, (3, 4))
    assert np.ptp(ends, axis=1).max() < 1e-10 and np.ptp(ends) > 0.1


@pytest.mark.parallel(2)
def test_sobol_samples_are_the_same_on_two_ranks_on_an_ensemble_and_from_a_checkpoint(tmp_path):
    def run(comm, counts, **options):
        return MLMC(lambda level: Level(level, comm), seed=1, sampling="sobol", **options).run(counts).mean

    alone, ensemble = run(COMM_SELF, [64, 32]), Ensemble(COMM_WORLD, 1)
    assert run(COMM_WORLD, [64, 32]) == pytest.approx(alone, rel=1e-9)
    path = COMM_WORLD.bcast(tmp_path / "run.h5")
    run(ensemble.comm, [32, 32], ensemble=ensemble, checkpoint=path)
    assert run(COMM_WORLD, [64, 32], checkpoint=path) == pytest.approx(alone, rel=1e-9)


def altered(change):
    def model(number):
        change(level := Level(number))
        return level

    return model


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_noises_of_a_sum_may_be_listed_beside_others_or_frozen():
    def run(change):
        return MLMC(altered(change), seed=1).run([8, 8])

    nested = run(lambda level: setattr(level, "noise", [level.noise, RandomConstant()]))
    named = run(lambda level: setattr(level, "noise", {"field": level.noise}))
    assert nested.mean == named.mean == run(lambda level: None).mean
    assert not run(lambda level: vars(level).update(noise=level.noise[1], frozen=[level.regional])).warnings


def test_a_part_that_is_not_sampled_and_a_sum_that_is_not_updated_are_warned_of():
    with pytest.warns(MLMCWarning, match="'regional'.* is the same in every sample") as caught:
        MLMC(altered(lambda level: level.noise.pop(0)), seed=1).run([8, 8])
    assert "FieldSum" not in " ".join(str(each.message) for each in caught)

    class Forgetful(Level):
        def __call__(self):
            return self.square() + sum(part.update().dat.data_ro.sum() for part in self.u.parts)

    with pytest.warns(MLMCWarning, match="FieldSum `u` keeps the same value"):
        MLMC(Forgetful, seed=1).run([8, 8])
