"""Scrambled Sobol' points: their strata, their distribution over seeds, and their independence."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats
from scipy.special import ndtr

from firedrake_whitenoise.random.sobol import COORDINATES, POINTS, Points


def normals(points, count, numbers):
    at = points.normals(count, MPI.COMM_SELF)
    return np.array([at(number).copy() for number in numbers])


@pytest.mark.parametrize("start", [0, 256, POINTS - 256])
def test_every_block_has_the_strata_of_scipy_s_points(start):
    def occupations(points, j, k, bits):
        boxes = (points[:, j] * 2**bits).astype(int) * 256 + (points[:, k] * 2 ** (8 - bits)).astype(int)
        return sorted(np.unique(boxes, return_counts=True)[1])

    ours, theirs = (
        ndtr(normals(Points(1), 40, range(start, start + 256))),
        stats.qmc.Sobol(40, scramble=False).random(256),
    )
    for j, k in (0, 1), (1, 2), (3, 17), (38, 39):
        assert all(occupations(ours, j, k, bits) == occupations(theirs, j, k, bits) for bits in range(9))


@pytest.mark.parametrize("index", [0, 1, 77, POINTS - 1])
def test_over_seeds_a_point_is_standard_normal(index):
    z = np.vstack([normals(Points(seed), 20, [index]) for seed in range(2000)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert abs(z.T @ z / 2000 - np.eye(20)).max() < 4.5 * np.sqrt(2 / 2000)


def test_the_error_is_that_of_nested_scrambling():
    """For the mean of a uniform coordinate, it is nearly normal with the variance 1/12n³."""
    n, replicates = 64, 500
    u = ndtr(normals(Points(3, replicates), 4, range(n * replicates))).reshape(n, -1)
    errors = (u.mean(axis=0) - 0.5) * np.sqrt(12 * n**3)
    assert stats.kstest(errors, "norm").pvalue > 1e-4


def test_two_seeds_decorrelate_along_the_sequence():
    first, second = (normals(Points(seed), 30, range(4096)) for seed in (1, 2))
    # Neighbours in the order share their leading digits' relation, which doubles the variance.
    assert abs(first.T @ second / 4096).max() < 4.5 * np.sqrt(2 / 4096)


def test_parts_are_coordinates_of_one_sequence():
    first, second = (ndtr(normals(Points(1).part(k, 2), 1, range(256)))[:, 0] for k in (0, 1))
    assert len(set(zip((16 * first).astype(int), (16 * second).astype(int)))) == 256
    last = Points(1).part(2, 3).part(4, 5)
    assert last.first + (last.width - 1) * last.stride < COORDINATES <= last.first + last.width * last.stride
    assert np.isfinite(normals(last, last.width, [5])).all()
