"""One bilinear form with its boundary conditions, on the mesh of the noise."""

import math
from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Constant, ConvergenceError, DirichletBC, MeshGeometry
from ufl.algorithms import extract_coefficients, extract_type
from ufl.utils.sorting import sorted_by_count

from ..._backend.assembly import BoundaryValues
from ..._backend.matrices.matrix import Matrix
from ..._backend.numbering import component_rows
from ...linear.checked import CheckedSolver
from ...linear.options import SolverParameters
from ...linear.refined import SingularMatrix
from ...linear.vectors import work_vector
from .padding import Continuation


class Step:
    """Solves a(z, v) = load on the mesh ``outer``, which is the form's own or contains it. Collective.

    ``name`` is what messages call the form.
    """

    def __init__(
        self,
        name: str,
        form: ufl.Form,
        bcs: Sequence[DirichletBC],
        outer: MeshGeometry,
        solver_parameters: SolverParameters | None,
        options_prefix: str | None,
    ) -> None:
        self._name, self.form, self.outer = name, form, outer
        #: The Functions and Constants in the form.
        self.terminals = [*extract_coefficients(form), *sorted_by_count(extract_type(form, Constant))]
        space = form.arguments()[0].function_space()
        self._boundary = BoundaryValues(space, bcs) if bcs else None
        self._continuation = continuation = Continuation(space, outer)
        self.space, bcs = continuation.space, continuation.bcs(bcs)
        self.fixed = BoundaryValues(self.space, bcs).rows if bcs else np.empty(0, int)
        self._matrix = Matrix(continuation.form(form), bcs, None)
        (self._b, self._load), (self._x, self._solution) = (
            work_vector(self._matrix.handle) for _ in range(2)
        )
        self._options, self._is_valid = (solver_parameters, options_prefix), False

    def check_boundary_values(self) -> None:
        """Raise unless they are zero."""
        if self._boundary is not None:
            self._boundary.update()
            if not self._boundary.homogeneous:
                raise ValueError(
                    "One of bcs has a value that is not zero. The field is mean + std * z, and bcs hold z at "
                    "zero. Give the boundary values through mean."
                )

    def assemble(self) -> None:
        """Take up the present values of the form's Functions and Constants."""
        self._continuation.refresh()
        if not self._matrix.assemble() and self._is_valid:
            return
        self._is_valid, matrix = False, self._matrix.handle
        if not math.isfinite(matrix.norm()):
            raise ValueError(f"The matrix of {self._name} has NaN or infinity. Check its coefficients.")
        if not hasattr(self, "solver"):
            self.solver = CheckedSolver(
                matrix,
                self.fixed,
                spd=None,
                strict=True,
                components=component_rows(self.space),
                dimension=self.outer.topological_dimension,
                kept=1,
                solver_parameters=self._options[0],
                options_prefix=self._options[1],
            )
        self.solver.take_new_values()
        self._is_valid = True

    def solve(self, load: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return the solution, which the next call overwrites."""
        self._load[:] = load
        if len(self.fixed):
            self._load[self.fixed] = 0
        try:
            self.solver.solve(self._b, self._x, transposed=transposed)
        except ConvergenceError as error:
            if not isinstance(error, SingularMatrix) and any(self._options):
                raise
            raise ValueError(
                f"The matrix of {self._name} is singular, or so nearly that rounding spoils the solution. "
                "Add a term of order zero, such as inner(u, v)*dx, or give bcs."
            ) from error
        return self._solution
