"""What trends, sums and correlations refuse or warn of."""

import numpy as np
import pytest
from firedrake import *
from form_fields import elastic
from geostatistics import LOCAL, POINTS, REGIONAL, RHO, matern, scalars, vectors

from firedrake_whitenoise import FieldSum, MaternField, Observations, SPDEField, WhiteNoise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = Observations(POINTS, np.arange(8), error=1)


@pytest.mark.parallel([1, 2])
def test_bad_trends():
    V = scalars()
    x, y = SpatialCoordinate(V.mesh())
    line = Observations([[t, 0.1 + t / 3] for t in (0.1, 0.4, 0.6, 0.9)], [1, 2, 3, 4])
    edge = Observations([[0.1, 0], [0.7, 0]], [1, 2])
    for trend, data, error, text in [
        ([1], None, ValueError, "trend needs observations"),
        (1, DATA, TypeError, "list of terms"),
        (["x"], DATA, TypeError, r"trend\[0\]"),
        ([1, as_vector([x, y])], DATA, ValueError, r"trend\[1\] has shape"),
        ([1, SpatialCoordinate(UnitSquareMesh(1, 1))[0]], DATA, ValueError, "another mesh"),
        ([1, 1 / x], DATA, ValueError, r"trend\[1\] must be finite"),
        ([1, x, y], edge, ValueError, "3 unknown coefficients.*only 2 values"),
        ([1, y], edge, ValueError, "Term 1.*zero at all"),
        ([0], DATA, ValueError, "Term 0.*zero at all"),
        ([y, 1, x, x + 1e6], DATA, ValueError, "Term 3.*dependent on terms 1, 2 "),
        ([1, x, y], line, ValueError, "Term 2.*dependent on terms 0, 1 "),
        ([1, x + 6e5, y + 5e6], line, ValueError, "Term 2.*dependent on terms 0, 1 "),
    ]:
        with pytest.raises(error, match=text):
            matern(V, LOCAL, observations=data, trend=trend)
    with pytest.raises(NotImplementedError, match="rows 0, 1 would fix the trend exactly"):
        matern(V, LOCAL, boundary="dirichlet", observations=edge, trend=[1])
    with pytest.raises(ValueError, match="needs more observations"):
        matern(V, LOCAL, observations=edge, trend=[1, x]).log_likelihood()
    with pytest.raises(ValueError, match="no trend"):
        matern(V, LOCAL, observations=DATA, trend=[]).trend_coefficients()
    with pytest.raises(ValueError, match="No observation measures component 1"):
        matern(vectors(), LOCAL, observations=Observations(POINTS, np.arange(8), component=0), trend=[1])


@pytest.mark.parallel([1, 2])
def test_a_term_that_becomes_dependent_leaves_the_field_usable():
    (x, y), slope = SpatialCoordinate(scalars().mesh()), Constant(1)
    u = matern(scalars(), LOCAL, observations=DATA, trend=[x, x + slope * y])
    before = u.log_likelihood()
    slope.assign(0)
    for _ in range(2):
        with pytest.raises(ValueError, match="dependent"):
            u.sample()
    slope.assign(1)
    assert u.log_likelihood() == pytest.approx(before)


@pytest.mark.parallel([1, 2])
def test_a_term_that_jumps_is_warned_of_if_the_jump_is_large():
    V = FunctionSpace(IntervalMesh(18, 30), "CG", 1)
    options = {"nu": 1.5, "length": 8, "trend": [1, conditional(SpatialCoordinate(V.mesh())[0] < 10, 0, 1)]}
    MaternField(V, observations=Observations([2, 6, 15, 25], [1, 1.2, 1.3, 1.4]), **options)
    with pytest.warns(UserWarning, match="Term 1 of the trend jumps"):
        MaternField(V, observations=Observations([2, 6, 15, 25], [1, 1.2, 9, 9.4]), **options)


@pytest.mark.parallel([1, 2])
def test_a_transect_and_a_random_term_are_warned_of():
    (x, y), along = SpatialCoordinate(scalars().mesh()), np.linspace(0.1, 0.9, 7)
    transect = Observations(np.c_[along, 0.1 + along / 3].round(4), np.cos(along), error=1)
    matern(scalars(), LOCAL, observations=transect, trend=[1, x])
    with pytest.warns(UserWarning, match="hardly tell term 2"):
        matern(scalars(), LOCAL, observations=transect, trend=[1, x, y])
    with pytest.warns(UserWarning, match="term of the trend is random"):
        matern(scalars(), LOCAL, observations=DATA, trend=[1, matern(scalars(), REGIONAL, seed=1)])


@pytest.mark.parallel([1, 2])
def test_bad_correlations():
    V, x = VectorFunctionSpace(scalars().mesh(), "CG", 1, dim=3), SpatialCoordinate(scalars().mesh())[0]
    for space, correlation, error, text in [
        (scalars(), [[1]], ValueError, "only one"),
        (vectors(), 0.7, ValueError, "shape"),
        (V, RHO, ValueError, "shape"),
        (vectors(), [[1, 0.7], [0.6, 1]], ValueError, "not symmetric"),
        (vectors(), [[4, 0.7], [0.7, 1]], ValueError, "diagonal is not 1"),
        (vectors(), [[1, 1.2], [1.2, 1]], ValueError, "beyond ±1"),
        (vectors(), [[1, np.nan], [np.nan, 1]], ValueError, "not finite"),
        (V, [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], ValueError, "not positive semidefinite"),
        (vectors(), [[1, x], [x, 1]], NotImplementedError, "same everywhere"),
    ]:
        with pytest.raises(error, match=text):
            matern(space, LOCAL, correlation=correlation)
    with pytest.raises(ValueError, match="otherwise independent"):
        SPDEField(elastic(vectors()), correlation=RHO)
    u = matern(vectors(), LOCAL, correlation=[[1, rho := Constant(0.5)], [rho, 1]])
    rho.assign(-1.5)
    with pytest.raises(ValueError, match="beyond ±1"):
        u.sample()


@pytest.mark.parallel([1, 2])
def test_bad_components():
    for values, component, text in [
        (np.ones(3), [0, 1], "length of component is 2"),
        (np.ones(3), [0, -1, 0], "component, row 1 is -1"),
        (np.ones(3), [0, 0, 0.5], "component, row 2 is 0.5"),
        (np.ones(3), ["Cd", "Ni", "Cd"], "must hold numbers"),
        (np.ones((3, 2)), [0, 1, 0], "each row has one value"),
        (np.ones(3), [0, 2, 1], "row 1 is 2, which is too large"),
        (np.ones(3), None, "say with component="),
    ]:
        with pytest.raises(ValueError, match=text):
            matern(vectors(), LOCAL, observations=Observations(POINTS[:3], values, component=component))
    with pytest.raises(ValueError, match="Rows 0 and 2 give two exact values"):
        Observations(POINTS[[0, 0, 0]], [1, 2, 3], component=[0, 1, 0])


@pytest.mark.parallel([1, 2])
def test_bad_sums():
    V = scalars()
    a, b = matern(V, LOCAL, seed=1), matern(V, REGIONAL, seed=2)
    for fields, error, text in [
        (a, TypeError, "in a list"),
        ([], ValueError, "empty"),
        ([a, 2 * b], TypeError, "Part 1 is a Product"),
        ([a, a], ValueError, "same noise"),
        ([FieldSum([a, b]), matern(V, LOCAL, noise=b.noise)], ValueError, "1 and 2 have the same noise"),
        ([a, matern(V, REGIONAL, seed=[1])], ValueError, "same seed"),
        ([a, matern(V, LOCAL, std=exp(a))], ValueError, "among the parameters of the other"),
        ([a, matern(vectors(), LOCAL)], ValueError, "another space"),
        ([a, matern(V, LOCAL, observations=DATA)], ValueError, "give them to the FieldSum"),
        ([a, matern(V, LOCAL, noise=WhiteNoise(V, times=[0, 1]))], ValueError, "different times"),
    ]:
        with pytest.raises(error, match=text):
            FieldSum(fields)
    with pytest.raises(TypeError, match="positional"):
        FieldSum(a, b)
    with pytest.raises(NotImplementedError, match="map for each noise"):
        FieldSum([a, b]).apply(a.noise)


@pytest.mark.parallel([1, 2])
def test_close_points_are_found_in_a_component_with_small_units():
    """They are named by their rows, and ``subgrid=True`` mends them, in a sum with a trend too."""
    V, units = VectorFunctionSpace(UnitSquareMesh(10, 10), "CG", 1, dim=2), np.array([1e4, 1e-4])
    points, component = np.r_[POINTS, [[0.53, 0.42], [0.531, 0.42]]], np.r_[np.arange(8) % 2, 1, 1]
    values = (7 + np.r_[np.cos(np.arange(8)), 1, 0.5]) * units[component]

    def kriged(subgrid):
        parts = [MaternField(V, nu=0.5, length=k, std=units, correlation=RHO) for k in (0.5, 1)]
        data = Observations(points, values, component=component, subgrid=subgrid)
        mean = FieldSum(parts, observations=data, trend=[1]).expectation().dat.data_ro / units
        return max(V.comm.allgather(abs(mean - 7).max(initial=0)))

    with pytest.warns(UserWarning, match="rows 8, 9 are closer together.*e-05.*mean of component 1"):
        assert kriged(False) > 5
    assert kriged(True) < 1.5
