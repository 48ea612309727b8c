"""Polynomial chaos, collocation and sensitivity analysis, for any model."""
