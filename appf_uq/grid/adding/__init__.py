"""Distributed energy resources that are added to a feeder."""
