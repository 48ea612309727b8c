"""Spares the calls of a slow model by learning its answers. It knows no power systems."""
