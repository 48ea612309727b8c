"""The objects that users hold, and the study file that describes them."""
