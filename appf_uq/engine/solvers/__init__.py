"""The solvers. Each fills in a ``Batch``, and may pass some of its rows to another."""
