"""Marginals, copulas, designs and intervals, for any model."""
