"""The sub-commands of ``appf-uq``, one module each. None of this is a Python interface."""

FAILED, BAD_INPUT, RISK_TOO_HIGH, INTERRUPTED = 1, 2, 3, 130
GEOJSON = "map.geojson"
