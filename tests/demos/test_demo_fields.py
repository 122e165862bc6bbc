"""The demos of a field on the sphere and of an anisotropic one."""

import anisotropic
import numpy as np
import sphere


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
