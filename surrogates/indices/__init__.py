"""Sensitivity analysis: which inputs matter, and how much."""
