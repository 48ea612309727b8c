"""The sub-commands of ``appf-uq``, one module each. None of this is a Python interface."""
