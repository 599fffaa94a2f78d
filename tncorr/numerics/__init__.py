"""Polynomials, fits of functions, and iterative solvers. They know no physics."""
