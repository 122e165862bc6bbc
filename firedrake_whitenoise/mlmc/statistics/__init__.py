"""Sums, the model of the error, and the planner. Nothing here uses Firedrake or MPI."""
