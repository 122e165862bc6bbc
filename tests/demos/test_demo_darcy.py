"""The Darcy demo, against the reference value and the rates of the theory."""

import darcy
import darcy_reference
import numpy as np
import pytest
from darcy_reference import REFERENCE, REFERENCE_ERROR
from firedrake import *

from firedrake_whitenoise import MLMC


@pytest.mark.parametrize("options", [{"rmse": 2e-6, "sampling": "random"}, {"rmse": 5e-7}], ids=str)
def test_the_demo_finds_the_reference_value(tmp_path, capsys, options):
    result = darcy.main(output=tmp_path / "new", cost=lambda level: 4**level, **options)
    assert [level.cost for level in result.levels] == [4**level for level in range(len(result.levels))]
    assert result.converged and abs(result.mean - REFERENCE) < 3 * options["rmse"]
    assert 1.5 < result.alpha < 2.5 and 3.3 < result.beta < 4.7
    assert not result.warnings and result.saving > 20
    assert str(result) in capsys.readouterr().out
    assert (tmp_path / "new" / "darcy.png").read_bytes().startswith(b"\x89PNG")


def test_a_short_computation_agrees_with_the_reference_value():
    """Four standard errors give a false-alarm rate near 1e-4."""
    value, error, bias = darcy_reference.expected_norm({8: 4000, 16: 1000, 32: 200, 64: 60}, seed=2)
    window = 4 * error + bias + REFERENCE_ERROR
    assert abs(value - REFERENCE) < window < 1e-3 * REFERENCE  # The field's whole effect is 4%.


def test_the_reference_solver_converges_to_the_sine_series():
    """With a constant conductivity the error is a h² + O(h⁴ log h), where h⁴ is 1e-6 on the coarser grid."""
    i, j = np.ix_(*[np.arange(1.0, 200, 2)] * 2)
    exact = 64 / np.pi**8 * np.sum((i * j * (i**2 + j**2)) ** -2)
    coarse, fine = (darcy_reference.squared_norms(np.ones((1, n + 1, n + 1)))[0] for n in (32, 64))
    assert (4 * fine - coarse) / 3 == pytest.approx(exact / np.e**2, rel=np.log(32) / 32**4)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_inner_box_is_embedded(dim):
    box = darcy.embedded_mesh(0.5, dim)
    volumes = [assemble(1 * dx(label, domain=box)) for label in (darcy.INNER, darcy.OUTER)]
    assert volumes == pytest.approx([1, 2**dim - 1])


@pytest.mark.parallel(2)
def test_the_model_does_not_depend_on_the_ranks():
    def mean(comm):
        def model(level):
            return darcy.Darcy(darcy.embedded_mesh(0.25 / 2**level, comm=comm), length=0.5)

        return MLMC(model, seed=1).run([3, 2]).mean

    assert mean(COMM_WORLD) == pytest.approx(mean(COMM_SELF), rel=1e-9)
