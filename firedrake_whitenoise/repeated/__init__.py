"""Solves and functionals that are repeated many times, without Firedrake's overhead."""
