"""Figures and the HTML page. Only the figures load matplotlib, and only when they are called."""

from appf_uq.report.drawing.figures import (
    dominant_input_map,
    feeder_map,
    voltage_envelope,
    voltage_profile,
)
from appf_uq.report.pages.run import write_report

__all__ = [
    "dominant_input_map",
    "feeder_map",
    "voltage_envelope",
    "voltage_profile",
    "write_report",
]
