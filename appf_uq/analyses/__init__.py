"""Rare events, comparisons, fits and causes: functions from a model to a record."""
