"""Variables on pyadjoint's tape whose values survive a checkpointing schedule, and corrections to its run.

A schedule drops values, and expects a block to compute each again. Where there is none, pyadjoint silently
reads the present value of the Function in its place. So data that this package writes gets a block when a
tape with a schedule first reads it. That also covers what was written while the tape was not recording.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import NoReturn, TypeAlias

import numpy as np
from checkpoint_schedules import Copy, Forward, Move, NoneCheckpointSchedule, StorageType
from checkpoint_schedules.schedule import CheckpointAction
from firedrake import Cofunction, Constant, Function
from firedrake.adjoint_utils.checkpointing import CheckpointFunction, disk_checkpointing
from pyadjoint import Block, OverloadedType, Tape, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

Data: TypeAlias = Function | Cofunction | Constant

#: Returns the values that some data had, in an object of their own. Collective.
Recipe: TypeAlias = Callable[[], Data]


def note_data(result: Data, recipe: Recipe | None = None) -> None:
    """Tell any tape that ``result`` has new values, which no control reaches.

    Otherwise it would replay the first values for all later ones. Without a ``recipe``, it keeps a copy.
    """
    result._block_variable = _LazyVariable(result, recipe)


def add_output(block: Block, result: OverloadedType, *, renew: bool = True) -> None:
    """Put ``block`` on the tape with ``result`` as its output, in a new variable if ``renew``."""
    if renew:
        result.block_variable = variable = _Variable(result)
    else:
        variable = result.block_variable
    if isinstance(variable, _Variable):
        variable.attach(block)
    else:
        get_working_tape().add_block(block)
        block.add_output(variable)


def snapshot(data: Data) -> Recipe:
    """Return a recipe for the present values. Under a schedule it stores none, if it can draw them again."""
    recipe = getattr(data.block_variable, "recipe", None) if has_schedule() else None
    with stop_annotating():
        if recipe is not None:
            same = np.array_equal(owned_values(recipe()), owned_values(data))  # False after an assignment.
            if all(data.comm.allgather(same)):
                return recipe
        copy = data._ad_copy() if isinstance(data, Constant) else data.copy(deepcopy=True)
    return lambda: copy


def owned_values(data: Data) -> np.ndarray:
    """Return this rank's numbers in one array."""
    return np.concatenate([dat.data_ro.ravel() for dat in data.dat])


class _Variable(BlockVariable):
    """A variable that is the output of a block on any tape with a schedule."""

    def __init__(self, output: OverloadedType, recipe: Recipe | None = None) -> None:
        super().__init__(output)
        self.recipe = recipe
        #: Under a schedule, the block that makes the values. It stays here if the tape is optimised.
        self._block: Block | None = None
        self._blocks: Callable[[], list[Block] | None] = lambda: None

    def attach(self, block: Block) -> None:
        guard_schedule(tape := get_working_tape())
        tape.add_block(block)
        self._block, self._blocks = block if has_schedule() else None, weakref.ref(tape.get_blocks())
        block.add_output(self)

    def will_add_as_dependency(self) -> None:
        if has_schedule() and self._blocks() is not get_working_tape().get_blocks():
            if not isinstance(self.output, float):  # A number cannot change.
                self.attach(_DataBlock(snapshot(self.output)))
        super().will_add_as_dependency()

    @property
    def saved_output(self) -> OverloadedType:
        if (block := self._block) is not None:
            # A schedule also loses a control, and a value that is first read some steps after it was made.
            if self.checkpoint is None and self.output.block_variable is not self:
                inputs = [each.saved_output for each in block.get_dependencies()]
                self._checkpoint = block.recompute_component(inputs, self, 0, None)
            if type(dual := self._checkpoint) is Cofunction:
                self._checkpoint = StorableCofunction(dual.function_space(), dual.dat)
        return super().saved_output


class _LazyVariable:
    """Stands for pyadjoint's weak reference to a variable, and makes the variable if anyone asks for it."""

    __slots__ = "_recipe", "_result", "_variable"

    def __init__(self, result: Data, recipe: Recipe | None) -> None:
        self._result, self._recipe = weakref.ref(result), recipe
        self._variable: weakref.ref[_Variable] | None = None

    def __call__(self) -> _Variable:
        if self._variable is None or (variable := self._variable()) is None:
            variable = _Variable(self._result(), self._recipe)
            self._variable = weakref.ref(variable)
        return variable


class _DataBlock(Block):
    """A block without inputs, which gives its output the values of a recipe."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self._recipe = recipe

    def __str__(self) -> str:
        return "sample"

    def recompute(self, markings: bool = False) -> None:
        (output,) = self.get_outputs()
        if output.is_control and (given := output.checkpoint) is not None:
            self._recipe = lambda: given  # As without a schedule, it lasts when other controls change.
        super().recompute(markings)

    def recompute_component(self, *_: object) -> Data:
        with stop_annotating():
            return self._recipe()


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
        inputs = (each for block in self._tape.get_blocks() for each in block.get_dependencies())
        if any(each.checkpoint is None for each in inputs):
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
