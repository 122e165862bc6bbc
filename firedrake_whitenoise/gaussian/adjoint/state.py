"""A field's parameters as they were on the tape."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from ..._backend.tape import Operation
from ..posterior import Posterior


class WithParameters(Operation):
    """An operation whose first inputs are the Functions in a field's parameters."""

    def __init__(self, field: Any, posterior: Posterior) -> None:
        self.posterior, self.prior, self.space = posterior, posterior.prior, field.function_space()
        self.functions, self._constants = field.parameter_functions, field.parameter_constants
        self.fixed = [*self._constants, *self.prior.meshes]
        self._values, self._top = _copies(self._constants), self.prior.spde.top

    @contextmanager
    def holding(self, inputs: Sequence[Any]) -> Iterator[None]:
        """Give the parameters the tape's values inside the block. Valid factorisations are reused."""
        live = [*self.functions, *self._constants]
        before = _copies(live)
        _write(live, _copies(inputs[: len(self.functions)]) + self._values)
        try:
            self.prior.refresh(self._top)
            yield
        finally:
            _write(live, before)

    def columns(self, function: Any) -> np.ndarray:
        """Return the values of a Function or Cofunction, with a column for each component."""
        return function.dat.data.reshape(-1, self.space.block_size)

    def refuse(self, what: str) -> NoReturn:
        raise NotImplementedError(f"The adjoint cannot differentiate {self.what} {what}.")


def _copies(functions: Sequence[Any]) -> list[np.ndarray]:
    return [part.dat.data_ro.copy() for each in functions for part in each.subfunctions]


def _write(functions: Sequence[Any], values: Sequence[np.ndarray]) -> None:
    for part, each in zip((part for f in functions for part in f.subfunctions), values, strict=True):
        part.dat.data[...] = each
