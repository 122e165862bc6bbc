"""The field before any data: its SPDE and its scaling, kept up to date with its parameters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from firedrake import FunctionSpace, TrialFunction, assemble, interpolate
from pyadjoint import stop_annotating
from ufl.domain import extract_unique_domain

from .._backend.cells import CoordinateWatch
from .._backend.elements import is_nodal
from ..collective import free_garbage, require
from ..linear.inversion.inverse import NoRoom
from ..linear.powers.diagonal import Nodes, node_variances
from ..meshes.restriction import restriction
from ..random.faults import Faults
from ..spde.matern.check import variance_fault
from ..spde.matern.lengths import check_length, continue_length, resolution_fault
from ..spde.matern.response import SPDE, work_vector
from .jumps import Jumps, may_jump
from .parameters import Parameter
from .scaling import Scaling

#: A random mean changes in every sample, so only this many of its values are checked for jumps.
RANDOM_MEANS = 8


class Prior:
    """Each component is ``mean + D R F b``, for the load b of the noise. Every method is collective.

    F is the SPDE's response, R the ``restriction`` from the noise's mesh, and D the diagonal of the
    ``scaling``. Arrays have this rank's nodes of the scalar ``space``.

    Attributes
    ----------
    stamp : object
        Replaced whenever the SPDE changes.
    faults : Faults
        What is wrong with the field.
    """

    def __init__(
        self,
        space: Any,
        shape: tuple[int, ...],
        spde: SPDE,
        parameters: tuple[Parameter, Parameter, Parameter],
        *,
        exact: bool,
        check: bool,
        fine: bool,
    ) -> None:
        self.space, self.shape, self.spde, self.comm = space, shape, spde, space.comm
        self.length, self.std, self.mean = self.parameters = parameters
        self.exact, self._check, self._fine = exact, check and not exact, fine
        self.meshes = list(dict.fromkeys([space.mesh(), spde.space.mesh()]))
        self._watches = list(map(CoordinateWatch, self.meshes))
        with stop_annotating():
            self.restriction = restriction(self.meshes[1], space) if len(self.meshes) > 1 else None
        self.scaling = Scaling(space, shape, spde.space, self.restriction)
        self._inner, self._inner_values = work_vector(space)
        self._outer, self._outer_values = work_vector(spde.space)
        self.nodes = len(self._inner_values)
        self.faults, self.stamp = Faults(space.dim() * math.prod(shape)), object()
        self._jumps: Jumps | None = None
        self._jump_checks = 0.0
        if not self.mean.is_uniform and may_jump(self.mean.value):
            self._jump_checks = RANDOM_MEANS if self.mean.random else math.inf
        self._unit_variance: np.ndarray | None = None

    def refresh(self, top: float | None = None) -> None:
        """Follow the parameters. ``top`` asks for the rational approximation that an earlier sample had."""
        for watch in self._watches:
            watch.check()
        if self.std.refresh(self.scaling.set_std) | self.mean.refresh(self._use_mean) and self._jumps:
            self.faults.report({"jumps": self._jumps.fault(self.scaling.stds)})
        if not self.spde.prefer(top):
            self.length.forget()
        self.length.refresh(self._use_length)

    def read(self, solution: Any, values: np.ndarray) -> np.ndarray:
        """Return R times a Vec that has these values. The array may be reused."""
        if self.restriction is None:
            return values
        self.restriction.mult(solution, self._inner)
        return self._inner_values

    def spread(self, dual: np.ndarray) -> np.ndarray:
        """Return Rᵀ times an array. The result may be reused."""
        if self.restriction is None:
            return dual
        self._inner_values[:] = dual
        self._inner.stateIncrease()
        self.restriction.multTranspose(self._inner, self._outer)
        return self._outer_values

    def covary(self, dual: np.ndarray, factor: Any) -> np.ndarray:
        """Return the covariance times an array, for a component with this factor of the scaling."""
        return factor * self.read(*self.spde.covary(self.spread(factor * dual)))

    def _use_mean(self, mean: Any) -> None:
        self.scaling.set_mean(mean)
        self._jumps = None
        if self._jump_checks > 0 and not self.faults.has_warned("jumps"):
            self._jump_checks -= 1
            self._jumps = Jumps(mean, self.scaling, self.comm)

    def _use_length(self, length: Any) -> None:
        check_length(length, self.comm)
        faults = {"cells": resolution_fault(length, self.space.mesh())}
        outer = self.meshes[-1]
        if not isinstance(length, np.ndarray) and extract_unique_domain(length) is not outer:
            length = continue_length(length, outer)
        self._unit_variance, self.stamp = None, object()
        self.spde.set_length(length)
        if self.exact:
            self._rescale()
        elif self._check and not self.faults.has_warned("variance"):
            faults["variance"] = self._variance_fault()
        self.faults.report(faults)

    def unit_variance(self) -> np.ndarray:
        """Return the diagonal of the covariance of R F b."""
        if self._unit_variance is None:
            try:
                with stop_annotating():
                    nodes = Nodes(self.spde, self.restriction)
                    self._unit_variance = node_variances(nodes, fine=self._fine)
            except NoRoom as error:
                raise MemoryError(
                    f"There is not enough memory for the variance of {self.spde.space.dim():,} nodes: "
                    f"{error}. Use more machines, a coarser mesh, or pad(..., graded=True)."
                ) from None
            free_garbage(self.comm)
        return self._unit_variance

    def _rescale(self) -> None:
        variance = self.unit_variance()
        error = ValueError(
            "exact_variance=True cannot rescale nodes that have no variance, as on a Dirichlet wall. "
            "Choose another boundary, or move the wall away with pad."
        )
        require(self.comm, (variance > 0).all(), error)
        self.scaling.set_correction(variance**-0.5)

    def _variance_fault(self) -> str:
        space, reader = self.space, self.restriction
        if not is_nodal(space.ufl_element()):  # Its dofs are not values, so it is read at the vertices.
            space = FunctionSpace(space.mesh(), "CG", 1)
            vertices = assemble(interpolate(TrialFunction(self.space), space)).petscmat
            reader = vertices if reader is None else vertices * reader
        with self.spde.borrowing_mass():
            return variance_fault(Nodes(self.spde, reader), space, padded=self.restriction is not None)
