"""Each lane's way to its solution: the error estimate, and when to accelerate or give up."""

import math
from typing import Any, NamedTuple

import numpy as np

from appf_uq.engine.kernels.stepping import DEPTH
from appf_uq.jit.kernel import inline, step

Record = Any

ACTIVE = -1
PROGRESS = np.dtype(
    [(name, np.int64) for name in ("status", "steps", "total_steps", "depth", "rounds", "guessed")]
    + [(name, np.float64) for name in ("error", "target", "noise", "step", "ratio", "stiffness")]
    + [("share", np.float64), ("mark", np.int64), ("marked_round", np.int64), ("repeats", np.int64)]
)
"""``steps`` counts from the last change of a tap or range. ``depth`` is 0 until the lane is
accelerated, then how many sweeps it mixes. ``stiffness`` is the largest error seen per step.
``share`` is how far the responders move in a sweep. ``mark`` stands for the controls' state after
the ``marked_round``, which has come again ``repeats`` times."""

_SLOW_RATIO = 0.2
_RATIO_PER_PU = 3.0
_UNSEEN_SHARE = 0.06
_MILD_STIFFNESS = 1.5
_MAX_STEPS = 40
_WILDEST_STEP_PU = 3.0
_MAX_STIFFNESS = 30.0
"""Past this a sample is so near voltage collapse that Newton's method has to decide it."""


class Gains(NamedTuple):
    """Bounds on the error per step that hold whatever the ratio of the steps."""

    kinked: float
    """If all loads passed a kink at once."""
    smooth: float
    """If only single ones did. Zero where the loads' kinks are not the only danger."""


@step
def restart(lane: Record, target: float) -> None:
    if lane.depth > 0 and lane.share == 1.0 and lane.stiffness < _MILD_STIFFNESS:
        lane.depth, lane.stiffness, lane.ratio = 0, 1.0, _SLOW_RATIO
    lane.steps, lane.depth = 0, min(lane.depth, 1)
    lane.error, lane.target = math.inf, target


@inline
def least_gain(lane: Record, gains: Gains, near_kinks: float) -> float:
    """The error of the step that a lane has just made is at least this many times that step.

    A kink of the loads' laws that the steps have not yet shown can slow them. ``near_kinks`` is the
    share of the load for which that can be.
    """
    if gains.smooth == 0.0 or lane.total_steps == 0:
        return gains.kinked * (12 if lane.steps == 0 else 3 if lane.steps == 1 else 1)
    share = min(1.0, 2.0 * near_kinks + _UNSEEN_SHARE)
    return max(gains.smooth, gains.kinked * share * (2 if lane.total_steps == 1 else 1))


@step
def assess(
    lane: Record, step_pu: float, move_pu: float, known_ratio: float, gain: float, mixes: bool
) -> bool:
    """Update the error estimate after a step. Returns whether the lane is worth going on with.

    A contraction by r leaves an error of step·r/(1 - r). The ratio of two steps understates r,
    most of all at first, so it is padded. A first step shows no ratio, but bounds its change.
    """
    lane.steps += 1
    lane.total_steps += 1
    previous_ratio = lane.ratio
    if lane.steps == 1:
        lane.ratio = min(0.9, lane.ratio + _RATIO_PER_PU * step_pu)
    elif step_pu > lane.noise:
        lane.ratio = step_pu / lane.step
    lane.step = step_pu
    if lane.depth > 1:
        if step_pu > lane.noise:
            lane.stiffness = max(lane.stiffness, move_pu / step_pu)
        lane.error = max(max(2.0 * lane.stiffness, gain) * step_pu, 2.0 * move_pu)
    else:
        ratio = max(lane.ratio, previous_ratio, known_ratio)
        padded = min(3.0 * ratio, (1.0 + ratio) / 2, 0.98)
        least = 2.0 * lane.stiffness if lane.depth > 0 or lane.stiffness > 1.0 else 0.0
        lane.error = step_pu * max(gain, least, padded / (1.0 - padded))
    if lane.depth > 0 or (mixes and lane.steps > 1 and lane.ratio > _SLOW_RATIO):
        lane.depth = min(lane.depth + 1, DEPTH)
    hopeful = lane.steps < _MAX_STEPS or lane.error <= lane.target
    return hopeful and step_pu < _WILDEST_STEP_PU and lane.stiffness < _MAX_STIFFNESS
