"""The warning of a field whose variance is off, against the variance that it really has."""

import re
import warnings

import numpy as np
import pytest
from firedrake import *
from helpers import gathered, moved
from matern_helpers import carved, from_centre, nodes

from firedrake_whitenoise import MaternField, WhiteNoise, pad
from firedrake_whitenoise.linear import solver as solvers
from firedrake_whitenoise.linear.powers.diagonal import Nodes


def P(mesh, degree=1):
    return FunctionSpace(mesh, "CG", degree)


def warnings_of(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = job()
    return result, [each for each in caught if each.category is UserWarning]


def channel(**options):
    return MaternField(P(RectangleMesh(100, 2, 10, 0.01)), **{"nu": 1, "length": 1} | options)


def square(n=24, **options):
    return MaternField(P(UnitSquareMesh(n, n)), **{"nu": 1, "length": 0.25} | options)


def aquifer(margin):
    V = P(RectangleMesh(20, 20, 500, 10))
    return MaternField(V, nu=1, length=np.diag([300.0, 6]), noise=WhiteNoise(pad(V, margin, graded=True)))


def sea(width, **options):
    """A square sea, with an inlet that has about 0.8 ``width`` times as many nodes."""
    mesh = carved(2, 40, lambda x: (x[:, 0] < 0.5) | (abs(x[:, 1] - 0.5) < 0.5 * width))
    squeeze = lambda x: np.where(x[:, :1] > 0.51, [0.5, 0.5] + (x - 0.5) * [2, 0.01], x)  # noqa: E731
    return MaternField(P(moved(mesh, squeeze)), **{"nu": 3, "length": 0.2} | options)


def creek():
    """A square sea with 1% of its nodes in an inlet."""
    mesh = carved(2, 60, lambda x: (x[:, 0] < 0.75) | (abs(x[:, 1] - 0.51) < 0.008))
    return moved(mesh, lambda x: np.where(x[:, :1] > 0.76, [0.75, 0.5] + (x - [0.75, 0.5]) * [2, 0.01], x))


def barrier():
    mesh = moved(
        UnitSquareMesh(40, 24),
        lambda x: np.c_[np.interp(x[:, 0], [0, 0.4, 0.6, 1], [0, 0.49, 0.51, 1]), x[:, 1]],
    )
    cells = Function(FunctionSpace(mesh, "DG", 0))
    length = cells.interpolate(conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 0.01, 0.05, 1.0))
    return MaternField(P(mesh), nu=1, length=length)


def tight_margin():
    V = P(RectangleMesh(200, 1, 5, 0.01))
    return MaternField(V, nu=3, length=1, noise=WhiteNoise(pad(V, 0.005)))


FAULTY = {
    "channel": (lambda: channel(nu=3), "walls are within"),
    "channel, just off": (channel, "walls are within"),
    "channel, Neumann": (lambda: channel(boundary="neumann"), "walls are within"),
    "channel, Dirichlet": (lambda: channel(boundary="dirichlet"), "walls are within"),
    "small domain": (lambda: square(12, length=20), "walls are within"),
    "beam": (lambda: MaternField(P(BoxMesh(40, 2, 2, 8, 0.02, 0.02)), nu=2.5, length=1), "walls are within"),
    "inlet": (lambda: sea(0.15), "walls are within"),
    "small sphere": (lambda: MaternField(P(UnitIcosahedralSphereMesh(2)), nu=1, length=12), "has no wall"),
    "aquifer": (lambda: aquifer(450), "margin for each axis"),
    "tight margin": (tight_margin, "margin of 1.5"),
    "barrier": (barrier, "length changes much"),
    "rough": (lambda: square(nu=0.05), "refine the mesh"),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", FAULTY)
def test_one_warning_with_the_range_the_place_the_cause_and_the_ways_out(name):
    make, cause = FAULTY[name]
    field, (warning,) = warnings_of(make)
    text, variance = str(warning.message), gathered(field.variance())
    assert warning.filename == __file__ and cause in text
    assert "exact_variance=True" in text and "check_variance=False" in text
    pattern = r"on about (\d+)% .* from about (\S+) to (\S+) times .* is (\S+) times at \((.*?)\)"
    *numbers, place = re.search(pattern, text).groups()
    share, low, high, worst = map(float, numbers)
    there = np.linalg.norm(nodes(field.function_space()) - np.array(place.split(","), float), axis=1).argmin()
    assert worst == pytest.approx(variance[there], rel=0.06)  # It is given to two digits.
    assert 0.94 * variance.min() <= low <= worst <= high <= 1.06 * variance.max()
    real = np.mean((variance > 0) & (variance < 0.5) | (variance > 2))  # A Dirichlet wall asks for its zeros.
    assert real > 0.05 and real / 3 < share / 100 < 3 * real


SOUND = {
    "box": square,
    "box of one length": lambda: square(length=1),
    "Dirichlet": lambda: square(boundary="dirichlet"),
    "Dirichlet, smooth": lambda: square(boundary="dirichlet", nu=3, length=0.4),
    "Neumann": lambda: square(boundary="neumann"),
    "Neumann, smooth": lambda: square(boundary="neumann", nu=3, length=0.4),
    "Dirichlet cube": lambda: MaternField(P(UnitCubeMesh(8, 8, 8)), nu=2.5, length=0.4, boundary="dirichlet"),
    "Neumann cube": lambda: MaternField(P(UnitCubeMesh(8, 8, 8)), nu=2.5, length=0.4, boundary="neumann"),
    "Neumann sphere": lambda: MaternField(
        P(UnitIcosahedralSphereMesh(2)), nu=1, length=1, boundary="neumann"
    ),
    "one short inlet": lambda: MaternField(P(creek()), nu=3, length=0.2),
    "std": lambda: square(std=100),
    "hole": lambda: MaternField(P(carved(2, 24, lambda x: from_centre(x) > 0.1)), nu=1, length=0.3),
    "aquifer": lambda: aquifer([450, 9]),
    "switched off": lambda: channel(nu=3, check_variance=False),
    "rescaled": lambda: channel(nu=3, exact_variance=True),
    "Bernstein": lambda: MaternField(FunctionSpace(UnitSquareMesh(8, 8), "Bernstein", 3), nu=1, length=0.3),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name, caplog):
    assert not warnings_of(SOUND[name])[1] and not caplog.text


@pytest.mark.parallel([1, 2])
def test_multigrid_gives_the_same_verdicts(monkeypatch):
    monkeypatch.setattr(solvers, "_direct_pays", lambda *_: False)
    assert len(warnings_of(lambda: sea(0.15))[1]) == 1
    assert not warnings_of(square)[1]


def test_dofs_that_are_not_values_are_checked_at_the_vertices():
    V = FunctionSpace(RectangleMesh(40, 1, 10, 0.01), "Bernstein", 2)
    (warning,) = warnings_of(lambda: MaternField(V, nu=3, length=1))[1]
    assert "walls are within" in str(warning.message)


def test_a_new_length_is_checked_until_it_has_warned():
    length = Constant(0.25)
    field, counts = square(length=length), []
    for value in 0.3, 20, 30:
        length.assign(value)
        counts.append(len(warnings_of(field.sample)[1]))
    assert counts == [0, 1, 0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters", [None, {"pc_type": "gamg"}])
@pytest.mark.filterwarnings("ignore:The field's variance")
def test_the_check_disturbs_neither_noise_nor_solvers(parameters):
    V, results = P(RectangleMesh(100, 2, 10, 0.01)), []
    for check in True, False:
        noise = WhiteNoise(V, seed=1).sample(7)
        u = MaternField(V, nu=2.5, length=1, noise=noise, check_variance=check, solver_parameters=parameters)
        results.append(np.r_[noise.index, gathered(noise), gathered(u), gathered(u.sample()), noise.index])
    assert results[0] == pytest.approx(results[1], rel=1e-9, abs=1e-13) and results[0][-1] == 8


def test_a_sound_field_takes_few_solves(monkeypatch):
    probes, original = [], Nodes.variance_at
    monkeypatch.setattr(Nodes, "variance_at", lambda *arguments: probes.append(1) or original(*arguments))
    square(64)
    assert 0 < len(probes) <= 6
