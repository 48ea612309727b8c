"""Means, spreads, quantiles and probabilities, each with its interval."""
