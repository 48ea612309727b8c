"""Turns kernels, which are functions in a small part of Python, into machine code with LLVM.

``docs/architecture.md`` says what a kernel may contain, and why numba does not do this.
"""
