"""What the tuned path is told, and the space that it works in."""

from typing import NamedTuple

from appf_uq.engine.kernels.convergence import Gains
from appf_uq.engine.kernels.output_writing import Affine, Sink
from appf_uq.engine.kernels.reduced import ReducedWork
from appf_uq.engine.kernels.stepping import History
from appf_uq.engine.kernels.sweep import Sample
from appf_uq.jit.lanes import Array

# Rows of ``Work.board``, through which per-lane logic and vector code talk to each other.
MOVING, FRESH, SHARE, STEP, MOVE, RADIUS, SIZE, MARGIN, ASTRAY, CHATTERS, CROSSES = range(11)
STARVED, KINKS, BOARD_ROWS = 11, 12, 13


class Options(NamedTuple):
    tol_pu: float
    step_tol_pu: float
    """A further bound on the error estimate of a sweep, which keeps the power mismatch small."""
    acting: bool
    max_rounds: int
    corrects: bool
    """False leaves unsolved whatever the reduced model does not settle."""
    neumann_order: int
    """Negative for the chord method."""
    quasi_newton: bool
    gains: Gains
    noise_pu: float
    noise_per_deviation: float
    guesses: bool
    """Whether a lane goes on past a decision that round-off leaves open, and is marked for it."""


class Controls(NamedTuple):
    table: Array
    sensors: Affine
    noise_per_deviation: Array
    """For each control, the round-off of its currents as an error in pu."""


class Work(NamedTuple):
    """One thread's scratch space."""

    state: Array
    sample: Sample
    history: History
    reduced: ReducedWork
    neumann: Array
    crossings: Array
    astray_ports: Array
    board: Array
    square: Array
    rows: Array
    """Each lane's sample."""
    lanes: Array
    control_states: Array
    readings: Array
    """(lanes, sensors), complex."""
    parked: Array
    """The states of samples that have left their lanes and wait for their outputs."""
    parked_rows: Array
    free: Array


class Question(NamedTuple):
    inputs: Array
    derived: Array
    rows: Array
    """The samples to solve, in the order in which they fill tiles."""


class Outcome(NamedTuple):
    sink: Sink
    status: Array
    positions: Array
    """In: where each sample's controls start. Out: where they end. Likewise ``modes``."""
    modes: Array
    effort: Array
