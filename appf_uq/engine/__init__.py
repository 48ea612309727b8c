"""Batch power flow. Knows no probability and no files."""

from appf_uq.engine.power_flow import PowerFlow
from appf_uq.engine.solution import Solution

__all__ = ["PowerFlow", "Solution"]
