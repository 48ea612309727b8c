"""Runs a user's script in OpenDSS, so that it can only build and solve a circuit."""
