"""The demo of a timber beam's reliability."""

import warnings

import numpy as np
import pytest
import reliability as demo
from scipy.integrate import simpson

from firedrake_whitenoise import MLMCWarning, RepeatedEvaluator


def test_the_moments_are_those_of_the_flexibility_method():
    """With both ends clamped, the curvature has no mean and no first moment."""
    beam, x = demo.Beam(3), np.linspace(0, demo.SPAN, 1201)
    for noise in beam.noise:
        noise.sample(3)
    beam()
    flexibility = np.exp(-RepeatedEvaluator(beam.log_modulus, x[:, None])())
    shapes = np.array([x**0, x, float(beam.load) * x * (demo.SPAN - x) / 2])
    products = simpson(shapes[:2, None] * shapes * flexibility, x=x)
    moments = np.r_[np.linalg.solve(products[:, :2], -products[:, 2]), 1] @ shapes
    expected = abs(moments * flexibility) * demo.DEPTH / 2 / demo.INERTIA / demo.BREAKING_STRAIN
    assert beam.profile() == pytest.approx(expected[::10], abs=1e-5)


def test_the_steered_probability_agrees_with_plain_samples_and_has_both_ends(tmp_path):
    warnings.simplefilter("error", MLMCWarning)
    options = {"rtol": 0.15, "limits": [0.55], "samples": 12_000, "cost": lambda level: 2**level}
    failure, curve, plain = demo.main(tmp_path, **options)
    assert failure.converged and "2 design points" in failure.levels[0].method
    assert "rays" in curve[0.55].levels[0].method
    assert abs(curve[0.55].value - plain.sf(0.55).value) < 4 * np.hypot(curve[0.55].rmse, plain.sf(0.55).rmse)
    profile = failure.most_probable().profile()
    assert profile.max() == pytest.approx(1, abs=1e-4) and profile.argmax() in (0, len(profile) - 1)
    assert (tmp_path / "reliability.png").stat().st_size > 10_000
