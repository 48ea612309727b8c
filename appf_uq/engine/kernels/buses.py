"""A balanced case's equations on a tile: mismatches, steps and each lane's Jacobian.

``balanced.newton`` states them in NumPy. Here a bus's voltage is its anchor's times W = 1 + w, and
the state holds w. Flows are taken from differences of w, which single precision resolves.
"""

from typing import NamedTuple

from appf_uq.engine.kernels.inverters import wanted_output
from appf_uq.engine.kernels.ports import law_admittance
from appf_uq.engine.kernels.rows import Rows
from appf_uq.engine.kernels.sweep import clear
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    Phasors,
    add_phasors,
    any_lane,
    entry,
    load,
    load_phasors,
    splat,
    sqrt,
    store,
    store_phasors,
    times,
    where,
    width,
)

_DIFFERENCE = 1e-7
_SHORT_STEP, _LONG_STEP = 0.02, 0.6


class Flows(NamedTuple):
    """Each row is a current over its bus's voltage: ``anchor`` + Σ weight·(w' - w)/W."""

    rows: Rows
    anchor: Array
    slots: Array
    places: Array
    """The block of the Jacobian for each entry, and ``own_places`` for each row."""
    own_places: Array


class Inverters(NamedTuple):
    """Smart ones, as in ``inverters.Responders``. Each senses the bus that it feeds."""

    table: Array
    curves: Array
    slots: Array
    anchor_pu: Array


class Buses(NamedTuple):
    network: Flows
    """A row for each bus, in the order of the slots. A voltage source is a neighbour."""
    varied: Flows
    """The series currents of varied impedances, whose compensation over V is part of the state."""
    factor_rows: Array
    first_varied: int
    source_rows: Array
    """The drive's rows for the slots from ``first_source`` on."""
    first_source: int
    steady_ports: Array
    """Those of constant power."""
    other_ports: Array
    ranges: Array
    inverters: Inverters
    holds: Array
    voltage: Array
    """The anchor's."""
    unit: float
    """Of all powers and admittances here."""


class Tile(NamedTuple):
    state: Array
    drive: Array
    demand: Array
    """By slot: conj(S) over the anchor's |V|², of all that keeps its power."""
    change: Array
    """The mismatch, and then the step that it asks to be taken back."""
    held: Array
    """By hold: 1 while it holds its voltage, and 0 once it is fixed at a limit."""
    needed: Array
    """By hold: the vars that it puts out, and their last change."""


@step
def start_tile(buses: Buses, tile: Tile) -> None:
    clear(tile.state)
    clear(tile.demand)
    for k in range(len(buses.source_rows)):
        store(tile.state, 2 * (buses.first_source + k), load(tile.drive, buses.source_rows[k]))
    for port in buses.steady_ports:
        p, q = port.p * load(tile.drive, port.p_row), port.q * load(tile.drive, port.q_row)
        add_phasors(tile.demand, port.slot, p, -q)
    for k in range(len(buses.holds) if width(tile.state) == 8 else 0):
        store(tile.held, k, 1.0)
        store_phasors(tile.needed, k, 0.0, 0.0)


@inline
def _reciprocal(w: Phasors) -> tuple[Phasors, Lanes]:
    """1/W and 1/|W|²."""
    real = 1.0 + w[0]
    inverse = 1.0 / (real * real + w[1] * w[1])
    return (real * inverse, -w[1] * inverse), inverse


@inline
def _weighted_differences(rows: Rows, row: int, state: Array, w: Phasors) -> Phasors:
    real = imag = splat(state, 0.0)
    for k in range(rows.start[row], rows.start[row + 1]):
        x, y = load_phasors(state, entry(rows.source, k))
        x, y = x - w[0], y - w[1]
        real = real + entry(rows.weight, 2 * k) * x - entry(rows.weight, 2 * k + 1) * y
        imag = imag + entry(rows.weight, 2 * k + 1) * x + entry(rows.weight, 2 * k) * y
    return real, imag


@inline
def _squared_size(state: Array, slot: int) -> Lanes:
    real, imag = load_phasors(state, slot)
    return (1.0 + real) * (1.0 + real) + imag * imag


@step
def _respond(inverters: Inverters, tile: Tile, growth: float) -> None:
    """Put the outputs into the drive, as they are with each |V|² times ``growth``."""
    if width(tile.state) == 8:  # Inverters take double precision.
        for k in range(len(inverters.table)):
            device = inverters.table[k]
            v = inverters.anchor_pu[k] * sqrt(
                growth * _squared_size(tile.state, inverters.slots[k])
            )
            p, q = wanted_output(device, inverters.curves[k], tile.drive, v)
            store(tile.drive, device.output_row, p)
            store(tile.drive, device.output_row + 1, q)


@step
def _port_admittance(buses: Buses, k: int, tile: Tile, growth: float) -> Phasors:
    port = buses.other_ports[k]
    v2 = _squared_size(tile.state, port.slot) * (port.scale * growth)
    g_p, g_q = law_admittance(buses.ranges, port.law, v2)
    p, q = port.p * load(tile.drive, port.p_row), port.q * load(tile.drive, port.q_row)
    return port.scale * g_p * p, -port.scale * g_q * q


@step
def update_compensation(buses: Buses, tile: Tile, exact: bool) -> None:
    """Beside shared factors it lags, as in ``kernels.impedances``. A lane's own see through it."""
    varied, state = buses.varied, tile.state
    for k in range(len(varied.slots)):
        w, factor = load_phasors(state, varied.slots[k]), load(tile.drive, buses.factor_rows[k])
        real, imag = times(_weighted_differences(varied.rows, k, state, w), _reciprocal(w)[0])
        real, imag, share = real + varied.anchor[k, 0], imag + varied.anchor[k, 1], 1.0 - factor
        if exact:
            share = share / factor
        else:
            before = load_phasors(state, buses.first_varied + k)
            real, imag = real + before[0], imag + before[1]
        store_phasors(state, buses.first_varied + k, share * real, share * imag)


@step
def find_mismatch(buses: Buses, tile: Tile, at_anchor: bool) -> None:
    network, state, change = buses.network, tile.state, tile.change
    for slot in range(len(network.slots) if at_anchor else 0):
        real, imag = load_phasors(tile.demand, slot)
        store_phasors(change, slot, real + network.anchor[slot, 0], imag + network.anchor[slot, 1])
    for slot in range(0 if at_anchor else len(network.slots)):
        w, demand = load_phasors(state, slot), load_phasors(tile.demand, slot)
        x, y = _weighted_differences(network.rows, slot, state, w)
        rise = 1.0 + w[0]
        inverse = 1.0 / (rise * rise + w[1] * w[1])
        real = (demand[0] + x * rise + y * w[1]) * inverse + network.anchor[slot, 0]
        imag = (demand[1] + y * rise - x * w[1]) * inverse + network.anchor[slot, 1]
        store_phasors(change, slot, real, imag)
    _respond(buses.inverters, tile, 1.0)
    for k in range(len(buses.other_ports)):
        add_phasors(change, buses.other_ports[k].slot, *_port_admittance(buses, k, tile, 1.0))
    for k in range(len(buses.varied.slots)):
        add_phasors(change, buses.varied.slots[k], *load_phasors(state, buses.first_varied + k))
    for k in range(len(buses.holds)):
        hold, row = buses.holds[k], 2 * buses.holds[k].slot + 1
        real, imag = load_phasors(state, hold.slot)
        wrong = hold.stiffness * (real + 0.5 * (real * real + imag * imag))
        if width(state) == 8:  # Var limits take double precision.
            missing = load(change, row)
            store_phasors(tile.needed, k, -missing, -missing - load(tile.needed, 2 * k))
            wrong = where(load(tile.held, k) > 0.0, wrong, missing)
        store(change, row, wrong)


@inline
def _shrinkage(x: Lanes, y: Lanes) -> Phasors:
    """1 - exp(-z). Its error only slows a long step a little, and is gone from a short one."""
    series = times((x, y), (x * (1 / 24) - 1 / 6, y * (1 / 24)))
    series = times((x, y), (0.5 + series[0], series[1]))
    return times((x, y), (1.0 - series[0], -series[1]))


@step
def take_step(count: int, tile: Tile, size: Lanes, at_anchor: bool) -> None:
    """``size`` is that of each lane's longest step."""
    is_long, is_short = any_lane(size > _LONG_STEP), not any_lane(size > _SHORT_STEP)
    for slot in range(count):
        x, y = load_phasors(tile.change, slot)
        if is_long:
            half = _shrinkage(0.5 * x, 0.5 * y)
            x, y = times(half, (2.0 - half[0], -half[1]))
        elif not is_short:
            x, y = _shrinkage(x, y)
        if at_anchor:
            store_phasors(tile.state, slot, -x, -y)
        else:
            shrink(tile.state, slot, x, y)


@inline
def shrink(state: Array, slot: int, x: Lanes, y: Lanes) -> None:
    """Multiply W by 1 - z."""
    real, imag = load_phasors(state, slot)
    store_phasors(state, slot, real - x - real * x + imag * y, imag - y - real * y - imag * x)


@step
def to_cartesian(buses: Buses, state: Array) -> None:
    """Into the deviations and compensation currents that outputs are read from."""
    for k in range(len(buses.varied.slots)):
        slot = buses.varied.slots[k]
        (real, imag), anchor = load_phasors(state, slot), buses.voltage[slot]
        voltage = times((1.0 + real, imag), (buses.unit * anchor[0], buses.unit * anchor[1]))
        current = times(load_phasors(state, buses.first_varied + k), voltage)
        store_phasors(state, buses.first_varied + k, *current)
    for slot in range(len(buses.voltage)):
        anchor = buses.voltage[slot]
        store_phasors(state, slot, *times(load_phasors(state, slot), (anchor[0], anchor[1])))


@inline
def _stamp_row(flows: Flows, row: int, gain: Lanes, state: Array, blocks: Array) -> None:
    rows, own = flows.rows, flows.own_places[row]
    over = _reciprocal(load_phasors(state, flows.slots[row]))[0]
    over = gain * over[0], gain * over[1]
    for k in range(rows.start[row], rows.start[row + 1]):
        real, imag = load_phasors(state, entry(rows.source, k))
        ratio = times((1.0 + real, imag), over)
        real, imag = times(ratio, (entry(rows.weight, 2 * k), entry(rows.weight, 2 * k + 1)))
        add_phasors(blocks, 2 * flows.places[k], real, -imag)
        add_phasors(blocks, 2 * flows.places[k] + 1, imag, real)
        add_phasors(blocks, 2 * own, -real, imag)
        add_phasors(blocks, 2 * own + 1, -imag, -real)


@inline
def _stamp_slope(blocks: Array, place: int, slope: Phasors) -> None:
    add_phasors(blocks, 2 * place, slope[0], 0.0)
    add_phasors(blocks, 2 * place + 1, slope[1], 0.0)


@step
def stamp_jacobian(buses: Buses, tile: Tile, blocks: Array) -> None:
    network, state = buses.network, tile.state
    clear(blocks)
    for slot in range(len(network.slots)):
        _stamp_row(network, slot, splat(state, 1.0), state, blocks)
        demand = load_phasors(tile.demand, slot)
        scale = -2.0 * _reciprocal(load_phasors(state, slot))[1]
        _stamp_slope(blocks, network.own_places[slot], (scale * demand[0], scale * demand[1]))
    for k in range(len(buses.varied.slots)):
        gain = 1.0 / load(tile.drive, buses.factor_rows[k]) - 1.0
        _stamp_row(buses.varied, k, gain, state, blocks)
    for side in (-1.0, 1.0):
        growth, weight = 1.0 + side * _DIFFERENCE, side / _DIFFERENCE
        _respond(buses.inverters, tile, growth)
        for k in range(len(buses.other_ports)):
            real, imag = _port_admittance(buses, k, tile, growth)
            place = network.own_places[buses.other_ports[k].slot]
            _stamp_slope(blocks, place, (weight * real, weight * imag))
    for k in range(len(buses.holds)):
        hold, free = buses.holds[k], 1.0 - load(tile.held, k)
        for place in network.places[
            network.rows.start[hold.slot] : network.rows.start[hold.slot + 1]
        ]:
            real, imag = load_phasors(blocks, 2 * place + 1)
            store_phasors(blocks, 2 * place + 1, free * real, free * imag)
        row = 2 * network.own_places[hold.slot] + 1
        real, imag = load_phasors(blocks, row)
        store_phasors(blocks, row, free * real + (1.0 - free) * hold.stiffness, free * imag)
