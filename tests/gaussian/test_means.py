"""Means that a field cannot take as they are: random ones beside data, and ones that jump."""

import functools

import numpy as np
import pytest
from firedrake import *

from firedrake_whitenoise import MLMC, MaternField, MLMCWarning, Observations, RandomConstant, WhiteNoise, pad

pytestmark = pytest.mark.filterwarnings("error:The mean")

DATA = Observations([1, 5], [3, 3.5], error=0.1)


@functools.cache
def column(cells=18):
    return FunctionSpace(IntervalMesh(cells, 30), "CG", 1)


def field(V=None, **options):
    return MaternField(V or column(), **{"nu": 1.5, "length": 8} | options)


def layers(mesh, values=(3, -6, 2)):
    z, (top, middle, bottom) = SpatialCoordinate(mesh)[0], map(Constant, values)
    return conditional(z < 10, top, conditional(z < 20, middle, bottom))


def by_cell(expression, mesh=None):
    return Function(FunctionSpace(mesh or column().mesh(), "DG", 0)).interpolate(expression)


@pytest.mark.parallel([1, 2])
def test_a_random_mean_with_data_is_warned_of():
    c, other = RandomConstant(seed=1), field(seed=2)
    for mean in c, 1 + 2 * c, other, c * other:
        with pytest.warns(UserWarning, match="do not inform that mean.*trend="):
            u = field(mean=mean, observations=DATA)
        u.sample()
        field(mean=mean)
    for mean in float(c), other.copy(deepcopy=True):
        field(mean=mean, observations=DATA)


def padded(V):
    noise = WhiteNoise(pad(V, 12))
    return {"noise": noise, "mean": layers(noise.function_space().mesh())}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [
        lambda V: {"mean": by_cell(layers(V.mesh())), "std": 1e-9},
        lambda V: {"mean": by_cell(layers(V.mesh())), "std": 2, "observations": DATA},
        lambda V: {"mean": by_cell(layers(V.mesh(), (-25, -28, -25)))},
        lambda V: {"mean": by_cell(layers(V.mesh(), (3e-9, 1e-9, 3e-9))), "std": 1e-10},
        lambda V: {"mean": layers(V.mesh())},
        lambda V: {
            "V": VectorFunctionSpace(V.mesh(), "CG", 2, dim=2),
            "mean": as_vector([1, layers(V.mesh())]),
        },
        lambda V: {"V": FunctionSpace(V.mesh(), "Bernstein", 2), "mean": layers(V.mesh())},
        padded,
    ],
)
def test_a_large_jump_is_warned_of_once(options):
    with pytest.warns(UserWarning, match=r"mean jumps.*layers \+ u"):
        u = field(**options(column()))
    u.sample()


@pytest.mark.parallel([1, 2])
def test_a_kink_is_no_jump():
    z, step = SpatialCoordinate(column().mesh())[0], Constant(0)
    u = field(mean=conditional(z < 14, z, 28 - z + step), std=0.1)
    step.assign(8)
    with pytest.warns(UserWarning, match="mean jumps"):
        u.sample()


@pytest.mark.parallel([1, 2])
def test_small_jumps_and_smooth_means_are_not_until_they_change():
    mesh = column().mesh()
    z = SpatialCoordinate(mesh)[0]
    field(mean=9 * sin(z), std=0.01)
    field(mean=by_cell(z), std=0.01)
    field(mean=by_cell(layers(mesh, (3, 3.05, 3))), std=1e-9)
    u, v = (
        field(mean=(mean := by_cell(layers(mesh, (0, 0.5, 0))))),
        field(mean=4 * mean, std=(std := Constant(5))),
    )
    std.assign(1)
    with pytest.warns(UserWarning, match="mean jumps"):
        v.sample()
    mean.assign(10 * mean)
    with pytest.warns(UserWarning, match="mean jumps"):
        u.sample()


def test_layers_that_are_added_afterwards_leak_as_they_should():
    V = column()
    K, h, v = exp(by_cell(layers(V.mesh())) + field(std=1e-9)), Function(V), TestFunction(V)
    ends = [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
    solve(K * TrialFunction(V).dx(0) * v.dx(0) * dx == Constant(0) * v * dx, h, bcs=ends)
    assert assemble(K * h.dx(0) ** 2 * dx) == pytest.approx(0.1 / np.exp([-3, 6, -2]).sum())


@pytest.mark.parametrize(
    "kind, message",
    [
        ("jumps", "On level 1, the finest: The mean jumps"),
        ("random", "On level 0: The mean of"),
        ("copied", "On level 0: The mean of"),
    ],
)
def test_the_estimator_reports_both(kind, message):
    class Level:
        def __init__(self, level):
            V, c, self.copy = column(18 * 2**level), RandomConstant(), Constant(0)
            mean = {"jumps": c + layers(V.mesh()), "random": c, "copied": self.copy}[kind]
            self.u = field(V, mean=mean, observations=None if kind == "jumps" else DATA)
            self.noise = [self.u.noise, c]

        def __call__(self):
            self.copy.assign(float(self.noise[1]))
            return self.u.update().dat.data_ro.mean()

    with pytest.warns(MLMCWarning) as caught:
        MLMC(Level, seed=1).run([16, 16])
    assert any(message in str(each.message) for each in caught)
