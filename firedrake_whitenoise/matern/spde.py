"""The Whittle–Matérn equation on one mesh: its matrices, its wall and its solution."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, TestFunction, TrialFunction, assemble
from firedrake.petsc import PETSc
from scipy.optimize import brentq
from scipy.special import beta, expit, poch

from .._backend.numbering import owned_nodes
from ..noise.white import WhiteNoise
from ..random.activity import recording
from ..solvers import Solver
from .rational import Power, approximate_power

WALLS = ("robin", "neumann", "dirichlet")


class SPDE:
    """Turn white noise into a Matérn field of unit variance.

    With the length Λ (a number or a matrix), H = Λ²/(8ν) and w = 1/det Λ, the field solves

        (1 − w⁻¹ ∇·wH∇)^k z = η W / √w,    k = (ν + d/2)/2.

    That is the stationary equation in the metric Λ⁻², so the variance stays near 1 where Λ varies.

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
        self._space, self._noise = space, noise
        self._nu, self._boundary, self._tolerance = nu, boundary, tolerance
        self._options: dict[str, Any] = {
            "solver_parameters": dict(solver_parameters or {}),
            "options_prefix": options_prefix,
        }
        mesh = space.mesh()
        self._dim = mesh.topological_dimension
        self._k = (nu + self._dim / 2) / 2
        self._eta = math.sqrt(poch(nu, self._dim / 2) * (math.pi / (2 * nu)) ** (self._dim / 2))

        self._wall, walls = ufl.ds, ["on_boundary"]
        if mesh.extruded:
            self._wall = ufl.ds_v
            if not mesh.extruded_periodic:
                self._wall, walls = ufl.ds_v + ufl.ds_t + ufl.ds_b, [*walls, "top", "bottom"]
        self._bcs = [DirichletBC(space, 0, wall) for wall in walls] if boundary == "dirichlet" else []
        nodes = np.concatenate([np.empty(0, dtype=int), *(bc.nodes for bc in self._bcs)])
        self._fixed = nodes[nodes < owned_nodes(space)]

        self._matrices: dict[str, Any] = {}
        self._solvers: dict[int | None, Solver] = {}
        self._rhs, self._rhs_values = work_vector(space)
        self._solution, self._solution_values = work_vector(space)
        self._term = self._solution.duplicate()

    def set_length(self, length: Any) -> None:
        """Assemble for ``length``: an array if it is the same everywhere, else UFL on this mesh."""
        mesh = self._space.mesh()
        uniform = isinstance(length, np.ndarray)
        symbol = Constant(length) if uniform else length
        # On a surface, a matrix gives lengths that depend on the tangent plane.
        uniform = uniform and (length.ndim == 0 or len(length) == self._dim)
        degree = np.max(self._space.ufl_element().degree()) + np.max(mesh.ufl_coordinate_element().degree())
        quadrature = {} if uniform else {"quadrature_degree": 2 * int(degree)}

        volume, square = _metric(symbol, mesh)
        H = square / Constant(8 * self._nu)
        u, v = TrialFunction(self._space), TestFunction(self._space)
        mass = u * v / volume * ufl.dx
        form = mass + ufl.inner(H * ufl.grad(u), ufl.grad(v)) / volume * ufl.dx
        if self._boundary == "robin":
            normal = ufl.FacetNormal(mesh)
            across = ufl.sqrt(ufl.dot(normal, H * normal) if H.ufl_shape else H)
            form += Constant(robin_coefficient(self._nu)) * across * u * v / volume * self._wall

        self._operator = self._assemble("operator", form, quadrature, self._bcs)
        if self._k != 1:
            self._mass = self._assemble("mass", mass, quadrature, self._bcs)
        if uniform:
            self._scale = self._eta / math.sqrt(np.linalg.det(length) if length.ndim else length**self._dim)
            self._weighting = None
        else:
            field = TrialFunction(self._noise.field.function_space())
            weighted = ufl.inner(field, TestFunction(self._noise.function_space().dual())) / ufl.sqrt(volume)
            self._scale = self._eta
            self._weighting = self._assemble("weighting", weighted * ufl.dx, quadrature, [])
            self._weighted_load = self._weighting.createVecLeft()
        self._prepare_solvers()

    def load(self) -> np.ndarray:
        """Return the load vector of the noise's present realisation, one column for each component."""
        if self._weighting is None:
            values = self._noise.dat.data_ro
        else:
            with self._noise.field.dat.vec_ro as field:
                self._weighting.mult(field, self._weighted_load)
            values = self._weighted_load.array_r.copy()
        return values.reshape(-1, self._noise.function_space().block_size)

    def solve(self, load: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the field for one column of the load, as a Vec and as its array. Both are reused."""
        rhs, solution, power = self._rhs, self._solution, self._power
        np.multiply(load, self._scale, out=self._rhs_values)
        if self._bcs:
            self._rhs_values[self._fixed] = 0
        for step in range(power.whole):
            self._solvers[None].solve(rhs, solution)
            if step + 1 < power.whole or power.shifts:
                self._mass.mult(solution, rhs)
        if power.shifts:
            solution.scale(power.constant)
            for j, residue in enumerate(power.residues):
                self._solvers[j].solve(rhs, self._term)
                solution.axpy(residue, self._term)
        return solution, self._solution_values

    def _assemble(self, name: str, form: Any, quadrature: dict[str, int], bcs: list[Any]) -> Any:
        """Assemble into the matrix kept under ``name``, so that its solver need only refactorise."""
        kept = self._matrices.get(name)
        target = {"mat_type": "aij"} if kept is None else {"tensor": kept}
        self._matrices[name] = assemble(form, bcs=bcs, form_compiler_parameters=quadrature, **target)
        matrix = self._matrices[name].petscmat
        if not math.isfinite(matrix.norm()):
            raise ValueError(
                "length is zero, negative or not finite somewhere on the mesh or its boundary. "
                "Bound it from below, for example with max_value."
            )
        return matrix

    def _prepare_solvers(self) -> None:
        """Choose the power's partial fractions, and keep one solver for each of its matrices."""
        if self._k.is_integer():
            power = Power(int(self._k))
        else:
            power = approximate_power(self._k, self._spectrum_bound(), self._tolerance)
            power = self._space.comm.bcast(power)  # Different processors might round to different terms.
        self._power = power
        kept = len(power.shifts) + (power.whole > 0)

        def solver(matrix: Any) -> Solver:
            return Solver(matrix, spd=True, dimension=self._dim, kept=kept, **self._options)

        if power.whole and None not in self._solvers:
            self._solvers[None] = solver(self._operator)
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        for j, shift in enumerate(power.shifts):
            if j not in self._solvers:
                self._solvers[j] = solver(self._operator.duplicate(copy=True))
            shifted = self._solvers[j].ksp.getOperators()[0]
            self._operator.copy(shifted, structure=same)
            shifted.axpy(shift, self._mass, structure=same)

    def _spectrum_bound(self) -> float:
        """Return a power of two above the eigenvalues of M⁻¹L, which are all at least 1.

        Twenty Lanczos steps estimate the largest. They start from white noise, so they do not depend on
        the partition, and the chance that they find less than half of it is below 1e-7.
        """
        ksp = PETSc.KSP().create(comm=self._space.comm)
        ksp.setOperators(self._operator, self._mass)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-14, divtol=math.inf, max_it=20)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setComputeSingularValues(True)
        ksp.getPC().setType("ksp")
        inner = ksp.getPC().getKSP()
        inner.setType("cg")
        inner.getPC().setType("jacobi")
        inner.setTolerances(rtol=1e-6)
        noise = recording(None, lambda: WhiteNoise(self._space, seed=0))  # It is no part of a user's model.
        with noise.dat.vec_ro as start:
            ksp.solve(start, self._term)
        largest = ksp.computeExtremeSingularValues()[0]
        ksp.destroy()
        return 2.0 ** math.ceil(math.log2(2.1 * largest))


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
