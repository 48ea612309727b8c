"""What goes wrong while reading a circuit."""

from typing import Any


class FeederError(ValueError):
    """A circuit cannot be read. The message names the place, the cause and the fix."""


class MissingFileError(FeederError, FileNotFoundError):
    """A circuit's file, or one that it refers to, does not exist."""


class ElementError(FeederError):
    """One element is at fault. The reader adds where the script defines it."""

    def __init__(self, element: str, problem: str) -> None:
        super().__init__(f"{element} {problem}".strip())
        self.element = element


class RoundOffError(ElementError):
    """The base case is not solved, or not reproduced, and round-off may be why."""

    attempt: Any = None
    """The feeder, if OpenDSS found a solution."""
