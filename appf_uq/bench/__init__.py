"""Benchmarks, behind ``appf-uq bench``."""
