"""Recognising samples without a solution, for a small part of what Newton's method takes to fail.

Damped sweeps with Y alone let the voltages sink from above, as they would in time, and come to rest
at the highest solution. With none, they reach a load that keeps its power however low its voltage,
and the sweeps' steps grow without bound.
"""

from appf_uq.engine.kernels.ports import squared_voltage
from appf_uq.engine.kernels.sweep import Circuit, largest_phasor, sweep
from appf_uq.engine.kernels.tiles import fill_tile, start_controls
from appf_uq.engine.kernels.workspace import Controls, Question, Work
from appf_uq.jit.kernel import kernel, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    any_lane,
    load,
    minimum,
    splat,
    sqrt,
    store,
    where,
    width,
)

_LOW_PU = 0.1
_RUNAWAY_STEP_PU = 0.5
_RESTING_STEP_PU = 1e-3
_LARGEST_SHARE = 0.8
_LONGEST_MOVE = 0.3
"""As a share of the lowest voltage."""
_MAX_STEPS = 200


@kernel
def find_collapses(
    circuit: Circuit,
    controls: Controls,
    work: Work,
    question: Question,
    positions: Array,
    modes: Array,
    unyielding_ports: Array,
    collapsed: Array,
) -> None:
    for first in range(0, len(question.rows), width(work.state)):
        count = fill_tile(circuit, work, question, first)
        for k in range(width(work.state)):
            start_controls(circuit, controls, work, positions, modes, k)
        store(work.square, 0, _sink(circuit, work, unyielding_ports))
        for k in range(count):
            collapsed[first + k] = work.square[0, k] > 0


@step
def _sink(circuit: Circuit, work: Work, unyielding_ports: Array) -> Lanes:
    state, new, ports = work.state, work.history.results[work.history.head[0]], circuit.ports
    going, collapsed, last_pu = splat(state, 1.0), splat(state, 0.0), splat(state, 1e30)
    for _ in range(_MAX_STEPS):
        sweep(circuit, work.sample, state, going, new)
        for row in range(len(new)):
            store(new, row, load(new, row) - load(state, row))
        step_pu, least = largest_phasor(new, circuit.switching.first_slot), splat(state, 1.0)
        for k in unyielding_ports:
            least = minimum(least, squared_voltage(ports.table[k], ports.ground, state))
        runs_away = (step_pu > last_pu) & (step_pu > _RUNAWAY_STEP_PU)
        collapsed += where(runs_away & (sqrt(least) < _LOW_PU), going, 0.0)
        going = where((collapsed == 0.0) & (step_pu > _RESTING_STEP_PU), going, 0.0)
        share = going * minimum(_LARGEST_SHARE, _LONGEST_MOVE * sqrt(least) / step_pu)
        for row in range(len(new)):
            store(state, row, load(state, row) + share * load(new, row))
            store(new, row, 0.0)
        last_pu = step_pu
        if not any_lane(going > 0.0):
            break
    return collapsed
