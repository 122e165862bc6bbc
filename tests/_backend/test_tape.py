"""On pyadjoint's tape, a projection or a field is right or raises."""

import pytest
from firedrake import *
from firedrake.adjoint import Control, MinimizationProblem, ReducedFunctional, minimize, taylor_test
from helpers import gathered
from pyadjoint import (
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)

from firedrake_whitenoise import MaternField, SupermeshProjector, WhiteNoise

everywhere = pytest.mark.parallel([1, 2])


@pytest.fixture
def V():
    with set_working_tape():
        yield FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)


@pytest.fixture
def projector(V):
    return SupermeshProjector(V, FunctionSpace(UnitSquareMesh(5, 3), "CG", 1))


def taped(functional, variable):
    continue_annotation()
    try:
        return ReducedFunctional(functional(), Control(variable))
    finally:
        pause_annotation()


def field(V, **options):
    return MaternField(V, **{"nu": 1, "length": 0.7} | ({} if "noise" in options else {"seed": 3}) | options)


STEPS = {
    "projection": lambda f, projector: projector.project(f),
    "projection of a result": lambda f, projector: projector.project(
        Function(f.function_space()).assign(2 * f)
    ),
    "mean": lambda f, _: field(f.function_space(), mean=f),
    "std": lambda f, _: field(f.function_space(), std=f**2),
    "length": lambda f, _: field(f.function_space(), length=f),
    "noise": lambda f, _: field(
        V := f.function_space(), noise=WhiteNoise(V).assign(assemble(f * TestFunction(V) * dx))
    ),
}


@everywhere
@pytest.mark.parametrize("name", STEPS)
def test_what_depends_on_a_control_is_replayed(V, projector, name):
    def functional():
        return assemble(STEPS[name](f, projector) ** 2 * dx) + assemble(f * dx)

    f = Function(V).assign(1)
    J = taped(functional, f)
    assert taylor_test(J, f, Function(V).assign(0.5)) > 1.9
    replayed = J(Function(V).assign(2))
    f.assign(2)
    assert replayed == pytest.approx(functional(), rel=1e-10)


@everywhere
def test_a_result_without_derivatives_raises_if_a_control_reaches_it(V):
    f = Function(V).assign(1)
    J = taped(lambda: assemble(field(V, std=f).variance() * dx) + assemble(f * dx), f)
    value = float(J.functional)
    for attempt in (
        J.derivative,
        lambda: J.tlm(f),
        *(lambda x=x: J(Function(V).assign(x)) for x in (2, 1 + 1e-9)),
    ):
        with pytest.raises(NotImplementedError, match="cannot replay or differentiate"):
            attempt()
    assert J(f) == pytest.approx(value, rel=1e-12)


@everywhere
@pytest.mark.parametrize("name", STEPS)
def test_a_result_that_the_functional_does_not_read_is_no_obstacle(V, projector, name):
    f = Function(V).assign(1)
    J = taped(lambda: (STEPS[name](f, projector), assemble(f**2 * dx))[1], f)
    assert J(Function(V).assign(2)) == pytest.approx(4) and gathered(J.derivative()).sum() == pytest.approx(4)


@everywhere
@pytest.mark.parametrize("paused", [False, True])
def test_results_of_data_are_data(V, projector, paused):
    f, g, out = Function(V).assign(1), Function(V), projector.project(Function(V))
    u = field(V, mean=g, std=0)

    def functional():
        total = 0
        for value in 1, 2, 4:
            g.assign(value)
            with stop_annotating() if paused else set_working_tape(get_working_tape()):
                projector.project(g, out=out), u.update()
            total += assemble(out * dx) + 10 * assemble(u * dx)
        return total * assemble(f * dx)

    J = taped(functional, f)
    assert J(Function(V).assign(2)) == pytest.approx(154) and gathered(J.derivative()).sum() == pytest.approx(
        77
    )


@everywhere
@pytest.mark.parametrize("varying_mean", [False, True])
def test_a_field_as_the_control(V, varying_mean):
    u, mean = field(V), Function(V).assign(1)
    u = field(V, mean=mean) if varying_mean else u
    J = taped(lambda: assemble((u.sample(2) - 3) ** 2 * dx), u)
    assert gathered(J.derivative()) == pytest.approx(gathered(assemble(2 * (u - 3) * TestFunction(V) * dx)))
    assert J(Function(V).assign(1)) == pytest.approx(4)
    assert taylor_test(J, u, Function(V).assign(1)) == pytest.approx(2, abs=1e-6)
    assert gathered(minimize(J, options={"gtol": 1e-10, "ftol": 0})) == pytest.approx(3, abs=1e-6)
    assert not isinstance(mean, MaternField) and isinstance(u, MaternField)


def test_only_pyadjoints_checks_take_a_plain_function_for_a_field(V):
    u, plain, seen = field(V), Function(V).assign(1), []
    J = taped(lambda: assemble(u**2 * dx), u)
    J.eval_cb_pre = lambda value: seen.append(isinstance(value, MaternField))
    assert J(plain) == pytest.approx(1) and seen == [False]
    with pytest.raises(TypeError, match="same type as the control"):
        J(Cofunction(V.dual()))
    unread = field(V)  # The tape has no plain copy of it, so pyadjoint compares the bounds with its class.
    MinimizationProblem(taped(lambda: assemble(plain * dx), unread), bounds=[(plain, plain)])


@everywhere
def test_another_noise_is_replayed_through_a_field(V):
    W = WhiteNoise(V, seed=1)
    J = taped(lambda: assemble(field(V, noise=W) ** 2 * dx), W)
    assert J(WhiteNoise(V, seed=2)) == pytest.approx(assemble(field(V, seed=2) ** 2 * dx))
