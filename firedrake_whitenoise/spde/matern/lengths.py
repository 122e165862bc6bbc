"""Correlation lengths: their validity, their resolution, and their continuation beyond a mesh."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    TestFunction,
    TrialFunction,
    assemble,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.classes import Expr
from ufl.domain import extract_domains, extract_unique_domain

from ..._backend.cells import cell_nodes
from ..._backend.numbering import global_nodes
from ...cells.boundary import whole_boundary
from ...cells.geometry import chunks
from ...collective import together
from ...gaussian.parameters import Value
from ...linear.solver import Solver
from ...meshes.record import cell_corners
from ...meshes.restriction import discontinuous, restriction

# In the operator, the mass matrix is of relative size (h/λ)². Below this h/λ, rounding swamps it.
FINEST = 5e-7


def check_length(length: Value, comm: MPI.Comm) -> None:
    """Raise on every rank unless the array or expression is positive, or symmetric positive definite."""
    values = np.atleast_2d(length)[None] if isinstance(length, np.ndarray) else _matrices(length, degree=1)
    with together(comm):
        _check_matrices(values)


def _check_matrices(values: np.ndarray) -> None:
    bad = _invalid(values)
    if bad.any():
        value = values[bad.argmax()].squeeze()
        if value.ndim:
            raise ValueError(f"length must be finite, symmetric and positive definite, not {value.tolist()}.")
        raise ValueError(f"length must be positive and finite, not {value}.")


def _invalid(values: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """Mark the matrices that are not symmetric with finite eigenvalues above ``floor``."""
    values = np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0)
    skew = np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-10 * np.abs(values).max(axis=(1, 2))
    return skew | (np.linalg.eigvalsh(values)[:, 0] <= floor)


def _at_nodes(expression: Expr, degree: int, variant: str | None = None) -> np.ndarray:
    """Return an expression's values (cell, node, ...) at the discontinuous Lagrange nodes of owned cells."""
    mesh, shape = extract_unique_domain(expression), expression.ufl_shape
    space = TensorFunctionSpace(mesh, discontinuous(mesh), degree, shape=shape or (1,), variant=variant)
    values = Function(space).interpolate(expression if shape else ufl.as_vector([expression]))
    return values.dat.data_ro.reshape(-1, cell_nodes(space).shape[1], *shape)


def _matrices(length: Expr, degree: int, variant: str | None = None) -> np.ndarray:
    return _at_nodes(length, degree, variant).reshape(-1, *(length.ufl_shape or (1, 1)))


def resolution_fault(length: Value, mesh: MeshGeometry) -> str:
    """Return the text of a warning if any cell is longer than the correlation length in that direction.

    An array is compared with the cells of ``mesh``, and an expression with those of its own mesh.
    """
    if isinstance(length, np.ndarray):
        inverse = np.linalg.inv(np.atleast_2d(length))
    else:
        mesh, inverse = extract_unique_domain(length), np.linalg.inv(_matrices(length, degree=0))
    vertices, worst = cell_corners(mesh), (0.0, 0.0)
    for which in chunks(len(vertices), 128):
        corners, own = vertices[which], inverse if inverse.ndim == 2 else inverse[which]
        for i, j in combinations(range(corners.shape[1]), 2):
            chords = corners[:, i] - corners[:, j]
            scaled = own[..., 0] * chords if own.shape[-1] == 1 else np.einsum("...ij,...j", own, chords)
            squares = np.einsum("ij,ij->i", scaled, scaled)
            worst = max(worst, (math.sqrt(squares.max()), math.hypot(*chords[squares.argmax()])))
    ratio, extent = mesh.comm.allreduce(worst, op=MPI.MAX)
    if ratio < FINEST:
        raise ValueError(
            f"length = {length} is over {1 / FINEST:.0e} times the size of every cell, which rounding errors "
            "do not allow. Check that it is in the mesh's units."
        )
    if ratio <= 1 + 1e-9:
        return ""
    return (
        f"Cells of diameter {extent:.3g} are larger than the correlation length {extent / ratio:.3g}, "
        "so the mesh may not resolve the field. Refine it, or raise the degree."
    )


def continue_length(length: Expr, outer: MeshGeometry) -> Expr:
    """Return an expression on the mesh ``outer`` that continues ``length`` beyond its own mesh.

    A formula in the coordinates is kept if it is a valid length on all of ``outer``.
    """
    mesh: MeshGeometry = extract_unique_domain(length)
    if not ufl.algorithms.extract_coefficients(length):
        formula = ufl.replace(length, {ufl.SpatialCoordinate(mesh): ufl.SpatialCoordinate(outer)})
        if extract_domains(formula) == (outer,):
            # It is tested at the vertices, so that all meshes of a hierarchy keep or drop a monotone formula.
            typical = mesh.comm.allreduce(np.abs(_matrices(length, degree=0)).max(initial=0), op=MPI.MAX)
            invalid = _invalid(_matrices(formula, degree=1, variant="equispaced"), floor=1e-8 * typical)
            if not mesh.comm.allreduce(bool(invalid.any()), op=MPI.LOR):
                return formula
    if mesh.topological_dimension != outer.topological_dimension:
        raise ValueError(
            f"length = {length} cannot be continued from a Submesh of lower dimension. "
            "Define it on the mesh of the noise."
        )
    return _continue_harmonically(length, mesh, outer)


def _continue_harmonically(length: Expr, mesh: MeshGeometry, outer: MeshGeometry) -> Expr:
    """Return one length for each cell of ``outer``.

    A cell of ``mesh`` gets the length at its centre. Beyond, the logarithm of the length is harmonic.
    """
    matrix = length if length.ufl_shape else ufl.as_matrix([[length]])
    size = matrix.ufl_shape[0]

    # Weighted means along the boundary are valid lengths, whatever the continuity and the partition.
    linear = FunctionSpace(mesh, "CG", 1)
    tensors, ds = TensorFunctionSpace(mesh, "CG", 1, shape=(size, size)), whole_boundary(mesh)[0]
    weights, means = (
        assemble(integrand * ds, form_compiler_parameters={"quadrature_degree": 2}).dat.data_ro
        for integrand in (TestFunction(linear), ufl.inner(matrix, TestFunction(tensors)))
    )
    means = means.reshape(-1, size, size).copy()
    means[weights > 0] /= weights[weights > 0, None, None]
    means[weights <= 0] = np.eye(size)
    with together(mesh.comm):
        _check_matrices(means)

    logarithm = Function(TensorFunctionSpace(outer, "CG", 1, shape=(size, size)))
    values, known = _spread(_spectral(np.log, means), linear, outer)
    _fill_harmonically(values, known, FunctionSpace(outer, "CG", 1))
    logarithm.dat.data_wo.flat = values

    values, known = _spread(_matrices(length, degree=0), FunctionSpace(mesh, discontinuous(mesh), 0), outer)
    values[~known] = _spectral(np.exp, _matrices(logarithm, degree=0)[~known])
    result = Function(TensorFunctionSpace(outer, discontinuous(outer), 0, shape=(size, size)))
    result.dat.data_wo.flat = values
    return result if length.ufl_shape else result[0, 0]


def _spectral(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return (vectors * function(eigenvalues)[:, None]) @ vectors.swapaxes(1, 2)


def _spread(values: np.ndarray, space: WithGeometry, outer: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Copy a matrix at each node of ``space`` to that node of ``outer``, and mark the nodes that got one."""
    copy = restriction(outer, space)
    target, source = copy.createVecs()

    def move(column: np.ndarray | float) -> np.ndarray:
        source.array_w[:] = column
        copy.multTranspose(source, target)
        return target.array_r.copy()

    moved = np.stack([move(values[:, i, j]) for i, j in np.ndindex(values.shape[1:])], axis=1)
    weights = move(1.0)
    moved[weights > 0] /= weights[weights > 0, None]  # The pieces of a split cell each get a part.
    return moved.reshape(-1, *values.shape[1:]), weights > 0


def _fill_harmonically(values: np.ndarray, known: np.ndarray, space: WithGeometry) -> None:
    """Replace the zeros that ``values`` has at unknown nodes by the solution of Laplace's equation."""
    form = ufl.inner(ufl.grad(TrialFunction(space)), ufl.grad(TestFunction(space))) * ufl.dx
    stiffness = assemble(form, mat_type="aij").petscmat
    reduced = stiffness.copy()
    reduced.zeroRowsColumns(global_nodes(space)[: len(known)][known].astype(PETSc.IntType))
    solver = Solver(reduced, spd=True, dimension=space.mesh().topological_dimension, kept=1)
    solution, rhs = stiffness.createVecs()
    for i, j in np.ndindex(values.shape[1:]):
        solution.array_w[:] = values[:, i, j]
        stiffness.mult(solution, rhs)
        rhs.array_w[known] = 0
        solver.solve(rhs, solution)
        values[:, i, j] -= solution.array_r
