"""Under a checkpointing schedule, a tape gives what it gives without one, or raises."""

import gc
from contextlib import contextmanager
from functools import cache

import checkpoint_schedules as cs
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    checkpointable_mesh,
    enable_disk_checkpointing,
    pause_disk_checkpointing,
)
from helpers import gathered
from pyadjoint import continue_annotation, pause_annotation, set_working_tape, stop_annotating

from firedrake_whitenoise import (
    CoupledWhiteNoise,
    MaternField,
    RandomConstant,
    SupermeshProjector,
    WhiteNoise,
)

pytestmark = pytest.mark.filterwarnings("ignore:Numba not available")

STEPS = 4
TIMES = np.linspace(0, 1, STEPS + 1) ** 2
RAM, DISK = cs.StorageType.RAM, cs.StorageType.DISK

# DiskRevolve and PeriodicDiskRevolve are missing, since pyadjoint's enable_checkpointing raises for them.
SCHEDULES = {
    "memory": cs.SingleMemoryStorageSchedule,
    "revolve": lambda: cs.Revolve(STEPS, 2),
    "mixed": lambda: cs.MixedCheckpointSchedule(STEPS, 2, storage=RAM),
    "disk": cs.SingleDiskStorageSchedule,
    "h-revolve": lambda: cs.HRevolve(STEPS, 1, 2, wd=0.1, rd=0.1),
    "multistage": lambda: cs.MultistageCheckpointSchedule(STEPS, 1, 1),
    "mixed on disk": lambda: cs.MixedCheckpointSchedule(STEPS, 2, storage=DISK),
    "two levels": lambda: cs.TwoLevelCheckpointSchedule(3, 1),
}


@contextmanager
def recording():
    continue_annotation()
    try:
        yield
    finally:
        pause_annotation()


@contextmanager
def scheduled(schedule, folder=None):
    """Give a tape, and a space that it can store."""
    with set_working_tape() as tape:
        mesh = UnitIntervalMesh(6)
        if folder is not None:
            enable_disk_checkpointing(dirname=COMM_WORLD.bcast(str(folder)))
        if schedule is not None:
            tape.enable_checkpointing(schedule)
        try:
            yield tape, FunctionSpace(mesh if folder is None else checkpointable_mesh(mesh), "CG", 1)
        finally:
            pause_disk_checkpointing()


def advance(u, forcing):
    """Add u² times the forcing to u, so that the adjoint needs both."""
    V = u.function_space()
    v, new = TestFunction(V), Function(V)
    solve(TrialFunction(V) * v * dx == (u + u**2 * forcing) * v * dx, new)
    u.assign(new)


def results(model, schedule=None, folder=None):
    """The gradient, and then the value and the gradient for other controls, all as sums over the nodes.

    ``model(V, controls)`` returns a function from a step's number to a forcing.
    """
    with scheduled(schedule, folder) as (tape, V):
        u, start = Function(V), Function(V).assign(0.1)
        controls = [Control(start)]
        forcing = model(V, controls)
        with recording():
            u.assign(start)
            for k in tape.timestepper(iter(range(STEPS))):
                advance(u, forcing(k))
            J = ReducedFunctional(assemble(u * u * dx), controls)
        values = [each.tape_value().copy(deepcopy=True) for each in controls]
        for each in values:
            each.dat.data[:] *= 0.8
        first = [gathered(each).sum() for each in J.derivative()]
        return [
            float(J.functional),
            *first,
            float(J(values)),
            *(gathered(each).sum() for each in J.derivative()),
        ]


@cache
def unscheduled(model):
    return results(model)


def everything(V, controls):
    dW, rate, std = WhiteNoise(V, times=TIMES, seed=1), RandomConstant(seed=2), Function(V).assign(0.5)
    dQ = MaternField(V, nu=1.5, length=0.5, std=std, mean=rate, noise=dW)
    r, old, new, v = Function(V), Function(V), Function(V), TestFunction(V)
    controls.append(Control(std))

    def forcing(k):
        dW.step(k), r.assign(0.1 * rate.sample(k)), dQ.update()
        solve(TrialFunction(V) * v * dx == (old * v * dx + dW if k % 2 else dW), new)
        old.assign(dQ)
        return dQ + r + 0.1 * (new + dW.field)

    return forcing


@pytest.mark.parametrize("name", SCHEDULES)
def test_every_schedule_with_every_kind_of_noise(name, tmp_path):
    schedule = SCHEDULES[name]()
    found = results(everything, schedule, tmp_path if name not in ("memory", "revolve", "mixed") else None)
    assert found == pytest.approx(unscheduled(everything), rel=1e-10)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["revolve", "mixed on disk"])
def test_a_schedule_on_two_ranks(name, tmp_path):
    found = results(everything, SCHEDULES[name](), tmp_path if "disk" in name else None)
    assert found == pytest.approx(unscheduled(everything), rel=1e-10)


def increments_as_controls(V, controls):
    dW = WhiteNoise(V, times=TIMES, seed=1)
    return lambda k: (controls.append(Control(dW.step(k))), dW.field)[1]


def drawn_in_a_pause(V, controls):
    W = WhiteNoise(V, seed=1, sampling="antithetic")
    u, field = MaternField(V, nu=1.5, length=0.5, noise=W), W.field
    projector, projected = SupermeshProjector(V, V), Function(V)

    def forcing(k):
        with stop_annotating():
            projector.project(u.sample(k), out=projected)
        return u + projected + 0.1 * field

    return forcing


def coupled_paths(V, controls):
    U = FunctionSpace(UnitIntervalMesh(11), "CG", 1)
    noise = CoupledWhiteNoise([U, V], times=[np.linspace(0, 1, 4), TIMES], seed=1, sampling="sobol")
    return lambda k: noise.sample(k)[1].step(k).field


def given_or_changed_values(V, controls):
    W = WhiteNoise(V, seed=1)

    def forcing(k):
        if k % 2:
            return 0.1 * W.set_normals(np.cos(k * np.arange(W.num_normals))).field
        W.sample(k).dat.data[:] *= 0.1
        return W.field

    return forcing


def read_long_after_it_was_made(V, controls):
    length = Function(V).assign(0.5)
    u, kept = MaternField(V, nu=1.5, length=length, seed=1), Function(V)
    controls.append(Control(length))

    def forcing(k):
        if k == 0:
            u.sample(1)
        if k == 2:
            kept.assign(2 * u), u.sample(2)
        return kept

    return forcing


def a_field_as_the_control(V, controls):
    u = MaternField(V, nu=1.5, length=0.5, seed=1)
    controls.append(Control(u))
    return lambda k: u.sample(k) if k > 1 else u


def samples_of_the_covariance(V, controls):
    B, x = MaternField(V, nu=1.5, length=0.5, seed=1).covariance, Function(V)
    return lambda k: B.sample(tensor=x)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "model",
    [
        increments_as_controls,
        drawn_in_a_pause,
        coupled_paths,
        given_or_changed_values,
        read_long_after_it_was_made,
        a_field_as_the_control,
        samples_of_the_covariance,
    ],
)
def test_other_uses_of_noise(model):
    assert results(model, cs.Revolve(STEPS, 2)) == pytest.approx(unscheduled(model), rel=1e-10)


def multiplicative(tape, dW, steps):
    """Return the functional for u ← u + u² ΔW, and its control."""
    V = dW.function_space().dual()
    u, start = Function(V), Function(V).assign(0.1)
    with recording():
        u.assign(start)
        for k in tape.timestepper(iter(range(steps))):
            advance(u, dW.step(k).field)
        return ReducedFunctional(assemble(u * dx), Control(start)), start


def test_a_long_run_is_exact_stores_no_path_and_leaves_the_noise_alone():
    steps = 16
    with scheduled(cs.Revolve(steps, 3)) as (tape, V):
        dW = WhiteNoise(D := FunctionSpace(V.mesh(), "DG", 0), times=np.linspace(0, 1, steps + 1), seed=1)
        u, slope = np.full(D.dim(), 0.1), 1 / D.dim()
        for _ in dW.steps():
            increment = dW.field.dat.data_ro
            u, slope = u + u**2 * increment, slope * (1 + 2 * u * increment)
        J, _ = multiplicative(tape, dW, steps)
        gc.collect()
        alive = [each for each in gc.get_objects() if issubclass(type(each), Function | Cofunction)]
        noises = [each for each in alive if each.name() in (dW.name(), dW.field.name())]
        assert sum(each.function_space().mesh() is V.mesh() for each in noises) < steps
        held, next_ = gathered(dW.sample(5).step(3)), gathered(dW.step(4))
        field = gathered(dW.step(3).field)
        assert gathered(J.derivative()) == pytest.approx(slope, rel=1e-10)
        assert (dW.index, dW.step_index) == (5, 3)
        assert np.array_equal(gathered(dW), held) and np.array_equal(gathered(dW.field), field)
        assert np.array_equal(gathered(dW.step(4)), next_)


def test_a_sample_that_was_a_control_keeps_its_new_values():
    with scheduled(cs.Revolve(2, 1)) as (tape, V):
        u, f = MaternField(V, nu=1.5, length=0.5, seed=1), Function(V).assign(1)
        with recording():
            parts = [assemble(u * f * dx) for _ in tape.timestepper(iter(range(2)))]
            J = ReducedFunctional(sum(parts), [Control(u), Control(f)], derivative_components=[1])
        assert J([Function(V).assign(3), f]) == pytest.approx(6)
        assert gathered(J.derivative()[1]).sum() == pytest.approx(6)


def test_what_a_schedule_cannot_give_raises():
    with scheduled(cs.NoneCheckpointSchedule()) as (tape, V):
        J, start = multiplicative(tape, WhiteNoise(V, times=TIMES, seed=1), STEPS)
        value = float(J.functional)
        assert J(start) == pytest.approx(value, rel=1e-12)
        with pytest.raises(NotImplementedError, match="NoneCheckpointSchedule"):
            J.derivative()
    with scheduled(cs.Revolve(STEPS, 2)) as (tape, V):
        J, start = multiplicative(tape, WhiteNoise(V, times=TIMES, seed=1), STEPS)
        J.derivative()
        for second_order in J.tlm, J.hessian:
            with pytest.raises(NotImplementedError, match="tangent or a Hessian"):
                second_order(start)


def test_an_optimised_tape_is_right_after_a_replay_and_raises_before():
    gradients = []
    for schedule, replay in (None, False), (cs.Revolve(STEPS, 2), True), (cs.Revolve(STEPS, 2), False):
        with scheduled(schedule) as (tape, V):
            J, start = multiplicative(tape, WhiteNoise(V, times=TIMES, seed=1), STEPS)
            J.optimize_tape()
            if replay:
                J(start)
            if schedule and not replay:
                with pytest.raises(NotImplementedError, match="optimize_tape"):
                    J.derivative()
            else:
                gradients.append(gathered(J.derivative()))
    assert gradients[1] == pytest.approx(gradients[0], rel=1e-10)
