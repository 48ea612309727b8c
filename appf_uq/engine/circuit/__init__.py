"""A feeder as equations in per unit, and their linearisation. Nothing here solves a sample."""
