"""Solves, functionals and evaluations that are repeated many times, without Firedrake's overhead."""
