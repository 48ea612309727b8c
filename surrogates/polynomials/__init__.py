"""Orthogonal polynomials, their index sets and their grids."""
