"""The demos of a field on the sphere, of an anisotropic one, and of one on a coast."""

import anisotropic
import coast
import numpy as np
import pytest
import sphere

from firedrake_whitenoise import matern_covariance


def test_sphere(tmp_path):
    _, sampled, exact = sphere.main(samples=1000, output=tmp_path)
    # Sampling leaves a standard error below 0.01, and the mesh a bias below 0.01.
    assert np.abs(sampled - exact).max() < 0.04
    assert 1.0 < exact[0] < 1.05
    assert (tmp_path / "sphere.png").stat().st_size > 10_000


def test_anisotropic(tmp_path):
    sampled, exact = anisotropic.main(samples=1500, output=tmp_path)
    # The standard error at a node is 0.026 to 0.037.
    assert np.abs(sampled - exact).max() < 0.15
    assert np.sqrt(np.mean((sampled - exact)[exact > 0.14] ** 2)) < 0.06
    assert (tmp_path / "anisotropic.png").stat().st_size > 10_000


def test_coast(tmp_path):
    with pytest.warns(UserWarning, match="walls are within") as caught:
        results, distance = coast.main(samples=1000, output=tmp_path)
    assert sum("variance" in str(each.message) for each in caught) == 1
    (plain, blocked), (padded, across), (exact, rescaled) = results.values()
    assert plain.min() < 0.5 and abs(padded - 1).max() < 0.05 and exact == pytest.approx(1)
    # The standard error of a sampled correlation is at most 0.032.
    assert across == pytest.approx(matern_covariance(distance, nu=coast.NU, length=coast.LENGTH), abs=0.1)
    assert abs(blocked) < 0.1 < across / 4 and rescaled == pytest.approx(blocked, abs=1e-9)
    assert (tmp_path / "coast.png").stat().st_size > 10_000
