"""The mixed mass matrix of two spaces, and the Galerkin projection between them."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from .._backend.vectors import global_numbers
from ..local.basis import Basis
from ..local.space import Component, Space, check_space
from ..solvers import Solver
from .intersection import check_compatible, fineness, intersect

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

    Attributes
    ----------
    matrix : petsc4py.PETSc.Mat
        The mixed mass matrix, with a row for each target and a column for each source basis function.
    """

    def __init__(
        self,
        V_source: Any,
        V_target: Any,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        check_space(V_source, "V_source")
        check_space(V_target, "V_target")
        check_compatible([V_source, V_target])
        self._V_source, self._V_target = V_source, V_target
        source, target = Space(V_source), Space(V_target)
        self._watches = source.watches + target.watches

        # With C taking a Function's numbers to its coefficients in the cells' orthonormal bases,
        # and G the products of two such bases, the matrices are sums of Cᵀ G C over the components.
        source_numbers, target_numbers = global_numbers(V_source), global_numbers(V_target)
        products: dict[tuple[Basis, Basis], Any] = {}
        mixed: Any = None
        mass: Any = None
        for row, column in zip(target.components, source.components):
            if (row.basis, column.basis) not in products:
                products[row.basis, column.basis] = _products(row.basis, column.basis)
            C_target, C_source = _coefficients(row, *target_numbers), _coefficients(column, *source_numbers)
            transposed = C_target.transpose(PETSc.Mat())
            mixed = _add(mixed, transposed.matMatMult(products[row.basis, column.basis], C_source))
            mass = _add(mass, transposed.matMult(C_target))
        self.matrix = mixed
        self._load = self.matrix.createVecLeft()
        if not solver_parameters and mass.size[0] > LARGEST_FACTORISED:
            solver_parameters = {"pc_type": "jacobi"}  # A mass matrix is well conditioned on any mesh.
        parameters = {"ksp_rtol": 1e-14, **(solver_parameters or {})}
        self._solver = Solver(
            mass, spd=True, solver_parameters=parameters, options_prefix=options_prefix, kept=1
        )

    @PETSc.Log.EventDecorator("SupermeshProject")
    def project(self, f: Any, *, out: Any = None) -> Any:
        """The projection of ``f``, a Function in the source space: a new Function, or ``out``."""
        if out is None:
            PETSc.garbage_cleanup(
                self._V_target.comm
            )  # In parallel, PETSc keeps earlier results until asked.
            out = fd.Function(self._V_target)
        for name, function, V, role in (
            ("f", f, self._V_source, "source"),
            ("out", out, self._V_target, "target"),
        ):
            if not isinstance(function, fd.Function):
                raise TypeError(
                    f"{name} must be a Function in the {role} space, not a {type(function).__name__}"
                )
            if function.function_space() != V:
                raise ValueError(
                    f"{name} must be in the projector's {role} space, but it has another mesh or element"
                )
        for watch in self._watches:
            watch.check()
        with f.dat.vec_ro as x:
            self.matrix.mult(x, self._load)
        with out.dat.vec_wo as y:
            self._solver.solve(self._load, y)
        return out


def _add(total: Any, term: Any) -> Any:
    # A plain copy lets go of the factors that PETSc keeps with a product.
    if total is None:
        return term.copy()
    total.axpy(1, term)
    return total


def _matrix(
    comm: MPI.Comm, sizes: tuple[Any, Any], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> Any:
    """A sparse matrix from entries in owned rows, numbered locally. It skips negative columns."""
    rows, columns, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
    keep = columns >= 0
    local = scipy.sparse.csr_array(
        (values[keep], (rows[keep], columns[keep])), shape=(sizes[0][0], sizes[1][1])
    )
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def _sizes(basis: Basis) -> tuple[int, int]:
    owned = len(basis.cells) * basis.size
    return owned, basis.cells.comm.allreduce(owned)


def _coefficients(component: Component, numbers: list[np.ndarray], sizes: tuple[int, int]) -> Any:
    H, basis = component.factors.dense(), component.basis
    rows = np.arange(H.shape[0] * H.shape[1]).reshape(*H.shape[:2], 1)
    columns = numbers[component.block][component.offset + component.entries][:, None]
    return _matrix(basis.cells.comm, (_sizes(basis), sizes), rows, columns, H)


def _products(target: Basis, source: Basis) -> Any:
    lead, other = sorted([target, source], key=fineness, reverse=True)
    pieces, _ = intersect([lead, other], allow_drift=False)
    comm, count = lead.cells.comm, len(other.cells)
    numbers = pieces.ghosts[1].fetch(comm.scan(count) - count + np.arange(count))
    rows = pieces.cells[:, 0, None, None].astype(np.int64) * lead.size + np.arange(lead.size)[:, None]
    columns = numbers[pieces.cells[:, 1], None, None] * other.size + np.arange(other.size)
    G = _matrix(
        comm, (_sizes(lead), _sizes(other)), rows, columns, pieces.block(0) @ pieces.block(1).swapaxes(1, 2)
    )
    return G if lead is target else G.transpose(PETSc.Mat())
