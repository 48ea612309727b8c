"""Warnings that an answer was given, but may not be trusted."""

import inspect
import warnings


class Doubt(UserWarning):
    @classmethod
    def issue(cls, message: str) -> None:
        """Warn from the line of the user's code that asked."""
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").startswith(("appf_uq.", "functools")):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, cls, stacklevel=level)


class SamplingWarning(Doubt):
    """An input was adjusted, or an estimate deserves less trust than usual."""
