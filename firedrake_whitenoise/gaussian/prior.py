"""The law of a field before any data: a response and a scaling, kept up to date with their parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import ufl
from firedrake import Cofunction, Function
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from ufl.classes import Expr

from .._backend.cells import CoordinateWatch
from .._backend.numbering import owned_nodes
from ..collective import free_garbage, require, warn
from ..linear.inversion.inverse import NoRoom
from ..linear.vectors import Product
from ..meshes.restriction import restriction
from ..noise.white import WhiteNoise
from ..random.faults import Faults
from .jumps import Jumps, may_jump
from .parameters import Parameter, Value
from .response import Response, Source
from .scaling import Factor, Scaling

if TYPE_CHECKING:
    from .data.signal import SubgridFactory

#: A random mean changes in every sample, so only this many of its values are checked for jumps.
RANDOM_MEANS = 8
#: A variance that takes a solve for each dof is announced if it will take longer than this.
SLOW_SECONDS = 10


class Prior:
    """Each independent copy of a field is ``mean + D R F b``, for the load b. Every method is collective.

    F is the ``response``, R the ``restriction`` from the response's mesh if that is not the field's, and D
    the diagonal of the ``scaling``. Arrays hold this rank's dofs of one copy, which is in ``space``.
    Call `refresh` before any other method.

    Parameters
    ----------
    exact_variance
        Whether D also makes the variance of R F b equal to 1.
    check
        Returns the texts of warnings about each new F, by their kind.
    subgrid
        Makes the model of the variation within the cells, if that is known.

    Attributes
    ----------
    version, revision : object
        The first is replaced whenever F changes, and the second whenever the covariance does.
    faults : Faults
        What is wrong with the field.
    """

    def __init__(
        self,
        space: WithGeometry,
        shape: tuple[int, ...],
        response: Response,
        std: Parameter,
        mean: Parameter,
        *,
        exact_variance: bool,
        check: Callable[[Prior], dict[str, str]] | None,
        subgrid: SubgridFactory | None,
    ) -> None:
        self.space, self.shape, self.response, self.std, self.mean = space, shape, response, std, mean
        self.is_rescaled, self._check, self.subgrid = exact_variance, check, subgrid
        self._precise = response.keeps_results = exact_variance
        #: How many independent copies the field has.
        self.copies = math.prod(shape) // space.value_size
        self.comm, self.size = space.comm, owned_nodes(space) * space.block_size
        #: The global number of this rank's first dof.
        self.start = self.comm.scan(self.size) - self.size
        read = (x for each in (response.dependencies, std, mean) for x in (*each.functions, *each.constants))
        #: The Functions and Constants that the law depends on.
        self.terminals = list(dict.fromkeys(read))
        #: The Functions that the covariance depends on.
        self.shaping = [*response.dependencies.functions, *std.functions]
        self.meshes = list(dict.fromkeys([space.mesh(), response.space.mesh()]))
        self._watches = list(map(CoordinateWatch, self.meshes))
        with stop_annotating():
            self.restriction = restriction(self.meshes[1], space) if len(self.meshes) > 1 else None
        self._restrict = None if self.restriction is None else Product(self.restriction)
        self.scaling = Scaling(space, shape, response.space, self.restriction)
        self.faults, self.version, self.revision = Faults(space.dim() * self.copies), object(), object()
        self._jumps: Jumps | None = None
        self._jump_checks = 0.0
        is_continuous = space.ufl_element() in ufl.H1 and not self.scaling.is_whole
        if is_continuous and not mean.is_uniform and isinstance(mean.value, Expr) and may_jump(mean.value):
            self._jump_checks = RANDOM_MEANS if mean.random else math.inf
        self._unit_variance: np.ndarray | None = None

    def prepare_for_data(self) -> None:
        """Make the variance more accurate than to 1e-3, as kriging subtracts from it."""
        if not self._precise:
            self._precise = self.response.keeps_results = True
            self._unit_variance = None

    @property
    def means(self) -> list[Factor]:
        """Each copy's mean. The list is replaced whenever that changes."""
        return self.scaling.means

    def pinned_refresh(self) -> Callable[[], None]:
        """Return a `refresh` that keeps the present approximation of F, for a replay."""
        return partial(self.refresh, self.response.approximation)

    @property
    def solves(self) -> int:
        """How many linear solves a copy's sample takes."""
        return self.response.solves

    def expect(self, count: int) -> None:
        """Take note that `covary` will be called this many times before F changes."""
        self.response.expect(count)

    def refresh(self, approximation: float | None = None) -> None:
        """Follow the parameters. A replay asks for the ``approximation`` of F that its sample had."""
        for watch in self._watches:
            watch.check()
        if self.std.follow(self._use_std) | self.mean.follow(self._use_mean) and self._jumps:
            self.faults.report({"jumps": self._jumps.fault(self.scaling.component_stds)})
        if self.response.refresh(approximation):
            self._unit_variance, self.version, self.revision = None, object(), object()
            try:
                with stop_annotating():
                    self._use_response()
            except BaseException:
                self.response.dependencies.forget()
                raise
            free_garbage(self.comm)

    def columns(self, function: Function | Cofunction) -> np.ndarray:
        """Return the writable values of a Function in the field's space, with a column for each copy."""
        return function.dat.data.reshape(-1, self.copies)

    def restrict(self, values: np.ndarray) -> np.ndarray:
        """Return R times an array. The result may be reused."""
        return values if self._restrict is None else self._restrict(values)

    def extend(self, dual: np.ndarray) -> np.ndarray:
        """Return Rᵀ times an array. The result may be reused."""
        return dual if self._restrict is None else self._restrict.transposed(dual)

    def without_fixed(self, values: Factor) -> np.ndarray:
        """Return a copy of values on the response's space, with zeros where its result always has them."""
        result = np.full(owned_nodes(self.response.space) * self.space.block_size, values)
        result[self.response.fixed] = 0
        return result

    def unit_sample(self, source: Source, copy: int) -> np.ndarray:
        """Return R F b. The result may be reused."""
        return self.restrict(self.response.apply(self.response.load.columns(source)[:, copy]))

    def source(self, noises: Sequence[WhiteNoise]) -> Source:
        """Return what `fill` takes for a sample of the field's one noise."""
        return self.response.load.source(noises[0])

    def auxiliary_normals(self, noise: WhiteNoise) -> None:
        """Return None, as a prior's sample needs no normals beside its load."""

    def fill(
        self,
        out: np.ndarray,
        source: Source | None,
        auxiliary: object = None,
        dt: float | None = None,
        *,
        centred: bool = False,
    ) -> None:
        """Write the sample for a noise, less the mean if ``centred``. Without a noise, write the mean."""
        load = None if source is None else self.response.load.columns(source)
        for copy, (factor, mean) in enumerate(zip(self.scaling.factors, self.scaling.means)):
            column = out[:, copy]
            if load is None:
                column[:] = 0
            else:
                np.multiply(self.restrict(self.response.apply(load[:, copy])), factor, out=column)
            if not centred:
                column += mean if dt is None else mean * dt

    def covary(self, copy: int, dual: np.ndarray) -> np.ndarray:
        """Return a copy's covariance times an array."""
        return self.covary_scaled(dual, self.scaling.factors[copy])

    def covary_scaled(self, dual: np.ndarray, factor: Factor) -> np.ndarray:
        """Return the covariance times an array, with this diagonal for D."""
        response = self.response
        load = response.load.covary(response.transpose(self.extend(factor * dual)))
        return factor * self.restrict(response.apply(load))

    def variance(self, copy: int) -> np.ndarray:
        """Return the variance of a copy's dofs."""
        return self.scaling.factors[copy] ** 2 * self.unit_variance()

    def exact_variances(self, copy: int, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `solve_for_variances`, for a copy's `variance`."""
        own, unit = self.solve_for_variances(numbers)
        return own, np.broadcast_to(self.scaling.factors[copy], self.size)[own] ** 2 * unit

    def unit_variance(self) -> np.ndarray:
        """Return the variance of the dofs of R F b."""
        if self._unit_variance is None:
            try:
                with stop_annotating():
                    variance = self.response.diagonal(self.restriction, precise=self._precise)
            except NoRoom as error:
                raise MemoryError(
                    f"There is not enough memory for the variance of {self.response.space.dim():,} nodes: "
                    f"{error}. Use more machines, a coarser mesh, or pad(..., graded=True)."
                ) from None
            self._unit_variance = self._variance_by_solves() if variance is None else variance
            free_garbage(self.comm)
        return self._unit_variance

    def _variance_by_solves(self) -> np.ndarray:
        numbers = np.arange(self.space.dim())
        self.response.expect(len(numbers))
        self.solve_for_variances(numbers[:1])  # This may also assemble and factorise.
        start, trials = time.perf_counter(), numbers[:: -(-len(numbers) // 8)]
        self.solve_for_variances(trials)
        seconds = self.comm.bcast((time.perf_counter() - start) * len(numbers) / len(trials))
        if seconds > SLOW_SECONDS:
            duration = f"{seconds:.0f} seconds" if seconds < 300 else f"{seconds / 60:,.0f} minutes"
            warn(
                f"The variance of this field will take about {duration}, as it needs a solve for each of "
                f"its {len(numbers):,} dofs. Use a coarser mesh for it, or estimate it from samples."
            )
        return self.solve_for_variances(numbers)[1]

    def solve_for_variances(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the exact `unit_variance` at the dofs with these global numbers, by a solve for each.

        Each rank gets its own dofs among them, and their values.
        """
        local, response, unit = numbers - self.start, self.response, np.zeros(self.size)
        is_own, parts = (local >= 0) & (local < self.size), np.empty(len(numbers))
        for k in range(len(numbers)):
            own = local[k : k + is_own[k]]
            unit[own] = 1
            weights = response.transpose(self.extend(unit))
            parts[k], unit[own] = weights @ response.load.covary(weights), 0
        return local[is_own], self.comm.allreduce(parts)[is_own]

    def _use_std(self, std: Value) -> None:
        self.revision = object()
        self.scaling.set_std(std)

    def _use_mean(self, mean: Value) -> None:
        self.scaling.set_mean(mean)
        self._jumps = None
        if self._jump_checks > 0 and isinstance(mean, Expr) and not self.faults.has_warned("jumps"):
            self._jump_checks -= 1
            self._jumps = Jumps(mean, self.scaling, self.comm)

    def _use_response(self) -> None:
        if self.is_rescaled:
            variance = self.unit_variance()
            error = ValueError(
                "exact_variance=True cannot rescale nodes that have no variance, as on a Dirichlet wall. "
                "Choose another boundary, or move the wall away with pad."
            )
            require(self.comm, (variance > 0).all(), error)
            self.scaling.set_correction(variance**-0.5)
        if self._check:
            self.faults.report(self._check(self))
