"""A subclass of GaussianField that gives only its map and the transpose."""

import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from form_fields import POINTS, Problem, close, ragged, reading, transport
from helpers import dense, gathered, mass_matrix
from matern_helpers import covariance
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

from firedrake_whitenoise import GaussianField, Observations, RepeatedSolver, SPDEField, WhiteNoise, pad
from firedrake_whitenoise.gaussian import posterior

on_ranks = pytest.mark.parallel([1, 2])


class Solved(GaussianField):
    """It solves ``a``, and takes ``back`` for the adjoint. Both solvers return one and the same Function."""

    def __init__(self, V, a, back=None, bcs=None, **options):
        space = a.arguments()[0].function_space()
        self.rhs, self.z = Cofunction(space.dual()), Function(space)
        forms = a, adjoint(a) if back is None else back
        self.solvers = [RepeatedSolver(form == self.rhs, self.z, bcs=bcs) for form in forms]
        super().__init__(V, **options)

    def apply(self, load, which=0):
        self.rhs.assign(load)
        self.solvers[which].solve()
        return self.z

    def transpose(self, dual):
        return self.apply(dual, 1)


class Curl(GaussianField):
    """A vector field without divergence, from a scalar field and its noise."""

    def __init__(self, potential, **options):
        self.potential, Q = potential, potential.function_space()
        V = VectorFunctionSpace(Q.mesh(), "DG", 0)
        self.curl = assemble(interpolate(curl(TrialFunction(Q)), V))
        super().__init__(V, noise=potential.noise, **options)

    def apply(self, load):
        return assemble(action(self.curl, self.potential.apply(load)))

    def transpose(self, dual):
        return self.potential.transpose(assemble(action(adjoint(self.curl), dual)))


@pytest.fixture
def V():
    return FunctionSpace(ragged(), "CG", 1)


@on_ranks
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("many", [False, True])
def test_it_gets_the_rest_and_follows_its_constants(V, declared, many, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 0 if many else 100)
    D, H, M, values = Constant(0.05), reading(V, POINTS), mass_matrix(V), np.array([1, 0, -1, 0.5])
    options, a = {"parameters": [D]} if declared else {}, transport(V, D)
    plain, given = (
        Solved(V, a, observations=x, **options) for x in (None, Observations(POINTS, values, error=0.2))
    )
    for value in 0.05, 0.2:
        D.assign(value)
        C = Problem([a], [], []).covariance()
        gain = np.linalg.solve(H @ C @ H.T + 0.04 * np.eye(4), H @ C).T
        assert close(gathered(given.expectation()), gain @ values, 1e-7)
        for z, right in (plain, C), (given, C - gain @ H @ C):
            assert close(gathered(z.variance()), right.diagonal(), 1e-7)
            assert close(z.modes(3)[0], scipy.linalg.eigvalsh(M @ right @ M, M)[:-4:-1], 1e-7)
            x = z.covariance.sample()
            assert close(gathered(z.covariance.apply_inverse(x)), np.linalg.solve(right, gathered(x)), 1e-5)
    assert close(covariance(plain), C)


@on_ranks
def test_its_noise_may_be_in_another_space(V):
    z = Curl(SPDEField(transport(V)), exact_variance=True, std=[1, 2])
    G = dense(z.curl.petscmat)
    C = G @ Problem([transport(V)], [], []).covariance() @ G.T
    scales = np.resize([1, 2], len(C)) / np.sqrt(C.diagonal())
    assert close(covariance(z), C * np.outer(scales, scales))


@on_ranks
def test_it_may_be_solved_on_a_padding():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    box = pad(V, 0.4)
    z = Solved(V, transport(box), noise=WhiteNoise(box, seed=1))
    assert close(gathered(z), gathered(SPDEField(transport(box), V=V, seed=1)))


def test_the_tape_follows_the_noise_and_is_not_silent_about_anything_else(V):
    k = Function(V).assign(0.05)
    a = transport(V, k)
    declared, undeclared = Solved(V, a, parameters=[k], seed=1), Solved(V, a, seed=1)
    with set_working_tape():
        continue_annotation()
        try:
            controls, J = [Control(declared.noise), Control(k)], assemble(declared.update() ** 2 * dx)
            with pytest.warns(UserWarning, match=r"what Solved.apply reads.*parameters="):
                undeclared.update()
        finally:
            pause_annotation()
        right = 2 * Problem([a], [], []).response().T @ mass_matrix(V) @ gathered(declared)
        assert close(gathered(ReducedFunctional(J, controls[0]).derivative()), right)
        with pytest.raises(NotImplementedError, match="Solved.update with respect to its parameters"):
            ReducedFunctional(J, controls[1]).derivative()


@on_ranks
def test_a_wrong_transpose_is_found_behind_a_dominant_mode_and_after_a_change(V):
    square = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    x, y = SpatialCoordinate(square.mesh())
    gyre = transport(
        square, wind=curl(Function(square).interpolate(sin(pi * x) * sin(pi * y))), reaction=1e-4
    )
    Solved(square, gyre)
    with pytest.raises(ValueError, match="not the transpose"):
        Solved(square, gyre, back=gyre)
    wind = Constant((0.0, 0.0))
    a = transport(V, wind=wind)
    fields = [Solved(V, a, back=a, **options) for options in ({}, {"parameters": [wind]})]
    wind.assign(np.array([2.0, 0.0]))
    for z in 2 * fields:
        with pytest.raises(ValueError, match="not the transpose"):
            z.variance()


def test_a_map_that_would_be_ignored_is_warned_of(V):
    class Doubled(SPDEField):
        apply, transpose = Solved.apply, Solved.transpose

    with pytest.warns(UserWarning, match="Doubled's own apply and transpose have no effect"):
        Doubled(transport(V))


@on_ranks
def test_mistakes_are_named(V):
    class Half(GaussianField):
        def apply(self, load):
            return load

    class Dual(Half):
        transpose = Half.apply

    a, other = transport(V), FunctionSpace(ragged(), "CG", 2)
    for error, text, call in [
        (TypeError, "GaussianField does not define both", lambda: GaussianField(V)),
        (TypeError, "Half does not define both", lambda: Half(V)),
        (TypeError, "Dual.apply must return a Function, not Cofunction", lambda: Dual(V)),
        (ValueError, "not the transpose", lambda: Solved(V, a, back=a)),
        (
            ValueError,
            "not the transpose",
            lambda: Solved(V, transport(V, wind=(0.02, 0.0)), back=transport(V, wind=(0.02, 0.0))),
        ),
        (ValueError, "not linear", lambda: Solved(V, a, bcs=DirichletBC(V, 1, "on_boundary"))),
        (ValueError, "Return one in V", lambda: Solved(other, a, noise=WhiteNoise(V))),
        (TypeError, "parameters must be a list", lambda: Solved(V, a, parameters=[0.1])),
        (ValueError, "mixed", lambda: Solved(V * V, a)),
    ]:
        with pytest.raises(error, match=text):
            call()


def test_a_subclass_may_take_a_function_as_its_second_argument(V):
    """Firedrake makes its copies with two arguments too."""

    class Reacting(Solved):
        def __init__(self, V, reaction):
            super().__init__(V, transport(V, reaction=reaction), seed=1)

    z = Reacting(V, Function(V).assign(1))
    assert close(gathered(z), gathered(SPDEField(transport(V), seed=1)))
    assert type(z.copy()) is type(z.subfunctions[0]) is Function
