"""The parts of `Solver`: a supernodal Cholesky factor, PETSc's solvers, and what each costs."""
