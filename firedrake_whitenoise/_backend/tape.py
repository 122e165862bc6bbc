"""Results on pyadjoint's tape that it can neither replay nor differentiate.

Left off the tape, such a result would pass for a constant, and gradients would be wrong in silence.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.adjoint_utils.checkpointing import CheckpointBase
from mpi4py import MPI
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating
from ufl.algorithms import extract_type

#: An input that no control reaches may still differ by this fraction when a solver replays it.
SOLVER_SCATTER = 1e-6


def note_result(result: Any, inputs: Sequence[Any], what: str) -> None:
    """Tell the tape that ``result`` has new values, which ``what`` computed from ``inputs``.

    It is data as long as the inputs are. A replay or a derivative that needs more raises.
    """
    if inputs and annotate_tape():
        block = _Untaped(result, inputs, what)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    else:
        result.create_block_variable()  # Otherwise a tape would replay its first values for all later ones.


def refuse_taping() -> None:
    """Raise if the tape is recording, for a call that writes or reads values behind its back."""
    if annotate_tape():
        raise NotImplementedError("The adjoint cannot tape this call. Use Firedrake's solve and assemble.")


def refuse_change(constant: Any) -> None:
    """Raise if the recording tape has read a Constant. A replay would take its new value for the old one."""
    for block in get_working_tape().get_blocks() if annotate_tape() else ():
        for value in vars(block).values():
            if isinstance(value, ufl.Form | ufl.core.expr.Expr) and constant in extract_type(value, Constant):
                raise NotImplementedError(
                    "The adjoint replays a Constant with its latest value, so a RandomConstant cannot change "
                    "once the tape has read it. Assign it to a Function in the Real space under "
                    "stop_annotating(), and write the forms in that."
                )


class ControlType(type(Function)):  # type: ignore[misc]
    """The metaclass of a subclass of Function that can be a control.

    pyadjoint requires a control's new value to be an instance of the control's own class, but makes
    those values as plain Functions. So in its checks, and only there, a plain one counts.
    """

    def __instancecheck__(cls, value: Any) -> bool:
        if super().__instancecheck__(value):
            return True
        caller = sys._getframe(1).f_globals.get("__name__", "") if isinstance(value, Function) else ""
        return bool(caller.startswith("pyadjoint."))


def _refuse(what: str) -> NoReturn:
    raise NotImplementedError(
        f"The adjoint cannot replay or differentiate {what}, and an input of it depends on a control. "
        "Write that step in UFL, or make it under stop_annotating() if its result is meant to be fixed data."
    )


class _Stale(CheckpointBase):
    """Stands for a result whose inputs have changed. Only a step that reads it raises."""

    def __init__(self, what: str) -> None:
        self._what = what

    def restore(self) -> NoReturn:
        _refuse(self._what)


class _Untaped(Block):
    def __init__(self, result: Any, inputs: Sequence[Any], what: str) -> None:
        super().__init__()
        self._what, self._tape, self._comm = what, get_working_tape(), result.comm
        for function in inputs:
            self.add_dependency(function)
        self._inputs = list(map(_values, inputs))
        with stop_annotating():
            self._result = result.copy(deepcopy=True)

    def __str__(self) -> str:
        return self._what

    def recompute_component(self, inputs: Sequence[Any], *_: Any) -> Any:
        change = 0.0
        for old, new in zip(self._inputs, map(_values, inputs), strict=True):
            gap, size = (self._comm.allreduce(abs(x).max(initial=0), op=MPI.MAX) for x in (new - old, old))
            change = max(change, 0 if gap == 0 else gap / size if gap < size else 1)
        if change > SOLVER_SCATTER or (change > 0 and self._follows_a_control()):
            return _Stale(self._what)
        return self._result.copy(deepcopy=True)

    def _follows_a_control(self) -> bool:
        reached = set()
        for block in self._tape.get_blocks():
            if any(each.is_control or each in reached for each in block.get_dependencies()):
                reached.update(block.get_outputs())
        return self.get_outputs()[0] in reached

    def evaluate_adj_component(self, *_: Any) -> NoReturn:
        _refuse(self._what)

    evaluate_tlm_component = evaluate_hessian_component = evaluate_adj_component


def _values(function: Any) -> np.ndarray:
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])
