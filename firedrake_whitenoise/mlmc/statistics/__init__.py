"""Sums, errors, bias and allocation. Nothing here uses Firedrake or MPI."""
