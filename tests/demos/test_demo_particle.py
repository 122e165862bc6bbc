"""The demo of a particle's travel time to a well."""

import numpy as np
import particle
import pytest
from firedrake import *
from particle import POROSITY, PUMPING, SPILL, THICKNESS, WELL, WIDTH, Valley
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline


def by_the_head(valley, level):
    """The travel time from Firedrake's solution for a quadratic head, with splines and SciPy's integrator."""
    V = FunctionSpace(valley.log_k.function_space().mesh(), "CG", 2)
    v, head, x = TestFunction(V), Function(V), SpatialCoordinate(V.mesh())
    nodes = Function(VectorFunctionSpace(V.mesh(), "CG", 2)).interpolate(x).dat.data_ro
    # The sink is smeared over a small Gaussian, whose flow is that of a point from a few radii on.
    radius = WIDTH / (8 * 2**level)
    sink = exp(-((x[0] - WELL[0]) ** 2 + (x[1] - WELL[1]) ** 2) / radius**2) / (pi * radius**2)
    a = exp(valley.log_k) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=4)
    solve(a == -PUMPING / THICKNESS * sink * v * dx(degree=4), head, bcs=DirichletBC(V, 0, (3, 4)))

    order = np.lexsort(nodes.round(6).T[::-1])
    xs, ys = (np.unique(each) for each in nodes.round(6).T)
    h, log_k = (
        RectBivariateSpline(xs, ys, f.dat.data_ro[order].reshape(len(xs), -1))
        for f in (head, Function(V).interpolate(valley.log_k))
    )

    def velocity(t, point):
        return -np.exp(log_k.ev(*point)) / POROSITY * np.array([h.ev(*point, dx=1), h.ev(*point, dy=1)])

    def arrival(t, point):
        return np.hypot(*np.subtract(point, WELL)) - 2 * radius

    arrival.terminal = True
    time = solve_ivp(velocity, (0, 1e5), SPILL, events=arrival, rtol=1e-7).t_events[0][0]
    return time + np.pi * (2 * radius) ** 2 * POROSITY * THICKNESS / PUMPING


@pytest.fixture(scope="module")
def valley():
    return Valley(3, COMM_SELF)


def test_a_uniform_aquifer_has_the_time_of_the_method_of_images(valley):
    valley.log_k.assign(3)
    # The velocity is of first order. Allow half of one of the 32 cells from the spill to the well.
    assert valley.travel() == pytest.approx(particle.uniform_time(), rel=0.5 / 32)


def test_a_random_aquifer_has_the_time_that_a_quadratic_head_gives(valley):
    for index in 1, 3:  # One is 40% quicker than a uniform aquifer, and the other 50% slower.
        valley.noise.sample(index)
        assert valley() == pytest.approx(by_the_head(valley, 3), rel=0.5 / 32)


@pytest.mark.parallel([1, 2])
def test_the_variance_of_the_corrections_falls(tmp_path):
    result = particle.main(tmp_path, rmse=100, level=0, cost=lambda level: 4**level)
    variances = [level.variance for level in result.levels]
    assert result.converged and variances[2] < variances[1] < variances[0] / 4
    assert result.target["early"].value < particle.uniform_time() < result.mean
    assert COMM_WORLD.rank or (tmp_path / "particle.png").stat().st_size > 10_000


@pytest.mark.parallel(2)
def test_a_mesh_on_two_ranks_is_refused():
    with pytest.raises(ValueError, match="one rank, not 2"):
        particle.Tracker(Function(VectorFunctionSpace(UnitSquareMesh(2, 2), "DG", 0)))
