"""SPDEField as the random input of a model."""

import numpy as np
import pytest
from firedrake import *
from form_fields import Problem, elastic, reading, transport
from helpers import mass_matrix

from firedrake_whitenoise import MLMC, Observations, RepeatedFunctional, SPDEField

DATA = Observations([[0.3, 0.4], [0.8, 0.7]], [1, -0.5], error=[0, 0.2])


def space(level, comm=COMM_WORLD, kind=FunctionSpace):
    n = (3, 7, 13)[level]  # The meshes are not nested.
    return kind(UnitSquareMesh(n, n, comm=comm), "CG", 1)


class Level:
    def __init__(self, z):
        self.z, self.noise, self.square = z, z.noise, RepeatedFunctional(inner(z, z) * dx)

    def __call__(self):
        self.z.update()
        return self.square()


def model(comm):
    return lambda level: Level(SPDEField(transport(space(level, comm), 0.2), observations=DATA))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sampling", ["random", "antithetic", "sobol"])
def test_the_mean_is_the_finest_levels_and_the_corrections_fall(sampling):
    V = space(2)
    C, H, M = Problem([transport(V, 0.2)], [], []).covariance(), reading(V, DATA.points), mass_matrix(V)
    gain = np.linalg.solve(H @ C @ H.T + np.diag(DATA.error**2), H @ C).T
    mean = gain @ DATA.values
    result = MLMC(model(COMM_WORLD), seed=1, sampling=sampling).run([1024, 256, 128])
    assert abs(result.mean - mean @ M @ mean - np.trace((C - gain @ H @ C) @ M)) < 4 * result.std_error
    variances = [level.variance for level in result.levels]
    assert variances[2] < variances[1] / 2 < variances[0] / 4


@pytest.mark.parallel(2)
def test_sobol_samples_are_the_same_on_two_ranks_on_an_ensemble_and_from_a_checkpoint(tmp_path):
    def run(comm, counts, **options):
        def coupled(level):  # A form without Constants tells the Sobol' points where its noise matters.
            return Level(SPDEField(elastic(space(level, comm, VectorFunctionSpace))))

        return [
            MLMC(each, seed=1, sampling="sobol", **options).run(counts).mean
            for each in (model(comm), coupled)
        ]

    alone, ensemble = run(COMM_SELF, [64, 32]), Ensemble(COMM_WORLD, 1)
    assert run(COMM_WORLD, [64, 32]) == pytest.approx(alone, rel=1e-9)
    assert run(ensemble.comm, [64, 32], ensemble=ensemble) == pytest.approx(alone, rel=1e-9)
    options = {"seed": 1, "sampling": "sobol", "checkpoint": COMM_WORLD.bcast(tmp_path / "run.h5")}
    MLMC(model(ensemble.comm), ensemble=ensemble, **options).run([32, 32])
    assert MLMC(model(COMM_WORLD), **options).run([64, 32]).mean == pytest.approx(alone[0], rel=1e-9)
