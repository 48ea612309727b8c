"""The ways to fit a surrogate and to measure its error."""
