"""Derivatives of samples, projections and covariances, by Taylor tests against fresh computations."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, minimize, taylor_test
from form_fields import elastic, transport
from helpers import distorted, gathered
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

from firedrake_whitenoise import (
    FieldSum,
    MaternField,
    Observations,
    SPDEField,
    SupermeshProjector,
    WhiteNoise,
    pad,
)
from firedrake_whitenoise.gaussian import posterior

pytestmark = pytest.mark.filterwarnings("ignore:.*(variance|Cells of diameter):UserWarning")
everywhere = pytest.mark.parallel([1, 2])

DATA = Observations([[0.3, 0.4], [0.9, 1], [0.6, 0.1]], [1, -2, 0.5], error=[0, 0.3, 0.1])


@pytest.fixture
def V():
    with set_working_tape():
        yield FunctionSpace(distorted(UnitSquareMesh(4, 4)), "CG", 1)


def taped(functional, variable):
    continue_annotation()
    try:
        control = Control(variable)
        return ReducedFunctional(functional(), control)
    finally:
        pause_annotation()


def variable(mesh, kind):
    x, y = SpatialCoordinate(mesh)
    space = FunctionSpace(mesh, *{"real": ("R", 0), "linear": ("CG", 1), "cellwise": ("DG", 0)}[kind])
    if kind == "real":
        return Function(space, val=0.8), Function(space, val=0.3)
    return Function(space).interpolate(0.7 + x * y / 3), Function(space).interpolate(cos(3 * x + y) / 6)


def check(functional, f, h, hessian=False):
    """The replay equals a fresh computation, and the gradient and the tangent are of second order."""
    J, before = taped(functional, f), f.copy(deepcopy=True)
    slope = gathered(J.derivative()) @ gathered(h)
    assert abs(slope) > 1e-6 and J.tlm(h) == pytest.approx(slope, rel=1e-7)
    assert taylor_test(J, f, h) > 1.9
    ahead, behind = (J(f._ad_add(h._ad_mul(step))) for step in (1e-4, -1e-4))
    assert (ahead - behind) / 2e-4 == pytest.approx(slope, rel=1e-6, abs=1e-9)  # Taylor's test is blunter.
    if hessian:
        J(f), J.derivative()
        assert taylor_test(J, f, h, dJdm=slope, Hm=gathered(J.hessian(h)) @ gathered(h)) > 2.8
    other = f.copy(deepcopy=True)
    other.dat.data[:] += 0.01 * h.dat.data_ro
    replayed = J(other)
    assert np.array_equal(gathered(f), gathered(before))
    f.assign(other)
    assert replayed == pytest.approx(functional(), rel=1e-9)


def nonlinear(u):
    return assemble(
        cos(inner(u, u) / 4) * (1 + SpatialCoordinate(u.function_space().mesh())[0]) * dx(degree=4)
    )


@everywhere
@pytest.mark.parametrize("kind", ["real", "linear", "cellwise"])
@pytest.mark.parametrize(
    "name, nu", [("mean", 1), ("std", 1.3), *(("length", nu) for nu in (0.4, 1, 1.6, 3))]
)
def test_parameters(V, name, nu, kind):
    f, h = variable(V.mesh(), kind)
    u = MaternField(V, **{"nu": nu, "length": 0.7, "std": 1.5, "mean": 0.5, "seed": 1} | {name: f * f})
    check(lambda: nonlinear(u.sample(1)) + nonlinear(u.sample(2)), f, h)


def tilted(f):
    return as_matrix([[f, 0.2 * f * f], [0.2 * f * f, 0.6]])


OPTIONS = {
    "all at once": lambda V, f: {"mean": f, "std": exp(f), "length": f},
    "a matrix": lambda V, f: {"length": tilted(f)},
    "dirichlet": lambda V, f: {"length": f, "boundary": "dirichlet", "nu": 1.5},
    "rescaled": lambda V, f: {"std": f, "exact_variance": True},
    "conditioned": lambda V, f: {"mean": f * f, "observations": DATA},
    "in time": lambda V, f: {"mean": f, "std": f, "noise": WhiteNoise(V, times=[0, 0.3], seed=1)},
    "padded": lambda V, f: {"mean": f, "std": f, "noise": WhiteNoise(pad(V, 0.4), seed=1)},
}


@everywhere
@pytest.mark.parametrize("kind", ["real", "linear"])
@pytest.mark.parametrize("name", [*OPTIONS, "vector", "on the padding", "expectation"])
def test_with_other_options(V, name, kind):
    outer = pad(V, 0.4) if name == "on the padding" else V
    f, h = variable(outer.mesh(), kind)
    if name in OPTIONS:
        options = OPTIONS[name](V, f)
    elif name == "vector":
        V, options = (
            VectorFunctionSpace(V.mesh(), "CG", 1),
            {"mean": as_vector([1, f]), "std": f, "length": f},
        )
    else:
        options = {"mean": f, "noise": WhiteNoise(outer, seed=1)}
        options |= {"observations": DATA} if name == "expectation" else {"length": f, "std": f}
    u = MaternField(V, **{"nu": 1, "length": 0.7} | ({} if "noise" in options else {"seed": 1}) | options)
    check(lambda: nonlinear(u.expectation() if name == "expectation" else u.update()), f, h)


@everywhere
@pytest.mark.parametrize("assigned", [False, True])
@pytest.mark.parametrize("name", ["plain", "fractional", "varying", "conditioned", "padded", "its field"])
def test_the_noise(V, name, assigned):
    outer = pad(V, 0.4) if name == "padded" else V
    W, (f, h), v = WhiteNoise(outer, seed=1), variable(outer.mesh(), "linear"), TestFunction(outer)
    options = {
        "fractional": {"nu": 0.7},
        "varying": {"length": 0.6 + SpatialCoordinate(V.mesh())[0] / 3},
        "conditioned": {"observations": DATA},
    }.get(name, {})
    u = MaternField(V, **{"nu": 1, "length": 0.7, "std": 2, "noise": W} | options)

    def functional():
        if assigned:
            W.assign(assemble(f * v * dx))
        return nonlinear(W.field if name == "its field" else u.update())

    if assigned:
        check(functional, f, h, hessian=True)
    else:
        check(functional, W, assemble(h * v * dx), hessian=True)


@everywhere
@pytest.mark.parametrize("name", ["noisy", "exact", "many", "padded", "expectation"])
def test_numbers_in_a_conditioned_field(V, name, monkeypatch):
    f, h = variable(V.mesh(), "real")
    monkeypatch.setattr(posterior, "MOST_DENSE", 0 if name == "many" else 100)
    errors = {"exact": 0, "many": 0.2}.get(name, DATA.error)
    data, W = (
        Observations(DATA.points, DATA.values, error=errors),
        WhiteNoise(pad(V, 0.4) if name == "padded" else V, seed=1),
    )
    nu = 1.4 if name == "padded" else 3
    u = MaternField(V, nu=nu, length=tilted(f), std=exp(f), mean=f, observations=data, noise=W)
    check(lambda: nonlinear(u.expectation() if name == "expectation" else u.update()), f, h)


@pytest.mark.parametrize("observations", [None, DATA])
def test_the_hessian_in_the_mean(V, observations):
    f, h = variable(V.mesh(), "linear")
    u = MaternField(V, nu=1, length=0.7, mean=f, observations=observations, seed=1)
    check(lambda: nonlinear(u.update()), f, h.assign(3 * h), hessian=True)


@pytest.mark.parametrize("name", ["mean", "std"])
def test_a_number_in_a_space_whose_dofs_are_not_values(V, name):
    f, h = variable(V.mesh(), "real")
    u = MaternField(FunctionSpace(V.mesh(), "Hermite", 3), nu=1, length=0.7, seed=1, **{name: f})
    check(lambda: nonlinear(u.update()), f, h)


def test_the_noise_as_an_optimisers_control(V):
    u = MaternField(V, nu=1, length=0.7, seed=1)
    J = taped(lambda: (assemble(u.update() * dx) - 3) ** 2, u.noise)
    u.noise.assign(minimize(J, options={"gtol": 1e-12, "ftol": 0}))
    assert assemble(u.update() * dx) == pytest.approx(3)


def test_a_replay_keeps_its_rational_approximation(V):
    """Another would change the sample by 1e-5, and a fresh sample must still choose its own."""
    f, h = variable(V.mesh(), "real")
    u = MaternField(V, nu=0.6, length=f, seed=1)
    J, lengths = taped(lambda: nonlinear(u.update()), f), np.linspace(0.5, 1.05, 56)
    values = [J(Function(f.function_space(), val=each)) for each in lengths]
    assert abs(np.diff(values, 7)).max() < 1e-7
    f.assign(1.05)
    assert np.allclose(gathered(u.update()), gathered(MaternField(V, nu=0.6, length=1.05, seed=1)), 0, 1e-12)


@everywhere
@pytest.mark.parametrize("lumped", [False, True])
def test_a_projection(V, lumped):
    projector = SupermeshProjector(V, FunctionSpace(UnitSquareMesh(5, 3), "CG", 1), lumped=lumped)
    f, h = variable(V.mesh(), "linear")
    check(lambda: nonlinear(projector.project(Function(V).assign(3 * f))), f, h, hessian=True)


@everywhere
@pytest.mark.parametrize("name", ["norm", "action", "inverse"])
def test_the_covariance(V, name):
    B, (f, h) = MaternField(V, nu=1.4, length=0.7).covariance, variable(V.mesh(), "linear")
    functional = {
        "norm": lambda: B.norm(f) ** 2,
        "action": lambda: nonlinear(B.apply_action(assemble(9 * f * TestFunction(V) * dx))),
        "inverse": lambda: nonlinear(B.apply_action(B.apply_inverse(f))),
    }[name]
    check(functional, f, h, hessian=True)


def field(V, **options):
    return MaternField(V, **{"nu": 1, "length": 0.7} | options)


UNTAPED = {
    "a rescaled field's length": lambda V, f: nonlinear(field(V, length=f, exact_variance=True)),
    "a conditioned field's length": lambda V, f: nonlinear(field(V, length=f, observations=DATA)),
    "a continued length": lambda V, f: nonlinear(field(V, length=f, noise=WhiteNoise(pad(V, 0.4)))),
    "the variance": lambda V, f: nonlinear(field(V, std=f).variance()),
    "the likelihood": lambda V, f: field(V, mean=f, observations=DATA).log_likelihood(),
    "the covariance's std": lambda V, f: field(V, std=f).covariance.norm(Function(V).assign(1)),
}


@everywhere
@pytest.mark.parametrize("name", UNTAPED)
def test_what_is_not_taped_raises(V, name):
    f, h = variable(V.mesh(), "linear")
    J = taped(lambda: UNTAPED[name](V, f) + assemble(f * dx), f)
    for attempt in J.derivative, lambda: J.tlm(h):
        with pytest.raises(NotImplementedError, match="The adjoint cannot"):
            attempt()


def test_other_controls_and_second_derivatives_raise(V):
    f, h = variable(V.mesh(), "linear")
    constant = Constant(2)
    u = field(V, length=f)
    J = taped(lambda: nonlinear(u.update()), f)
    J.derivative()
    with pytest.raises(NotImplementedError, match="twice"):
        J.hessian(h)
    u = field(V, std=constant)
    for control in constant, u.noise.field:
        with (
            set_working_tape(),
            pytest.raises(NotImplementedError, match="a Constant or the field of a noise"),
        ):
            taped(lambda: nonlinear(u.update()), control).derivative()


EXACT = Observations(DATA.points, DATA.values)
FORMS = {
    "wind": lambda V, f: SPDEField(transport(V, 0.05 * exp(f)), seed=1),
    "in turn": lambda V, f: SPDEField(
        [transport(V, 0.05 * exp(f)), transport(V), transport(V, wind=as_vector([f, f * f]))],
        bcs=DirichletBC(V, 0, 1),
        mean=f,
        std=3 * f,
        seed=1,
    ),
    "noisy data": lambda V, f: SPDEField(transport(V, 0.05 * exp(f)), observations=DATA, std=1.5, seed=1),
    "exact data": lambda V, f: SPDEField(
        [transport(V, 0.05 * exp(f))] * 2, observations=EXACT, std=3, seed=1
    ),
    "padded": lambda V, f: SPDEField(transport(pad(V, 0.4), 0.05 * exp(f)), V=V, observations=DATA, seed=2),
}


@everywhere
@pytest.mark.parametrize(
    "name, kind",
    [*((name, "linear") for name in [*FORMS, "many data", "expectation", "vector"]), ("noisy data", "real")],
)
def test_functions_in_a_form(V, name, kind, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_DENSE", 0 if name == "many data" else 100)
    f, h = variable((pad(V, 0.4) if name == "padded" else V).mesh(), kind)
    if name == "vector":
        Z = VectorFunctionSpace(V.mesh(), "CG", 1)
        a = elastic(Z) + f * inner(TrialFunction(Z), TestFunction(Z)) * dx
        u = SPDEField(a, mean=as_vector([f, 1]), std=as_vector([2, f]), seed=1)
    elif name == "many data":
        data = Observations(DATA.points, DATA.values, error=0.2)
        u = SPDEField(transport(V, 0.05 * exp(f)), observations=data, seed=1)
    else:
        u = FORMS.get(name, FORMS["noisy data"])(V, f)
    check(lambda: nonlinear(u.expectation() if name == "expectation" else u.update()), f, h)


@everywhere
def test_a_number_in_a_form_that_is_solved_on_the_padding(V):
    f, h = variable(V.mesh(), "real")
    u = SPDEField(transport(V, 0.05 * exp(f)), noise=WhiteNoise(pad(V, 0.4), seed=1))
    check(lambda: nonlinear(u.update()), f, h)


@everywhere
def test_the_noise_of_an_unsymmetric_form(V):
    u, h = SPDEField(transport(V), observations=DATA, seed=1), variable(V.mesh(), "linear")[1]
    check(lambda: nonlinear(u.update()), u.noise, assemble(8 * h * TestFunction(V) * dx), hessian=True)


def geostatistical(V, name, **options):
    """A field of each kind, of which the first or only part takes the options."""
    options = {"nu": 1, "length": 0.7, "std": 2, "seed": 1} | options
    if name == "trend":
        return MaternField(V, observations=DATA, trend=[SpatialCoordinate(V.mesh())[0]], **options)
    if name == "cokriging":
        data = Observations(DATA.points, DATA.values, error=DATA.error, component=[0, 1, 1])
        W, rho = VectorFunctionSpace(V.mesh(), "CG", 1), [[1, 0.6], [0.6, 1]]
        return MaternField(W, correlation=rho, observations=data, trend=[1], **options)
    parts = [MaternField(V, **options), MaternField(V, nu=3, length=1, seed=2)]
    return FieldSum(parts) if name == "sum" else FieldSum(parts, observations=DATA, trend=[1])


@everywhere
@pytest.mark.parametrize("name", ["trend", "cokriging", "sum", "conditioned sum"])
def test_the_noise_of_trends_sums_and_correlated_components(V, name):
    u, h = geostatistical(V, name), variable(V.mesh(), "linear")[1]
    W, v = u.noise[1] if "sum" in name else u.noise, TestFunction(u.function_space())
    check(lambda: nonlinear(u.update()), W, assemble(4 * h * (v[0] if v.ufl_shape else v) * dx), hessian=True)


@everywhere
@pytest.mark.parametrize(
    "name, parameter, kind",
    [("trend", "mean", "real"), ("trend", "mean", "linear"), ("sum", "length", "real")],
)
def test_the_parameters_of_trends_and_sums(V, name, parameter, kind):
    f, h = variable(V.mesh(), kind)
    u = geostatistical(V, name, **{parameter: f * f})
    check(lambda: nonlinear(u.update()), f, h)


@pytest.mark.parametrize("name", ["trend", "cokriging", "conditioned sum"])
def test_other_parameters_of_these_are_replayed_but_refuse_a_derivative(V, name):
    f, h = variable(V.mesh(), "real")
    u = geostatistical(V, name, std=f)
    J = taped(lambda: nonlinear(u.update()), f)
    for derivative in J.derivative, lambda: J.tlm(h):
        with pytest.raises(NotImplementedError, match="cannot differentiate"):
            derivative()
    replayed = J(h)
    f.assign(h)
    assert replayed == pytest.approx(nonlinear(u.update()), rel=1e-9)
