"""The mixed mass matrix of two spaces, and the Galerkin projection between them."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from .._backend import elements
from .._backend.cells import simplex_factors
from .._backend.numbering import Sizes, component_rows, csr_matrix, global_numbers
from .._backend.tape import Linear, record
from .._backend.vectors import reading, writing
from ..cells.basis import Basis
from ..cells.reference import shape_of
from ..cells.space import Component, Space, check_space
from ..collective import free_garbage
from ..linear.options import SolverParameters
from ..linear.solver import Solver
from .intersection import check_compatible, fineness, intersect

#: A mass matrix with more rows than this is solved by CG with Jacobi preconditioning.
LARGEST_FACTORISED = 10_000


class SupermeshProjector:
    """The L² projection from one space to another, on meshes that need not be related.

    g solves ∫ g·v = ∫ f·v for all v in the target space, so it conserves the integral of f if
    that space holds the constants. f counts as zero outside its mesh. Every call is collective.

    Parameters
    ----------
    V_source, V_target : firedrake.FunctionSpace
        Two spaces with one value shape.
    solver_parameters, options_prefix : optional
        For the solve with the target's mass matrix.
    lumped : bool
        Replace that matrix by the diagonal of its row sums. Each value of g is then a weighted mean
        of f, so g stays within f's bounds and keeps its integral, but is smoother than the exact
        projection. The target's elements must be constant or linear Lagrange ones.

    Attributes
    ----------
    matrix : petsc4py.PETSc.Mat
        The mixed mass matrix, with a row for each target and a column for each source basis function.

    Examples
    --------
    >>> from firedrake import *
    >>> from firedrake_whitenoise import SupermeshProjector
    >>> V, U = (FunctionSpace(UnitSquareMesh(n, n), "CG", 1) for n in (8, 5))
    >>> f = Function(V).interpolate(SpatialCoordinate(V.mesh())[0])
    >>> print(round(assemble(SupermeshProjector(V, U).project(f) * dx), 12))
    0.5
    """

    def __init__(
        self,
        V_source: WithGeometry,
        V_target: WithGeometry,
        *,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        lumped: bool = False,
    ) -> None:
        check_space(V_source, "V_source")
        check_space(V_target, "V_target")
        check_compatible([V_source, V_target])
        if lumped:
            _check_lumpable(V_target)
        self._V_source, self._V_target = V_source, V_target
        source, target = Space(V_source), Space(V_target)
        self._watches = source.watches + target.watches

        # With C taking a Function's numbers to its coefficients in the cells' orthonormal bases,
        # and G the products of two such bases, the matrices are sums of Cᵀ G C over the components.
        source_numbers, target_numbers = global_numbers(V_source), global_numbers(V_target)
        products: dict[tuple[Basis, Basis], PETSc.Mat] = {}
        self.matrix: PETSc.Mat = None
        mass: PETSc.Mat = None
        for row, column in zip(target.components, source.components):
            if (bases := (row.basis, column.basis)) not in products:
                products[bases] = _products(*bases)
            C_target, C_source = _coefficients(row, *target_numbers), _coefficients(column, *source_numbers)
            transposed = C_target.transpose(PETSc.Mat())
            self.matrix = _add(self.matrix, transposed.matMatMult(products[bases], C_source))
            mass = _add(mass, transposed.matMult(C_target))
        self._load = self.matrix.createVecLeft()
        # A mass matrix is well conditioned on any mesh.
        cheap = not solver_parameters and (lumped or mass.size[0] > LARGEST_FACTORISED)
        self._solver = Solver(
            _lump(mass) if lumped else mass,
            spd=True,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            kept=1,
            preconditioner="jacobi" if cheap else None,
            rtol=1e-14,
            components=() if lumped else component_rows(V_target),
        )

    @PETSc.Log.EventDecorator("SupermeshProject")
    def project(self, f: fd.Function, *, out: fd.Function | None = None) -> fd.Function:
        """The projection of ``f``, a Function in the source space: a new Function, or ``out``."""
        if out is None:
            free_garbage(self._V_target.comm)  # That is, the results of earlier calls.
            out = fd.Function(self._V_target)
        _check_function("f", f, self._V_source, "source")
        _check_function("out", out, self._V_target, "target")
        operation = Linear("SupermeshProjector.project", self._apply, self._transpose)
        record(self._apply(f, out), [f], operation, [self._V_source.mesh(), self._V_target.mesh()])
        return out

    def _apply(self, f: fd.Function, out: fd.Function | None = None) -> fd.Function:
        for watch in self._watches:
            watch.check()
        out = fd.Function(self._V_target) if out is None else out
        with reading(f) as x:
            self.matrix.mult(x, self._load)
        with writing(out) as y:
            self._solver.solve(self._load, y)
        return out

    def _transpose(self, dual: fd.Cofunction) -> fd.Cofunction:
        result = fd.Cofunction(self._V_source.dual())
        with reading(dual) as y, writing(result) as x:
            self._solver.solve(y, self._load)
            self.matrix.multTranspose(self._load, x)
        return result


def _check_function(name: str, function: object, V: WithGeometry, role: str) -> None:
    if not isinstance(function, fd.Function):
        raise TypeError(f"{name} must be a Function in the {role} space, not a {type(function).__name__}")
    if function.function_space() != V:
        raise ValueError(
            f"{name} must be in the projector's {role} space, but it has another mesh or element"
        )


def _check_lumpable(V: WithGeometry) -> None:
    """Raise unless the basis functions are nowhere negative and add up to one."""
    for block in V:
        element = elements.base_element(block.ufl_element())
        corners = shape_of(simplex_factors(block.mesh())).vertices
        linear = elements.polynomial_degree(element) <= 1 and elements.subcells(element) is None
        values = elements.reference_values(element, corners) if linear and not block.boundary_set else None
        if values is None or values.min() < -1e-12 or not np.allclose(values.sum(axis=1), 1):
            raise ValueError(
                f"lumped=True needs a target whose basis functions are never negative and add up to one, and "
                f"{element} is not one: use unrestricted P1, Q1 or DG0, or DG1 with variant='equispaced'"
            )


def _lump(mass: PETSc.Mat) -> PETSc.Mat:
    """The diagonal matrix of the row sums."""
    sums = mass.getRowSum()
    rows = np.arange(sums.local_size)
    return _matrix(mass.comm, mass.getSizes(), rows, rows + sums.owner_range[0], sums.array_r)


def _add(total: PETSc.Mat | None, term: PETSc.Mat) -> PETSc.Mat:
    # A plain copy lets go of the factors that PETSc keeps with a product.
    if total is None:
        return term.copy()
    total.axpy(1, term)
    return total


def _matrix(
    comm: MPI.Comm, sizes: tuple[Sizes, Sizes], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """A sparse matrix from entries in owned rows, numbered locally. It skips negative columns."""
    rows, columns, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
    keep = columns >= 0
    local = csr_array((values[keep], (rows[keep], columns[keep])), shape=(sizes[0][0], sizes[1][1]))
    return csr_matrix(local, sizes, comm)


def _sizes(basis: Basis) -> Sizes:
    owned = len(basis.cells) * basis.size
    return owned, basis.cells.comm.allreduce(owned)


def _coefficients(component: Component, numbers: list[np.ndarray], sizes: Sizes) -> PETSc.Mat:
    basis = component.basis
    return csr_matrix(
        component.coefficients(numbers, int(sizes[1] or 0)), (_sizes(basis), sizes), basis.cells.comm
    )


def _products(target: Basis, source: Basis) -> PETSc.Mat:
    lead, other = sorted([target, source], key=fineness, reverse=True)
    pieces, _ = intersect([lead, other], allow_mismatch=False)
    comm, count = lead.cells.comm, len(other.cells)
    numbers = pieces.ghosts[1].fetch(comm.scan(count) - count + np.arange(count))
    rows = pieces.cells[:, 0, None, None].astype(np.int64) * lead.size + np.arange(lead.size)[:, None]
    columns = numbers[pieces.cells[:, 1], None, None] * other.size + np.arange(other.size)
    values = pieces.block(0) @ pieces.block(1).swapaxes(1, 2)
    G = _matrix(comm, (_sizes(lead), _sizes(other)), rows, columns, values)
    return G if lead is target else G.transpose(PETSc.Mat())
