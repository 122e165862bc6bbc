"""Results on pyadjoint's tape: those with derivatives, and those without.

pyadjoint treats a result that is not on the tape as a constant, which would make gradients silently wrong.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeAlias

from firedrake import Constant, MeshGeometry
from firedrake.adjoint_utils.checkpointing import CheckpointBase
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, stop_annotating

from .taping.variables import Data, add_output, note_data, owned_values

Values: TypeAlias = Sequence[Data]
Directions: TypeAlias = Sequence[Data | None]
Fixed: TypeAlias = Sequence[MeshGeometry | Constant]

#: An input that no control reaches may still differ by this fraction when a solver replays it.
SOLVER_TOLERANCE = 1e-6


def note_result(result: Data, inputs: Values, what: str) -> None:
    """Tell the tape that ``result`` has new values, which ``what`` computed from ``inputs``.

    The result counts as fixed data while no control reaches its inputs. Otherwise a replay or a
    derivative raises.
    """
    if inputs and annotate_tape():
        add_output(_OpaqueBlock(result, inputs, what), result)
    else:
        note_data(result)


def note_number(value: float, inputs: Values, what: str, comm: MPI.Comm) -> float:
    """Put a number on the tape as `note_result` does a Function, and return the taped number."""
    if not (inputs and annotate_tape()):
        return value
    result = AdjFloat(value)
    add_output(_OpaqueBlock(result, inputs, what, comm), result)
    return result


class Operation:
    """A step that the tape can replay and differentiate. Each method gets the values of its inputs."""

    what: str

    def value(self, inputs: Values) -> Data:
        """Return a new result."""
        raise NotImplementedError

    def tangent(self, inputs: Values, directions: Directions) -> Data:
        """Return the result's derivative along ``directions``, which has None for an input that is fixed."""
        raise NotImplementedError

    def cotangent(self, inputs: Values, dual: Data, which: int) -> Data:
        """Return the derivative of ``dual`` times the result, with respect to one input."""
        raise NotImplementedError

    def curvature(self, inputs: Values, directions: Directions, dual: Data, which: int) -> Data | None:
        """Return the derivative of `cotangent` along the directions; None if it is zero."""
        return None


class Linear(Operation):
    """A linear map of one input."""

    def __init__(self, what: str, apply: Callable[[Data], Data], transpose: Callable[[Data], Data]) -> None:
        self.what, self._apply, self._transpose = what, apply, transpose

    def value(self, inputs: Values) -> Data:
        return self._apply(inputs[0])

    def tangent(self, inputs: Values, directions: Directions) -> Data:
        return self._apply(directions[0])

    def cotangent(self, inputs: Values, dual: Data, which: int) -> Data:
        return self._transpose(dual)


def record(result: Data, inputs: Values, operation: Operation, fixed: Fixed = (), idle: Values = ()) -> None:
    """Tell the tape that ``operation`` has made ``result`` from ``inputs``.

    It also read the meshes and Constants in ``fixed``, which may not depend on a control. Those in ``idle``
    are other representations of the inputs, such as a noise's field, and may not be controls themselves.
    """
    if annotate_tape():
        add_output(_OperationBlock(operation, inputs, fixed, idle), result)
    else:
        note_data(result)


class Link:
    """Each call records that ``result`` is computed from ``source``, unless that is on the tape already."""

    def __init__(self, result: Data, source: Data, operation: Callable[[Data], Operation]) -> None:
        self._result, self._source, self._operation = result, source, operation
        self._variable = self._block = lambda: None

    def note_changed_source(self) -> None:
        """Tell the tape that the source has changed since the last call, in case that was not recorded."""
        known: Block | None = self._block()
        if known is not None and known.get_dependencies()[0] is self._source.block_variable:
            note_data(self._source)

    def __call__(self) -> None:
        if not annotate_tape():
            return
        blocks, variable, known = get_working_tape().get_blocks(), self._result.block_variable, self._block()
        if self._variable() is not variable or not any(block is known for block in reversed(blocks)):
            block = _OperationBlock(self._operation(self._result), [self._source], (), ())
            add_output(block, self._result, renew=False)  # It may already be a control.
            self._variable, self._block = weakref.ref(variable), weakref.ref(block)  # type: ignore[assignment]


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


class _OperationBlock(Block):
    """Replays and differentiates an `Operation`."""

    def __init__(self, operation: Operation, inputs: Values, fixed: Fixed, idle: Values) -> None:
        super().__init__()
        self._operation, self._count, self._first_idle = operation, len(inputs), len(inputs) + len(fixed)
        for each in *inputs, *fixed, *idle:
            self.add_dependency(each)
        constants = [each for each in self.get_dependencies() if isinstance(each.output, Constant)]
        self._constants = self._constant_values([each.saved_output for each in constants])

    def __str__(self) -> str:
        return self._operation.what

    def _constant_values(self, values: Values) -> list[list[float]]:
        return [each.values().tolist() for each in values if isinstance(each, Constant)]

    def _is_input(self, which: int) -> bool:
        """Whether a dependency that a control reaches is an input. It raises unless it can be ignored."""
        if which >= self._count and (which < self._first_idle or self.get_dependencies()[which].is_control):
            raise NotImplementedError(
                f"The adjoint cannot replay or differentiate {self} with respect to a mesh, a Constant or "
                "the field of a noise. Use a Function in the Real space, or the noise itself."
            )
        return which < self._count

    def _directions(self) -> list[Data | None]:
        changes = [each.tlm_value for each in self.get_dependencies()]
        checked = [each if each is not None and self._is_input(k) else None for k, each in enumerate(changes)]
        return checked[: self._count]

    def recompute_component(self, inputs: Values, *_: object) -> Data | _Stale:
        idle = self.get_dependencies()[self._first_idle :]
        if self._constant_values(inputs) != self._constants or any(each.is_control for each in idle):
            return _Stale(str(self))
        with stop_annotating():
            return self._operation.value(inputs[: self._count])

    def evaluate_tlm_component(self, inputs: Values, *_: object) -> Data | None:
        directions = self._directions()
        moved = any(each is not None for each in directions)
        return self._operation.tangent(inputs[: self._count], directions) if moved else None

    def evaluate_adj_component(
        self, inputs: Values, duals: Values, _: object, which: int, *__: object
    ) -> Data | None:
        if not self._is_input(which):
            return None
        return self._operation.cotangent(inputs[: self._count], duals[0], which)

    def evaluate_hessian_component(
        self, inputs: Values, seconds: Values, duals: Values, _: object, which: int, *__: object
    ) -> Data | None:
        if not self._is_input(which):
            return None
        result = self._operation.cotangent(inputs[: self._count], seconds[0], which)
        extra = self._operation.curvature(inputs[: self._count], self._directions(), duals[0], which)
        if extra is not None:
            result += extra
        return result


def refuse_taping() -> None:
    """Raise if the tape is recording, for a call that it cannot record."""
    if annotate_tape():
        raise NotImplementedError("The adjoint cannot tape this call. Use Firedrake's solve and assemble.")


class _OpaqueBlock(Block):
    """A step without derivatives. A replay repeats its result as long as its inputs are unchanged."""

    def __init__(self, result: Data, inputs: Values, what: str, comm: MPI.Comm | None = None) -> None:
        super().__init__()
        self._what, self._tape, self._comm = what, get_working_tape(), comm or result.comm
        for function in inputs:
            self.add_dependency(function)
        self._inputs = list(map(owned_values, inputs))
        with stop_annotating():
            self._result = _copy(result)

    def __str__(self) -> str:
        return self._what

    def recompute_component(self, inputs: Values, *_: object) -> Data | AdjFloat | _Stale:
        change = 0.0
        for old, new in zip(self._inputs, map(owned_values, inputs), strict=True):
            gap, size = (self._comm.allreduce(abs(x).max(initial=0), op=MPI.MAX) for x in (new - old, old))
            change = max(change, 0 if gap == 0 else gap / size if gap < size else 1)
        if change > SOLVER_TOLERANCE or (change > 0 and self._depends_on_a_control()):
            return _refuse(self._what) if isinstance(self._result, float) else _Stale(self._what)
        return _copy(self._result)

    def _depends_on_a_control(self) -> bool:
        reached = set()
        for block in self._tape.get_blocks():
            if any(each.is_control or each in reached for each in block.get_dependencies()):
                reached.update(block.get_outputs())
        return self.get_outputs()[0] in reached

    def evaluate_adj_component(self, *_: object) -> NoReturn:
        _refuse(self._what)

    evaluate_tlm_component = evaluate_hessian_component = evaluate_adj_component


def _copy(value: Data | AdjFloat) -> Data | AdjFloat:
    return AdjFloat(value) if isinstance(value, float) else value.copy(deepcopy=True)
