"""All linear algebra.

`solver.Solver` chooses between the supernodal factor of `cholesky` and the PETSc solvers of `ksp`.
`inversion` finds entries of an inverse, `krylov` solves with an operator, and `spectrum` bounds eigenvalues.
"""
