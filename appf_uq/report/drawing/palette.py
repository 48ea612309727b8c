"""The colours that the figures and the page share. They stay apart for colour-blind readers."""

INK = "#1c2733"
GRID = "#e6eaee"
NO_VALUE = "#c3cad2"
NOT_TRUSTED = "#8d8d8d"
LIMIT = "#b3261e"
FULL_RANGE = "#e4edf5"
CENTRAL_RANGE = "#bcd3e7"

SERIES = {
    "Secondary": "#6f7b88",
    "Other": "#cc79a7",
    "Phase 1": "#0061a3",
    "Phase 2": "#d55e00",
    "Phase 3": "#009e73",
    "Phases 1-2": "#0061a3",
    "Phases 2-3": "#d55e00",
    "Phases 3-1": "#009e73",
    "Buses": "#0061a3",
}
"""The lines of a voltage profile, in the order of drawing."""

INPUTS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#332288")
"""Okabe and Ito's set, with Tol's indigo in place of its faint yellow."""
OTHER_INPUTS = "#4d4d4d"
