"""The demo of a field that a wind carries."""

import numpy as np
import plume
import pytest
from firedrake import *
from helpers import dense, mass_matrix
from scipy import stats
from scipy.spatial.distance import cdist


def covariance(site, east, north, swing, diffusion, std):
    """That of the readings at the site's nodes, by dense algebra."""
    mesh, u, v = site.padded.mesh(), TrialFunction(site.padded), TestFunction(site.padded)
    east, north, swing, diffusion = (Constant(float(x)) for x in (east, north, swing, diffusion))
    wind = as_vector([east, north + swing * cos(2 * pi * SpatialCoordinate(mesh)[0] / plume.WIDTH)])
    A = dense((u * v + dot(wind, grad(u)) * v + diffusion * dot(grad(u), grad(v))) * dx)
    A += dense(max_value(-dot(wind, FacetNormal(mesh)), 0) * u * v * ds)
    M, rows = mass_matrix(site.padded), cdist(site.nodes, mesh.coordinates.dat.data_ro).argmin(axis=1)
    F = std * np.linalg.solve(A, M @ np.linalg.inv(A))[rows]
    return F @ M @ F.T + plume.ERROR**2 * np.eye(len(rows))


@pytest.mark.filterwarnings("ignore:Cells of diameter")  # This mesh is too coarse for the Matérn fields.
def test_the_scores_are_those_of_dense_kriging_and_the_fit_is_near_the_truth(tmp_path):
    results, site = plume.main(tmp_path, n=5, stations=30), plume.Site(5)
    _, readings, seen = plume.measure(site, 30, seed=1)
    for name in "Constant wind", "Turning wind", "Turning, from the east", "True parameters":
        (likelihood, rms, coverage), parameters = results[name]
        C = covariance(site, **parameters)
        weights = np.linalg.solve(C[seen][:, seen], C[seen][:, ~seen]).T
        errors = weights @ readings[seen] - readings[~seen]
        stds = np.sqrt(np.diag(C[~seen][:, ~seen] - weights @ C[seen][:, ~seen]))
        right = stats.multivariate_normal(cov=C[seen][:, seen]).logpdf(readings[seen])
        assert likelihood == pytest.approx(right, abs=1e-6)
        assert rms == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-6)
        assert coverage == np.mean(abs(errors) < stats.norm.ppf(0.975) * stds)
    # By Wilks' theorem, twice the gain over the true parameters is about χ² with 5 degrees of freedom.
    constant, turning, true = (results[x][0][0] for x in ("Constant wind", "Turning wind", "True parameters"))
    assert constant <= turning and 0 <= 2 * (turning - true) < stats.chi2(5).ppf(0.999)
    assert (tmp_path / "plume.png").stat().st_size > 10_000
