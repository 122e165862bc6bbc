"""Variables on pyadjoint's tape whose values survive a checkpointing schedule.

A schedule drops values, and expects a block to compute each again. Where there is none, pyadjoint silently
reads the present value of the Function in its place. So data that this package writes gets a block when a
tape with a schedule first reads it. That also covers what was written while the tape was not recording.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from firedrake import Cofunction, Constant, Function
from pyadjoint import Block, OverloadedType, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from .schedules import StorableCofunction, guard_schedule, has_schedule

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
