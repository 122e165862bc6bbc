"""PETSc's matrices, applied to NumPy arrays."""

import numpy as np
from firedrake.petsc import PETSc


def work_vector(matrix: PETSc.Mat, *, left: bool = False) -> tuple[PETSc.Vec, np.ndarray]:
    """Return a Vec that the matrix multiplies, or one for the product, and the array that holds its values.

    PETSc does not see a write to the array. Follow it by ``Solver.solve``, or by ``stateIncrease``.
    """
    sizes = matrix.getSizes()[not left]
    values = np.zeros(sizes[0])
    return PETSc.Vec().createWithArray(values, size=sizes, comm=matrix.comm), values


class Product:
    """Multiplies this rank's values by a Mat or its transpose. Each result is reused by the next call."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._x, self._x_values = work_vector(matrix)
        self._y, self._y_values = work_vector(matrix, left=True)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        self._x_values[:] = values
        self._x.stateIncrease()
        self.matrix.mult(self._x, self._y)
        return self._y_values

    def transposed(self, values: np.ndarray) -> np.ndarray:
        self._y_values[:] = values
        self._y.stateIncrease()
        self.matrix.multTranspose(self._y, self._x)
        return self._x_values
