"""A field's parameters as they were on the tape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn, TypeAlias

import numpy as np
from firedrake import Cofunction, Constant, Function
from firedrake.functionspaceimpl import WithGeometry

from ..._backend.tape import Operation
from ..posterior import Law, Posterior

#: The values of an operation's inputs, and their changes. A change is None for an input that is fixed.
Inputs: TypeAlias = Sequence[Function | Cofunction]
Directions: TypeAlias = Sequence[Function | Cofunction | None]


class FieldOperation(Operation):
    """An operation whose first inputs are the Functions that the law of a field in ``space`` depends on."""

    def __init__(self, law: Law, space: WithGeometry, what: str) -> None:
        self.law, self.space, self.what = law, space, what
        self.prior = law.prior if isinstance(law, Posterior) else law
        self.posterior = law if isinstance(law, Posterior) else None
        self.functions = [each for each in law.terminals if isinstance(each, Function)]
        self._constants = [each for each in law.terminals if not isinstance(each, Function)]
        self.fixed = [*self._constants, *self.prior.meshes]
        self._values, self._approximation = _copies(self._constants), self.prior.response.approximation

    @contextmanager
    def at_tape_values(self, inputs: Inputs) -> Iterator[None]:
        """Give the parameters the tape's values inside the block. Valid factorisations are reused."""
        live = [*self.functions, *self._constants]
        before = _copies(live)
        _write(live, _copies(inputs[: len(self.functions)]) + self._values)
        try:
            self.prior.refresh(self._approximation)
            yield
        finally:
            _write(live, before)

    def refuse(self, what: str) -> NoReturn:
        raise NotImplementedError(f"The adjoint cannot differentiate {self.what} {what}.")


def _copies(functions: Sequence[Function | Constant]) -> list[np.ndarray]:
    return [part.dat.data_ro.copy() for each in functions for part in each.subfunctions]


def _write(functions: Sequence[Function | Constant], values: Sequence[np.ndarray]) -> None:
    for part, each in zip((part for f in functions for part in f.subfunctions), values, strict=True):
        part.dat.data[...] = each
