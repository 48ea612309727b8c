"""Surrogates and sensitivity of a study's outputs."""
