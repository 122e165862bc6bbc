"""Corrections to how pyadjoint runs a checkpointing schedule, on tapes that hold a noise or a field."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn

from checkpoint_schedules import Copy, Forward, Move, NoneCheckpointSchedule, StorageType
from checkpoint_schedules.schedule import CheckpointAction
from firedrake import Cofunction, Function
from firedrake.adjoint_utils.checkpointing import CheckpointFunction, disk_checkpointing
from pyadjoint import Block, Tape, get_working_tape


def has_schedule() -> bool:
    """Whether the working tape has a checkpointing schedule."""
    tape = get_working_tape()
    return tape is not None and tape._checkpoint_manager is not None


def guard_schedule(tape: Tape) -> None:
    """Make the tape's schedule, if it has one, either give right derivatives or raise."""
    manager = tape._checkpoint_manager
    if manager is None or "process_operation" in vars(manager):
        return
    manager.process_operation = partial(_keeping_inputs, tape, manager.process_operation)
    if isinstance(manager._schedule, NoneCheckpointSchedule):
        manager.evaluate_adj = _refuse_gradient
    tape.add_block(_TangentGuard(tape))


def _keeping_inputs(
    tape: Tape, process: Callable[..., None], action: CheckpointAction, *args: object, **kwargs: object
) -> None:
    """Run an action. If it prepares a step's adjoint, keep what that step reads from earlier ones.

    pyadjoint drops those values, and linearises about the Functions' final values in their place. That is
    wrong wherever the last state multiplies something that varies, as it does multiplicative noise.
    """
    _check_optimised(tape, action)
    prepares = isinstance(action, Forward) and action.write_adj_deps and action.storage == StorageType.WORK
    inputs = tape.timesteps[action.n0].checkpointable_state if prepares else ()
    kept = [(variable, variable.checkpoint) for variable in inputs]
    process(action, *args, **kwargs)
    for variable, checkpoint in kept:
        if variable.checkpoint is None:
            variable.checkpoint = checkpoint


def _check_optimised(tape: Tape, action: CheckpointAction) -> None:
    """optimize_tape() forgets the checkpoints, and what each step's adjoint needs. Raise, or restore that."""
    if isinstance(action, Copy | Move):
        step = tape.timesteps[action.n]
        if step.checkpointable_state and not step._checkpoint:
            raise NotImplementedError(
                f"The schedule's checkpoint of step {action.n} is gone, as happens in optimize_tape(). "
                "Evaluate the functional after that call, and before the gradient."
            )
    if isinstance(action, Forward) and action.write_adj_deps:
        for step in tape.timesteps[action.n0 : action.n1]:
            if not step.adjoint_dependencies:
                for block in step:  # In order, since every rank must store them alike.
                    for output in block.get_outputs():
                        step.adjoint_dependencies.add(output)


def _refuse_gradient(*_: object) -> NoReturn:
    raise NotImplementedError(
        "NoneCheckpointSchedule keeps nothing for a gradient. Use another schedule, such as Revolve, or none."
    )


class _TangentGuard(Block):
    """pyadjoint ignores the schedule for tangents and Hessians, and would read dropped values wrongly."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def __str__(self) -> str:
        return "check of the schedule"

    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(
            each.checkpoint is None for block in self._tape.get_blocks() for each in block.get_dependencies()
        ):
            raise NotImplementedError(
                "pyadjoint cannot compute a tangent or a Hessian once a checkpointing schedule has dropped "
                "values. Record the tape without enable_checkpointing, or use only gradients."
            )

    evaluate_hessian = evaluate_tlm


class StorableCofunction(Cofunction):
    """A Cofunction that a schedule can put on the disk, where Firedrake can put only Functions."""

    def _ad_create_checkpoint(self) -> Cofunction | CheckpointFunction:
        return checkpoint_of(self)


def checkpoint_of(dual: Cofunction) -> Cofunction | CheckpointFunction:
    """Return a copy for the tape: in memory, or on the disk if checkpoints go there now."""
    return _CofunctionOnDisk(dual) if disk_checkpointing() else dual.copy(deepcopy=True)


class _CofunctionOnDisk(CheckpointFunction):
    def __init__(self, dual: Cofunction) -> None:
        self._space, self._count = dual.function_space(), Cofunction(dual.function_space(), dual.dat).count()
        super().__init__(Function(self._space.dual(), val=dual.dat))

    def restore(self) -> Cofunction:
        return StorableCofunction(self._space, super().restore().dat, count=self._count)
