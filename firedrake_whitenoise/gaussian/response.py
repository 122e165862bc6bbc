"""The linear map that turns white noise into a field.

Arrays hold this rank's dofs in PETSc's order. Every method is collective, and may reuse the array that it
returns. If a field has more components than the map's space, they are independent *copies* of it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from typing import Protocol, TypeAlias

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, TrialFunction
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from .._backend.matrices.matrix import assembled
from ..linear.krylov import Map
from ..linear.vectors import Product
from ..noise.white import WhiteNoise
from ..random import activity
from .parameters import Dependencies

#: What a load is made from: a noise's vector or its field, or something that stands for one.
Source: TypeAlias = Cofunction | Function


def mass_matrix(rows: WithGeometry, columns: WithGeometry | None = None) -> PETSc.Mat:
    """Return the L² inner products of the functions in one space, or in two on the same mesh."""
    trial = TrialFunction(rows if columns is None else columns)
    return assembled(ufl.inner(trial, TestFunction(rows)) * ufl.dx, [], None)


def fixed_loads(space: WithGeometry, count: int) -> np.ndarray:
    """Return samples of white noise as rows, which are the same at each call and on any number of ranks."""
    noise = WhiteNoise(space, seed=0)
    rows = [(noise.sample(k) if k else noise).dat.data_ro.flatten() for k in range(count)]
    activity.forget(noise)  # It is no part of a user's model.
    return np.array(rows)


class Load:
    """The right-hand side b: the noise's own vector, which holds some copies of ``space``.

    The covariance B of each copy is ``scale`` times the Mat that ``covariance`` returns.
    """

    #: Whether b is the noise's vector. If not, it is made from the noise's field.
    is_noise = True

    def __init__(self, space: WithGeometry, covariance: Callable[[], PETSc.Mat], scale: float = 1.0) -> None:
        self.space, self.covariance, self._scale = space, covariance, scale

    @classmethod
    def of(cls, space: WithGeometry) -> Load:
        """Return the load of white noise in ``space``, whose covariance is the mass matrix."""
        return cls(space, cache(partial(mass_matrix, space)))

    def source(self, noise: WhiteNoise) -> Source:
        return noise if self.is_noise else noise.field

    def columns(self, source: Source) -> np.ndarray:
        """Return b, with a column for each copy."""
        return source.dat.data_ro.reshape(-1, source.function_space().block_size // self.space.block_size)

    def transposed(self, source: Source, columns: np.ndarray) -> Source:
        """Return the transpose of `columns` times an array, in the space that is dual to the source's."""
        result = Function(source.function_space().dual())
        result.dat.data_wo.flat = columns
        return result

    def covary(self, values: np.ndarray) -> np.ndarray:
        """Return B times an array."""
        return self._scale * self._product(values)

    @cached_property
    def _product(self) -> Product:
        return Product(self.covariance())


class Response(ABC):
    """A linear map F from the ``load`` b to the dofs of ``space``. It need not be symmetric or square.

    The covariance of its result is C = F B Fᵀ. Only `apply` and `transpose` are required. The other methods
    offer shortcuts and derivatives, and return None if there are none.
    """

    space: WithGeometry
    load: Load
    #: The Constants and Functions that F depends on.
    dependencies: Dependencies
    #: This rank's dofs that are always zero.
    fixed = np.empty(0, int)
    #: How many linear solves `apply` takes.
    solves = 1
    #: Identifies the approximation of F in use, if F has a choice of them.
    approximation: float | None = None
    #: Whether costly results are kept until F changes, so that `refresh` should not report a change in vain.
    keeps_results = False

    @abstractmethod
    def apply(self, load: np.ndarray) -> np.ndarray:
        """Return F times an array."""

    @abstractmethod
    def transpose(self, dual: np.ndarray) -> np.ndarray:
        """Return Fᵀ times an array."""

    def refresh(self, approximation: float | None = None) -> bool:
        """Follow the dependencies, and return whether F has changed.

        A replay asks for the ``approximation`` that its sample had, so that it is smooth in them.
        """
        return self.dependencies.refresh(lambda: None)

    def expect(self, count: int) -> None:
        """Take note that `apply` and `transpose` will each be called this many times before F changes."""
        return None

    def diagonal(self, restriction: PETSc.Mat | None, *, precise: bool) -> np.ndarray | None:
        """Return the diagonal of C, or of R C Rᵀ, to 1e-3 and more quickly than by a solve for each dof.

        ``precise`` asks for an error that is also negligible beside the corrections of MLMC.
        """
        return None

    def inverse(self) -> Map | None:
        """Return a function that applies C⁻¹ to an array that is zero at the fixed dofs."""
        return None

    def sparse_inverse(self, signal: float) -> PETSc.Mat | None:
        """Return a sparse approximation of C⁻¹, for data whose ratio of signal to noise is ``signal``."""
        return None

    def derivatives(self, *, conditioned: bool) -> Derivatives | str:
        """Return the derivatives of F in the dependencies, or the end of a sentence that says why not."""
        return f"with respect to {self.dependencies.name}"


class ResponseChange(Protocol):
    """The derivative of F along some direction of its dependencies."""

    def of_solution(self, source: Source, copy: int) -> np.ndarray:
        """Return the change of F b."""

    def of_covariance(self, dual: np.ndarray) -> np.ndarray:
        """Return the change of C times an array."""


class Derivatives(Protocol):
    """The forward and the reverse derivative of F."""

    def along(self, directions: Mapping[Function, Function]) -> ResponseChange:
        """Return the derivative when these Functions move in these directions."""

    def gradient(self, source: Source, copy: int, dual: np.ndarray, function: Function) -> Cofunction:
        """Return the derivative of ``dual`` times F b, with respect to a Function."""
