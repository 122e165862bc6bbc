"""The Whittle–Matérn equation on one mesh: its matrices, its wall and its solution."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, FunctionSpace, Tensor, TestFunction, TrialFunction, assemble
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from scipy.optimize import brentq
from scipy.special import beta, expit, poch

from ..._backend.elements import discontinuous
from ..._backend.matrices.matrix import assembled
from ..._backend.numbering import owned_nodes
from ...cells.boundary import boundary_nodes, whole_boundary
from ...linear.powers.rational import Power, approximate_power
from ...linear.solver import Solver
from ...linear.spectrum import upper_bound
from ...noise.white import WhiteNoise
from ...random import activity

WALLS = ("robin", "neumann", "dirichlet")


class SPDE:
    """Turn white noise into a Matérn field of unit variance.

    With the length Λ (a number or a matrix), H = Λ²/(8ν) and w = 1/det Λ, the field solves

        (1 − w⁻¹ ∇·wH∇)^k z = η W / √w,    k = (ν + d/2)/2.

    That is the stationary equation in the metric Λ⁻², so the variance stays near 1 where Λ varies.
    With the `operator` L, and the `mass` matrix M of that metric, the dofs are F b for the load b of
    √w W, where F = η power(M⁻¹L) M⁻¹ is symmetric.

    Parameters
    ----------
    space
        The scalar space of each component of ``noise``.
    """

    def __init__(
        self,
        space: Any,
        noise: WhiteNoise,
        *,
        nu: float,
        boundary: str,
        tolerance: float,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str | None,
    ) -> None:
        self.space, self._noise = space, noise
        self.nu, self.boundary, self._tolerance = nu, boundary, tolerance
        self.options: dict[str, Any] = {
            "solver_parameters": dict(solver_parameters or {}),
            "options_prefix": options_prefix,
        }
        mesh = space.mesh()
        self.dim = mesh.topological_dimension
        self._k = (nu + self.dim / 2) / 2
        self.eta = math.sqrt(poch(nu, self.dim / 2) * (math.pi / (2 * nu)) ** (self.dim / 2))

        self._wall, walls = whole_boundary(mesh)
        self._bcs = [DirichletBC(space, 0, wall) for wall in walls] if boundary == "dirichlet" else []
        #: The owned nodes that a Dirichlet wall holds at zero.
        self.fixed = boundary_nodes(space) if self._bcs else np.empty(0, int)

        self._load_covariance: Any = None
        self._matrices: dict[str, Any] = {}
        self.solvers: dict[int | None, Solver] = {}
        self._rhs, self._rhs_values = work_vector(space)
        self._solution, self._solution_values = work_vector(space)
        self._term = self._solution.duplicate()
        #: The bound on the spectrum that the rational approximation has; None if there is none.
        self.top: float | None = None
        self._preferred: float | None = None
        self._bound = math.inf

    def set_length(self, length: Any) -> None:
        """Assemble for ``length``: an array if it is the same everywhere, else UFL on this mesh."""
        mesh = self.space.mesh()
        uniform = isinstance(length, np.ndarray)
        symbol = Constant(length) if uniform else length
        # On a surface, a matrix gives lengths that depend on the tangent plane.
        self.uniform = uniform = uniform and (length.ndim == 0 or len(length) == self.dim)
        degree = np.max(self.space.ufl_element().degree()) + np.max(mesh.ufl_coordinate_element().degree())
        self.quadrature = {} if uniform else {"quadrature_degree": 2 * int(degree)}

        self.length, self._load_covariance = length, None
        form, self._mass_form, volume = self.forms(symbol)
        self._volume = volume
        self.operator, self._mass = self._assemble("operator", form, self._bcs), None
        if uniform:
            self.scale = self.eta / math.sqrt(np.linalg.det(length) if length.ndim else length**self.dim)
            self.weighting = None
        else:
            field = TrialFunction(self._noise.field.function_space())
            weighted = ufl.inner(field, TestFunction(self._noise.function_space().dual())) / ufl.sqrt(volume)
            self.scale = self.eta
            self.weighting = self._assemble("weighting", weighted * ufl.dx, [])
            self._weighted_load = self.weighting.createVecLeft()
        self._prepare_solvers()

    def forms(self, length: Any) -> tuple[Any, Any, Any]:
        """Return the forms of L and of M, and det Λ, for a length in UFL."""
        mesh = self.space.mesh()
        volume, square = _metric(length, mesh)
        H = square / Constant(8 * self.nu)
        u, v = TrialFunction(self.space), TestFunction(self.space)
        mass = u * v / volume * ufl.dx
        form = mass + ufl.inner(H * ufl.grad(u), ufl.grad(v)) / volume * ufl.dx
        if self.boundary == "robin":
            normal = ufl.FacetNormal(mesh)
            across = ufl.sqrt(ufl.dot(normal, H * normal) if H.ufl_shape else H)
            form += Constant(robin_coefficient(self.nu)) * across * u * v / volume * self._wall
        return form, mass, volume

    def prefer(self, top: float | None) -> bool:
        """Ask for this bound on the spectrum while it holds, and return whether `power` is still right.

        A replay keeps the bound of the sample that it replays, so that it is smooth in the length.
        """
        self._preferred = top
        return self.top is None or self.top == self._chosen_top()

    def largest_eigenvalue(self) -> float:
        """Return a bound on the spectrum of M⁻¹L, which is the same on any number of ranks."""
        noise = WhiteNoise(self.space, seed=0)
        activity.forget(noise)  # It is no part of a user's model.
        with noise.dat.vec_ro as start:
            return upper_bound(self.operator, self.mass, start)

    def _chosen_top(self) -> float:
        # The bound is at least twice the estimate of the largest eigenvalue.
        return self._preferred if self._preferred and self._bound <= 2 * self._preferred else self._bound

    @property
    def mass(self) -> Any:
        """The Mat M. With k = 1 no sample needs it."""
        if self._mass is None:
            self._mass = self._assemble("mass", self._mass_form, self._bcs)
        return self._mass

    @contextmanager
    def borrowing_mass(self) -> Iterator[None]:
        """A `mass` that is first assembled within this context is not kept."""
        kept = "mass" in self._matrices
        yield
        if not kept and "mass" in self._matrices:
            self._matrices.pop("mass").destroy()
            self._mass = None

    def load_covariance(self) -> Any:
        """Return the covariance of b, as a Mat.

        It falls short of M where the length varies within a cell, since `load` weights only the part of
        the noise that the cell's polynomials see.
        """
        if self.uniform:
            return self.mass
        if self._load_covariance is None:
            with stop_annotating():
                self._load_covariance = self._projected_mass()
        return self._load_covariance

    def _projected_mass(self) -> Any:
        broken = FunctionSpace(self.space.mesh(), discontinuous(self.space.ufl_element()))
        p, q, v = TrialFunction(broken), TestFunction(broken), TestFunction(self.space)
        weighting = Tensor(p * v / ufl.sqrt(self._volume) * ufl.dx(metadata=self.quadrature))
        return assemble(weighting * Tensor(p * q * ufl.dx).inv * weighting.T, mat_type="aij").petscmat

    def source(self) -> Any:
        """Return what the load is made from: the noise or, if the length varies, its field."""
        return self._noise if self.weighting is None else self._noise.field

    def load(self, source: Any = None) -> np.ndarray:
        """Return the load vector of `source` or of one like it, with a column for each component."""
        source = self.source() if source is None else source
        if self.weighting is None:
            values = source.dat.data_ro
        else:
            with source.dat.vec_ro as field:
                self.weighting.mult(field, self._weighted_load)
            values = self._weighted_load.array_r.copy()
        return values.reshape(-1, self._noise.function_space().block_size)

    def solve(self, load: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the field for one column of `load`, as a Vec and as its array. Both are reused."""
        return self._apply(self.power, load, self.scale)

    def response(self, load: Any) -> Any:
        """Return F times a Vec, as a new Vec."""
        return self._apply(self.power, load.array_r, self.eta)[0].copy()

    def covary(self, dual: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return F B F times an array, as `solve` does, for the covariance B of the load."""
        self.load_covariance().mult(self._apply(self.power, dual, self.eta)[0], self._rhs)
        return self._apply(self.power, self._rhs_values, self.eta)

    def expect_many(self, count: int) -> None:
        """Say that this many calls of `covary` will follow at the present length."""
        for key, solver in self.solvers.items():
            solver.expect(2 * count * (self.power.whole if key is None else 1))

    def invert(self, load: Any) -> Any:
        """Return L⁻¹ times a Vec, as a new Vec. It needs k ≥ 1."""
        return self._apply(Power(1), load.array_r, 1.0)[0].copy()

    def _apply(self, power: Power, load: np.ndarray, scale: float) -> tuple[Any, np.ndarray]:
        rhs, solution, solvers = self._rhs, self._solution, self.solvers
        np.multiply(load, scale, out=self._rhs_values)
        if self._bcs:
            self._rhs_values[self.fixed] = 0
        for step in range(power.whole):
            solvers[None].solve(rhs, solution)
            if step + 1 < power.whole or power.shifts:
                self.mass.mult(solution, rhs)
        if power.shifts:
            solution.scale(power.constant)
            for j, residue in enumerate(power.residues):
                solvers[j].solve(rhs, self._term)
                solution.axpy(residue, self._term)
        return solution, self._solution_values

    @property
    def iterates(self) -> bool:
        """Whether the solves are iterative."""
        return any(solver.iterates for solver in self.solvers.values())

    @contextmanager
    def roughly(self, rtol: float) -> Iterator[None]:
        """Within this context, iterative solves stop early."""
        with ExitStack() as stack:
            for solver in self.solvers.values():
                stack.enter_context(solver.roughly(rtol))
            yield

    def _assemble(self, name: str, form: Any, bcs: list[Any]) -> Any:
        """Assemble into the matrix kept under ``name``, so that its solver need only refactorise."""
        new = assembled(form, bcs, self.quadrature)
        if (matrix := self._matrices.setdefault(name, new)) is not new:
            new.copy(matrix, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            new.destroy()
        if not math.isfinite(matrix.norm()):
            raise ValueError(
                "length is zero, negative or not finite somewhere on the mesh or its boundary. "
                "Bound it from below, for example with max_value."
            )
        return matrix

    def _prepare_solvers(self) -> None:
        """Choose the power's partial fractions, and keep one solver for each of its matrices."""
        mass = self.mass if self._k != 1 else None
        if self._k.is_integer():
            power = Power(int(self._k))
        else:
            self._bound = self.largest_eigenvalue()
            self.top = self._chosen_top()
            power = approximate_power(self._k, self.top, self._tolerance)
            power = self.space.comm.bcast(power)  # Different processors might round to different terms.
        self.power = power
        kept = len(power.shifts) + (power.whole > 0)

        def solver(matrix: Any) -> Solver:
            return Solver(matrix, spd=True, dimension=self.dim, kept=kept, **self.options)

        if power.whole and None not in self.solvers:
            self.solvers[None] = solver(self.operator)
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        for j, shift in enumerate(power.shifts):
            if j not in self.solvers:
                self.solvers[j] = solver(self.operator.duplicate(copy=True))
            shifted = self.solvers[j].matrix
            self.operator.copy(shifted, structure=same)
            shifted.axpy(shift, mass, structure=same)


def work_vector(space: Any) -> tuple[Any, np.ndarray]:
    """Return a Vec laid out like a scalar space, and the array that holds its values.

    PETSc does not see a write to the array. Follow it by ``Solver.solve``, or by ``stateIncrease``.
    """
    values = np.zeros(owned_nodes(space))
    return PETSc.Vec().createWithArray(values, size=(len(values), None), comm=space.comm), values


def _metric(length: Any, mesh: Any) -> tuple[Any, Any]:
    """Return det Λ and Λ² in the mesh's tangent space."""
    dim = mesh.topological_dimension
    if not length.ufl_shape:
        return ufl.sqrt(length) ** (2 * dim), length**2  # The root turns a negative length into NaN.
    if dim == mesh.geometric_dimension:
        return ufl.det(length), length * length
    J = ufl.Jacobian(mesh)
    scaled = ufl.inv(length) * J
    G = scaled.T * scaled
    return ufl.sqrt(ufl.det(J.T * J) / ufl.det(G)), J * ufl.inv(G) * J.T


@lru_cache
def robin_coefficient(nu: float) -> float:
    """Return the r for which ∂u/∂n + rκu = 0 leaves the variance on a flat wall at σ².

    The mode of wavenumber κξ across the wall has the weight (1 + ξ²)^(−ν−1/2), and the wall
    multiplies its variance there by 2ξ²/(ξ² + r²).
    """
    t, step = np.linspace(-40, 40, 801, retstep=True)  # log ξ
    weights = step * np.exp(t - (nu + 0.5) * np.logaddexp(0, 2 * t)) / (beta(0.5, nu) / 2)

    def deficit(log_r: float) -> float:
        return float(weights @ expit(2 * (log_r - t))) - 0.5

    # As ν → 0, r grows like 2^(1/2ν), and soon acts on any mesh as a Dirichlet wall does.
    largest = math.log(1e3)
    return math.exp(brentq(deficit, -10, largest) if deficit(largest) > 0 else largest)
