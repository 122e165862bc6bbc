"""Bounds on the eigenvalues of M⁻¹L, for symmetric positive definite L and M.

They start from vectors that do not depend on the partition, and are rounded outwards to a coarse scale.
So every number of ranks gets the same bounds, and the same approximations between them.
"""

import math
from collections.abc import Callable

from firedrake.petsc import PETSc


def upper_bound(operator: PETSc.Mat, mass: PETSc.Mat, start: PETSc.Vec) -> float:
    """Return a power of two above the eigenvalues.

    Twenty Lanczos steps estimate the largest. If ``start`` is white noise, the chance that they find
    less than half of it is below 1e-7.
    """
    ksp = PETSc.KSP().create(comm=operator.comm)
    ksp.setOperators(operator, mass)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-14, divtol=math.inf, max_it=20)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setComputeSingularValues(True)
    ksp.getPC().setType("ksp")
    inner = ksp.getPC().getKSP()
    inner.setType("cg")
    inner.getPC().setType("jacobi")
    inner.setTolerances(rtol=1e-6)
    ksp.solve(start, operator.createVecRight())
    largest = ksp.computeExtremeSingularValues()[0]
    ksp.destroy()
    return 2.0 ** math.ceil(math.log2(2.1 * largest))


def lower_bound(
    mass: PETSc.Mat, invert: Callable[[PETSc.Vec], PETSc.Vec], start: PETSc.Vec, power: int, *, floor: float
) -> float:
    """Return a number below the eigenvalues, or ``floor`` if the estimate does not clear that.

    ``invert`` applies L⁻¹. The bound lies a margin below the estimate from inverse iteration, over which
    x^(−2·power) falls by at most a factor of 5. A mode that lay below the bound would have gained a factor
    of 10⁷ in weight on ``start``.
    """
    margin, load = min(0.2, 0.8 / power), mass * start
    for _ in range(math.ceil(8 / margin)):
        x = invert(load)
        energy, load = x.dot(load), mass * x
        square = x.dot(load)
        if not (1 - margin) * energy > floor * square:
            return floor
        load.scale(square**-0.5)
    return math.exp(margin / 4 * math.floor(math.log((1 - margin) * energy / square) / (margin / 4)))
