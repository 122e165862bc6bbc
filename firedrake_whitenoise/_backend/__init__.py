"""The only code that imports PyOP2 or touches Firedrake's private names."""

# Firedrake must be the one to start PETSc, or options on the command line are lost.
import firedrake  # noqa: F401
