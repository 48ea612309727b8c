"""The feeder as data."""
