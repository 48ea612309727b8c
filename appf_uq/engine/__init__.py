"""Batch power flow. Knows no probability and no files."""
