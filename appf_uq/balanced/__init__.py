"""Balanced cases, with one node for each bus: their readers and their reference solver."""
