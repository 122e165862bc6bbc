import math

import numpy as np
import pytest
from firedrake import Constant
from scipy.integrate import quad
from scipy.stats import gamma, lognorm

from firedrake_whitenoise import lognormal_parameters, matern_covariance
from firedrake_whitenoise.linear.powers.rational import approximate_power
from firedrake_whitenoise.spde.matern.equation import robin_coefficient


def test_covariance_of_half_integer_orders():
    r = np.array([[0, 1e-300, 1e-9], [0.1, 0.7, 40]])
    z = 2 * r / 0.3
    assert matern_covariance(r, nu=0.5, length=0.3, std=2) == pytest.approx(4 * np.exp(-z), rel=1e-12, abs=0)
    z = math.sqrt(12) * r / 0.3
    assert matern_covariance(-r, nu=1.5, length=0.3) == pytest.approx((1 + z) * np.exp(-z), rel=1e-12, abs=0)


@pytest.mark.parametrize("nu", [1, 7, 31, 39.9, 40, 100, 5000])
def test_covariance_is_a_gamma_mixture_of_gaussians(nu):
    for r in [1e-12, 1e-6, 1e-3, 0.3, 1, 2]:
        exact = quad(
            lambda g, r=r: gamma.pdf(g, nu) * math.exp(-2 * nu * r * r / g),
            *gamma.ppf([1e-15, 1 - 1e-15], nu),
            points=[1e-9, 1e-6, 1e-3] if nu == 1 else None,
            epsabs=1e-13,
            epsrel=1e-12,
        )[0]
        assert matern_covariance(r, nu=nu, length=1) == pytest.approx(exact, abs=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("nu", [0.01, 1, 39, 200, 1e12])
def test_covariance_at_the_ends_of_its_range(nu):
    assert matern_covariance(0, nu=nu, length=0.2, std=3) == 9
    assert isinstance(matern_covariance(0, nu=nu, length=0.2), float)
    assert list(matern_covariance([1e30, np.inf], nu=nu, length=0.2)) == [0, 0]
    assert np.isnan(matern_covariance(np.nan, nu=nu, length=0.2))


@pytest.mark.parametrize("bad", [{"nu": 0}, {"nu": np.nan}, {"length": -1}, {"length": np.inf}, {"std": -1}])
def test_covariance_refuses_bad_parameters(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        matern_covariance(1, **{"nu": 1, "length": 1} | bad)


def test_lognormal_parameters():
    mean, std = lognormal_parameters(3, 0.7)
    law = lognorm(s=std, scale=math.exp(mean))
    assert (law.mean(), law.std()) == pytest.approx((3, 0.7), rel=1e-13)
    assert [float(e) for e in lognormal_parameters(Constant(3), 0.7)] == pytest.approx([mean, std], rel=1e-13)
    assert lognormal_parameters([3, 1], [0.7, 1e-12])[1] == pytest.approx([std, 1e-12], rel=1e-13, abs=0)
    for bad in (0, 1), (1, -1), (np.nan, 1):
        with pytest.raises(ValueError, match="must be"):
            lognormal_parameters(*bad)


@pytest.mark.parametrize("top, tolerance", [(2, 1e-4), (1e4, 1e-4), (1e14, 1e-4), (1e5, 1e-12)])
@pytest.mark.parametrize("k", [0.2501, 0.75, 0.9999, 1 - 1e-9, 1 + 1e-9, 1.00002, 1.5, 16.3])
def test_partial_fractions_meet_the_tolerance_with_few_terms(k, top, tolerance):
    power = approximate_power(k, top, tolerance)
    x = np.geomspace(1, top, 5001)
    fractions = power.constant + (np.array(power.residues) / np.add.outer(x, power.shifts)).sum(axis=1)
    assert np.abs((fractions * x ** (k - power.whole)) ** 2 - 1).max() <= tolerance
    assert len(power.shifts) <= 1.5 + math.log(8 / tolerance) * math.log(16 * top) / (2 * math.pi**2)


def test_robin_coefficient_where_it_is_known():
    assert robin_coefficient(0.5) == pytest.approx(1, rel=1e-10)
    assert robin_coefficient(1.5) == pytest.approx(math.sqrt(2) - 1, rel=1e-10)
