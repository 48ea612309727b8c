"""What became of a sample."""

from enum import IntEnum


class Status(IntEnum):
    CONVERGED = 0
    EDGE_SETTLED = 1
    HUNTING = 2
    NO_SOLUTION = 3
    BAD_INPUT = 4

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    Status.CONVERGED: "converged",
    Status.EDGE_SETTLED: "converged, with a load held at the edge of its voltage band",
    Status.HUNTING: "controls hunting: they did not settle",
    Status.NO_SOLUTION: "no solution: the power flow did not converge",
    Status.BAD_INPUT: "bad input: a value is not finite or is out of its range",
}
