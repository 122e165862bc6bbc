"""Notices when a Constant changes that the tape has read in a form.

A Constant in a form is no input of the block, so a replay takes its latest value for every earlier one.
"""

import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence

import ufl
from firedrake import Constant, DirichletBC
from pyadjoint import Block, Tape, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_type

_ADVICE = (
    "The adjoint replays a Constant with its latest value, so a RandomConstant cannot change once the tape "
    "has read it in a form. After each sample, assign it to a Function in the Real space while the tape "
    "records, and write the forms in that."
)


class ChangeWatch:
    """Follows the working tape's use of one Constant, and looks at each block once."""

    def __init__(self) -> None:
        self._blocks: Callable[[], list[Block] | None] = lambda: None
        self._seen, self._is_read = 0, False

    def before_change(self, constant: Constant) -> None:
        """Raise if the tape has read the Constant and is recording. If it has paused, it may be complete."""
        if (tape := get_working_tape()) is None or not (blocks := tape.get_blocks()):
            return
        if self._blocks() is not blocks:
            self._blocks, self._seen, self._is_read = weakref.ref(blocks), 0, False
        readers = [block for block in blocks[self._seen :] if _reads(block, constant)]
        if annotate_tape() and (readers or self._is_read):
            raise NotImplementedError(_ADVICE)
        if readers and not self._is_read:
            tape.add_block(_ChangeMarker(tape, constant, readers))
        self._seen, self._is_read = len(blocks), self._is_read or bool(readers)


class _ChangeMarker(Block):
    """Marks a change during a pause. It warns if the tape went on to combine results of both values."""

    def __init__(self, tape: Tape, constant: Constant, readers: Sequence[Block]) -> None:
        super().__init__()
        self._tape, self._constant, self._readers = tape, constant, readers

    def __str__(self) -> str:
        return "change of a RandomConstant"

    def recompute(self, markings: bool = False) -> None:
        old: set[BlockVariable] = set()  # What follows from the value before the change, and after it.
        new: set[BlockVariable] = set()
        passed = False
        for block in self._tape.get_blocks():
            passed = passed or block is self
            inputs, outputs = block.get_dependencies(), block.get_outputs()
            if block in self._readers or not old.isdisjoint(inputs):
                old.update(outputs)
            if passed and (not new.isdisjoint(inputs) or _reads(block, self._constant)):
                new.update(outputs)
        if old & new:
            warnings.warn(f"This replay or derivative is wrong. {_ADVICE}", stacklevel=2)

    evaluate_adj = evaluate_tlm = recompute


def _reads(block: Block, constant: Constant) -> bool:
    """Whether a block holds the Constant in an expression, without having it as an input."""
    if any(each.output is constant for each in block.get_dependencies()):
        return False
    return any(constant in extract_type(each, Constant) for each in _expressions(list(vars(block).values())))


def _expressions(value: object) -> Iterator[ufl.Form | ufl.core.expr.Expr]:
    if isinstance(value, list | tuple):
        for each in value:
            yield from _expressions(each)
    elif isinstance(value, ufl.FormSum):
        yield from _expressions([*value.components(), *value.weights()])
    elif isinstance(value, DirichletBC):
        yield from _expressions(value._original_arg)
    elif isinstance(value, ufl.Form | ufl.core.expr.Expr):
        yield getattr(value, "_expression", value)  # The weight of a noise stands for an expression.
