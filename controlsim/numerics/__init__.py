"""Collocation, integrators and solvers."""
