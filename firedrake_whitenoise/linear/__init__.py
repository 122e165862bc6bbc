"""All linear algebra.

`solver.Solver` chooses between the supernodal factor of `cholesky` and the PETSc solvers of `ksp`.
`checked` takes a user's matrix to that or to the factor of `lu`, and `refined` checks what comes back.
`inversion` finds entries of an inverse, `krylov` solves with an operator, and `spectrum` bounds eigenvalues.
"""
