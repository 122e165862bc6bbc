"""The solution of the Whittle–Matérn equation, as a linear map of the noise."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import ufl
from firedrake import DirichletBC, FunctionSpace, MeshGeometry, Tensor, TestFunction, TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.classes import Expr
from ufl.domain import extract_unique_domain

from ..._backend.elements import discontinuous
from ..._backend.matrices.matrix import assembled
from ...cells.boundary import boundary_nodes
from ...gaussian.parameters import Parameter, Value
from ...gaussian.response import Derivatives, Load, Response, Source, fixed_loads
from ...linear.krylov import Map
from ...linear.options import SolverParameters
from ...linear.powers.diagonal import Nodes, node_variances
from ...linear.powers.power import InversePower, MatrixPower
from ...linear.powers.rational import Power, approximate_power
from ...linear.solver import Solver
from ...linear.spectrum import lower_bound, upper_bound
from ...linear.vectors import Product
from ...noise.white import WhiteNoise
from .derivative import LengthDerivatives
from .equation import Equation
from .lengths import check_length, continue_length, resolution_fault

#: The sparse inverse is a power of L, but no higher than this, and with at most this condition number.
HIGHEST_POWER, WORST_CONDITION = 4, 1e13


class MaternResponse(Response):
    """Turns white noise into a Matérn field of unit variance, in the scalar ``space``.

    The ``equation`` gives the matrices L and M. The dofs are η power(M⁻¹L) M⁻¹ times the load of √w W. If w
    is uniform, √w counts as a factor of F instead, and the load is the noise itself.

    Attributes
    ----------
    matrices : MatrixPower
        η power(M⁻¹L) M⁻¹, which is symmetric.
    resolution_fault : str
        The text of a warning if the cells of ``mesh``, the field's own, are too large for the length.
    """

    def __init__(
        self,
        equation: Equation,
        length: Parameter,
        noise: WhiteNoise,
        mesh: MeshGeometry,
        *,
        tolerance: float,
        solver_parameters: SolverParameters | None,
        options_prefix: str | None,
    ) -> None:
        self.equation, self.space, self.dependencies, self._length = equation, equation.space, length, length
        self._noise, self._mesh, self._tolerance = noise, mesh, tolerance
        bcs = equation.bcs()
        if bcs:
            self.fixed = boundary_nodes(self.space)
        self._operator, self.mass, self._weighting = _KeptMatrix(bcs), _KeptMatrix(bcs), _KeptMatrix([])
        self._new_matrices = partial(
            MatrixPower,
            mass=self.mass.get,
            fixed=self.fixed,
            dimension=equation.dim,
            factor=equation.eta,
            solver_parameters=dict(solver_parameters or {}),
            options_prefix=options_prefix,
        )
        self._bound = math.inf

    def apply(self, load: np.ndarray) -> np.ndarray:
        return self.matrices.apply(load, self.equation.scale)

    def transpose(self, dual: np.ndarray) -> np.ndarray:
        return self.matrices.apply(dual, self.equation.scale)

    def refresh(self, approximation: float | None = None) -> bool:
        # The approximation is named by its bound on the spectrum. That is at least twice the estimate of the
        # largest eigenvalue, so an earlier one serves until it is exceeded by a factor of 2.
        def top() -> float:
            return approximation if approximation and self._bound <= 2 * approximation else self._bound

        def use(length: Value) -> None:
            self._assemble(length)
            if self.equation.k.is_integer():
                power = Power(int(self.equation.k))
            else:
                self._bound = self._largest_eigenvalue()
                self.approximation = top()
                power = approximate_power(self.equation.k, self.approximation, self._tolerance)
                power = self.space.comm.bcast(power)  # Different processors might round to different terms.
            self.matrices.set_power(power)
            self.solves = power.solves

        if self.approximation is not None and self.approximation != top():
            self._length.forget()
        return self._length.follow(use)

    def _assemble(self, length: Value) -> None:
        equation = self.equation
        check_length(length, self.space.comm)
        self.resolution_fault = resolution_fault(length, self._mesh)
        if isinstance(length, Expr) and extract_unique_domain(length) is not self.space.mesh():
            length = continue_length(length, self.space.mesh())
        equation.set_length(length)
        operator, mass, volume = equation.forms(equation.symbol)
        self._operator.set(operator, equation.quadrature)
        self.mass.set(mass, equation.quadrature)
        matrix = self._operator.get()
        if not hasattr(self, "matrices"):
            self.matrices = self._new_matrices(matrix)
        if equation.is_uniform:
            self.load = Load(self.space, self.mass.get, equation.volume)
        else:
            field = TrialFunction(self._noise.field.function_space())
            weighted = ufl.inner(field, TestFunction(self._noise.function_space().dual())) / ufl.sqrt(volume)
            self._weighting.set(weighted * ufl.dx, equation.quadrature)
            self.load = _WeightedLoad(self.space, self._weighting.get(), volume, equation.quadrature)

    def _largest_eigenvalue(self) -> float:
        F = self.matrices
        return upper_bound(F.operator, F.mass, F.vec(fixed_loads(self.space, 1)[0]))

    def expect(self, count: int) -> None:
        self.matrices.expect(2 * count)

    def diagonal(self, restriction: PETSc.Mat | None, *, precise: bool) -> np.ndarray:
        F, whole = self.matrices, self.matrices.power.whole
        covariance = None if self.equation.is_uniform else self.load.covariance()
        # The eigenvalues are at least 1, and the lowest mode has one sign, so a constant is a good start.
        bottom = lower_bound(F.mass, F.solve, F.vec(1), whole, floor=1) if whole else 1.0
        return node_variances(
            Nodes(F, restriction), bottom, self._largest_eigenvalue, covariance, precise=precise
        )

    def inverse(self) -> Map:
        F = self.matrices
        new_solver = partial(Solver, spd=True, dimension=F.dimension, kept=2, rtol=1e-14)
        of_mass = of_load = new_solver(F.mass)
        if not self.equation.is_uniform:
            covariance = self.load.covariance().copy()
            covariance.zeroRowsColumns((covariance.getOwnershipRange()[0] + self.fixed).astype(PETSc.IntType))
            of_load = new_solver(covariance)
        inverse, (x, load) = InversePower(F, of_mass), F.operator.createVecs()

        def apply(values: np.ndarray) -> np.ndarray:
            x.array_w[:] = values
            inverse.apply(x, load)
            of_load.solve(load, x)
            inverse.apply(x, load)
            return load.array_r.copy()

        return apply

    def sparse_inverse(self, signal: float) -> PETSc.Mat:
        F, order = self.matrices, 2 * self.equation.k
        lumped = F.mass.getDiagonal()
        top = max(2 * (F.operator.getDiagonal() / lumped).max()[1], 2)
        lumped.scale(max((F.mass.getRowSum().sum() / lumped.sum()), 1))
        power = max(min(round(order), HIGHEST_POWER, int(math.log(WORST_CONDITION, top))), 1)
        Q, step = F.operator.copy(), F.operator.copy()
        lumped.reciprocal()
        step.diagonalScale(L=lumped)
        for _ in range(power - 1):
            Q = Q.matMult(step).copy()
        # Q is scaled so that its spectrum meets the field's where that falls below the data's errors.
        crossing = min(max(signal, 1) ** (1 / order), top)
        Q.scale(crossing ** (order - power) / F.factor**2)
        return Q

    def derivatives(self, *, conditioned: bool) -> Derivatives | str:
        if conditioned and not self.equation.is_uniform:
            return "with respect to a length or std that varies in space, if it has observations"
        if not self._length.is_uniform and self.equation.length is not self._length.value:
            return "through the continuation of length beyond V's mesh. Write it on the noise's mesh"
        return LengthDerivatives(self.equation, self.matrices, self.load, self._length)


class _KeptMatrix:
    """A Mat that is assembled on demand, and keeps its identity, so that its solver need only refactorise."""

    def __init__(self, bcs: list[DirichletBC]) -> None:
        self._bcs, self._is_current = bcs, False
        self.matrix: PETSc.Mat | None = None

    def set(self, form: ufl.Form, quadrature: dict[str, int]) -> None:
        self._form, self._quadrature, self._is_current = form, quadrature, False

    def get(self) -> PETSc.Mat:
        if self.matrix is None or not self._is_current:
            new = assembled(self._form, self._bcs, self._quadrature)
            if self.matrix is None:
                self.matrix = new
            else:
                new.copy(self.matrix, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                new.destroy()
            if not math.isfinite(self.matrix.norm()):
                raise ValueError(
                    "length is zero, negative or not finite somewhere on the mesh or its boundary. "
                    "Bound it from below, for example with max_value."
                )
            self._is_current = True
        return self.matrix

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """A matrix that is first assembled within this context is not kept."""
        was_kept = self.matrix is not None
        yield
        if not was_kept and self.matrix is not None:
            self.matrix.destroy()
            self.matrix = None


class _WeightedLoad(Load):
    """The load of √w W for a w = 1/``volume`` that varies, as the Mat ``weighting`` times the noise's field.

    Its covariance falls short of M where w varies within a cell, since only the part of the noise that the
    cell's polynomials see is weighted.
    """

    is_noise = False

    def __init__(
        self, space: WithGeometry, weighting: PETSc.Mat, volume: Expr, quadrature: dict[str, int]
    ) -> None:
        super().__init__(space, cache(partial(_projected_mass, space, volume, quadrature)))
        self._weighting = Product(weighting)

    def columns(self, source: Source) -> np.ndarray:
        values = self._weighting(source.dat.data_ro.ravel())
        return values.reshape(-1, source.function_space().block_size).copy()

    def transposed(self, source: Source, columns: np.ndarray) -> Source:
        return super().transposed(source, self._weighting.transposed(columns.ravel()))


def _projected_mass(space: WithGeometry, volume: Expr, quadrature: dict[str, int]) -> PETSc.Mat:
    broken = FunctionSpace(space.mesh(), discontinuous(space.ufl_element()))
    p, q, v = TrialFunction(broken), TestFunction(broken), TestFunction(space)
    weighting = Tensor(p * v / ufl.sqrt(volume) * ufl.dx(metadata=quadrature))
    with stop_annotating():
        return assemble(weighting * Tensor(p * q * ufl.dx).inv * weighting.T, mat_type="aij").petscmat
