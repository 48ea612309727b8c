"""The devices' voltage laws on a tile. ``grid.laws`` states them in NumPy."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from appf_uq.engine.kernels.elementary import exp, log
from appf_uq.grid.laws import BAND, CUTOFF_STEEPNESS, HIGH, SAG
from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    Phasors,
    add_phasors,
    any_lane,
    load,
    load_phasors,
    maximum,
    minimum,
    prefetch,
    prefetch_phasors,
    splat,
    sqrt,
    store,
    where,
    width,
)

PORT_KINDS = 3
_PORTS_AHEAD = 6
MAX_CROSSINGS = 4
"""A port that has changed its range this often is chattering, and is held on its band's side."""

SERIES_TERMS = (14, 7)
"""In double and in single precision: a polynomial stands in for a power of v² near 1 pu."""

Record = Any


@cache
def port_dtype(real: Any) -> np.dtype[Any]:
    """``u`` and ``j`` are the anchor's voltage and current, and ``slope`` is what the matrix holds.

    A port's nominal P is ``p`` times row ``p_row`` of the drive. ``scale`` turns |U|² into the
    v² of its law. ``pu_per_v2`` is the least move of a node that changes v² by one, near an edge.
    ``home`` is its range in the base case.
    """
    indices = ["first", "second", "p_row", "q_row", "law"]
    values = ["u_re", "u_im", "j_re", "j_im", "p", "q", "scale", "pu_per_v2"]
    values += ["slope_rr", "slope_ri", "slope_ir", "slope_ii"]
    fields = [(name, real) for name in values] + [(name, np.uint32) for name in indices]
    return np.dtype([*fields, ("home", np.uint32)], align=True)


@cache
def range_dtype(real: Any) -> np.dtype[Any]:
    """One range of a law, with its bounds as v²."""
    values = ["low", "high", "p_z", "p_i", "p_p", "q_z", "q_i", "q_p"]
    values += ["p_exponent", "q_exponent", "cutoff", "series_reach"]
    fields: list[Any] = [(name, real) for name in values]
    fields += [(name, real, (max(SERIES_TERMS),)) for name in ("p_series", "q_series")]
    return np.dtype([*fields, ("exponential", np.bool_), ("impedance", np.bool_)], align=True)


class Ports(NamedTuple):
    """Sorted: constant-power ports, then other continuous laws, then laws that jump."""

    table: Array
    ranges: Array
    """Four to a law; ``port.law`` is the index of the first."""
    constant_power_end: int
    continuous_end: int
    ground: int
    probes: Array
    """Ports that each stand for an equal share of the voltage drop."""


@inline
def _polynomial(coefficients: Array, x: Lanes) -> Lanes:
    """In x², with two terms at a time, which halves the chain of dependent steps."""
    terms, squared = SERIES_TERMS[width(x) // 16], x * x
    value = splat(x, coefficients[0]) if terms % 2 else coefficients[0] * x + coefficients[1]
    for k in range(2 - terms % 2, terms, 2):
        value = value * squared + (coefficients[k] * x + coefficients[k + 1])
    return value


@inline
def _admittance_in_range(law: Record, v2: Lanes) -> tuple[Lanes, Lanes]:
    """The multipliers of P and Q over v²."""
    held = minimum(law.high, maximum(law.low, v2))
    if law.exponential:
        offset = held - 1.0
        if any_lane(abs(offset) > law.series_reach):
            log_v2 = log(held)
            g_p, g_q = exp(law.p_exponent * log_v2), exp(law.q_exponent * log_v2)
        else:
            g_p, g_q = _polynomial(law.p_series, offset), _polynomial(law.q_series, offset)
    elif law.impedance:
        g_p, g_q = splat(v2, law.p_z), splat(v2, law.q_z)
    else:
        inverse = 1.0 / sqrt(held)
        g_p = (law.p_p * inverse + law.p_i) * inverse + law.p_z
        g_q = (law.q_p * inverse + law.q_i) * inverse + law.q_z
    if law.cutoff > 0:
        fade = 1.0 / (1.0 + exp(2 * CUTOFF_STEEPNESS * (law.cutoff - sqrt(held))))
        return g_p * fade, g_q * fade
    return g_p, g_q


@inline
def _range_of(ranges: Array, law: int, v2: Lanes) -> Lanes:
    index = splat(v2, 0.0)
    for k in range(3):
        index = where(v2 > ranges[law + k].high, index + 1.0, index)
    return index


@step
def _admittance_by_lane(ranges: Array, law: int, index: Lanes, v2: Lanes) -> tuple[Lanes, Lanes]:
    g_p = g_q = splat(v2, 0.0)
    for k in range(4):
        if any_lane(index == k):
            in_range = _admittance_in_range(ranges[law + k], v2)
            g_p, g_q = where(index == k, in_range[0], g_p), where(index == k, in_range[1], g_q)
    return g_p, g_q


@inline
def law_admittance(ranges: Array, law: int, v2: Lanes) -> tuple[Lanes, Lanes]:
    """The multipliers of P and Q over v², for a law that does not jump."""
    return _admittance_by_lane(ranges, law, _range_of(ranges, law, v2), v2)


@inline
def _port_current(
    ports: Ports, k: int, u_re: Lanes, u_im: Lanes, drive: Array, held: Array
) -> Phasors:
    """The current of port k at voltage u; ``held`` has the ranges of the ports whose law jumps."""
    port = ports.table[k]
    v2 = (u_re * u_re + u_im * u_im) * port.scale
    sag, band = ports.ranges[port.law + SAG], ports.ranges[port.law + BAND]
    if k < ports.constant_power_end and not any_lane(v2 < band.low):
        g_p = g_q = 1.0 / minimum(band.high, v2)
    elif k < ports.constant_power_end and not any_lane(v2 < sag.low):
        inverse = 1.0 / minimum(band.high, v2)
        g_p = g_q = where(v2 < band.low, sag.p_i * sqrt(inverse) + sag.p_z, inverse)
    else:
        if k < ports.continuous_end:
            index = _range_of(ports.ranges, port.law, v2)
        else:
            index = load(held, k - ports.continuous_end)
        high = ports.ranges[port.law + HIGH]
        if high.impedance and high.cutoff == 0.0 and not any_lane(index < BAND):
            g_p, g_q = splat(v2, high.p_z), splat(v2, high.q_z)
            if any_lane(index == BAND):
                inside = _admittance_in_range(band, v2)
                g_p = where(index == BAND, inside[0], g_p)
                g_q = where(index == BAND, inside[1], g_q)
        else:
            g_p, g_q = _admittance_by_lane(ports.ranges, port.law, index, v2)
    conductance = g_p * (port.p * load(drive, port.p_row))
    susceptance = g_q * (port.q * load(drive, port.q_row))
    return conductance * u_re + susceptance * u_im, conductance * u_im - susceptance * u_re


@inline
def _deviation(port: Record, ground: int, state: Array) -> Phasors:
    real, imag = load_phasors(state, port.first)
    if port.second != ground:
        other_real, other_imag = load_phasors(state, port.second)
        return real - other_real, imag - other_imag
    return real, imag


@inline
def excess_current(ports: Ports, k: int, state: Array, drive: Array, held: Array) -> Phasors:
    """The part of a port's current that the factorised matrix does not account for."""
    port = ports.table[k]
    d_re, d_im = _deviation(port, ports.ground, state)
    j_re, j_im = _port_current(ports, k, d_re + port.u_re, d_im + port.u_im, drive, held)
    return (
        (j_re - port.j_re) - port.slope_rr * d_re - port.slope_ri * d_im,
        (j_im - port.j_im) - port.slope_ir * d_re - port.slope_ii * d_im,
    )


@step
def inject_ports(
    ports: Ports, first: int, end: int, state: Array, drive: Array, held: Array, currents: Array
) -> None:
    for k in range(first, end):
        port, ahead = ports.table[k], ports.table[min(k + _PORTS_AHEAD, len(ports.table) - 1)]
        prefetch(drive, ahead.p_row * width(drive))
        prefetch_phasors(state, ahead.first)
        prefetch_phasors(currents, ahead.first)
        real, imag = excess_current(ports, k, state, drive, held)
        add_phasors(currents, port.first, -real, -imag)
        if port.second != ports.ground:
            add_phasors(currents, port.second, real, imag)


@step
def hold_at_home(ports: Ports, held: Array, crossings: Array) -> None:
    for k in range(len(held)):
        store(held, k, ports.table[ports.continuous_end + k].home)
        store(crossings, k, 0.0)


@inline
def squared_voltage(port: Record, ground: int, state: Array) -> Lanes:
    real, imag = _deviation(port, ground, state)
    real, imag = real + port.u_re, imag + port.u_im
    return (real * real + imag * imag) * port.scale


@inline
def _edge_distance(ranges: Array, port: Record, v2: Lanes) -> Lanes:
    """A lower bound on how far a node's voltage must move to take the port across an edge."""
    distance = abs(v2 - ranges[port.law].high)
    for k in range(1, 3):
        distance = minimum(distance, abs(v2 - ranges[port.law + k].high))
    return distance * port.pu_per_v2


@step
def share_near_edges(ports: Ports, state: Array, reach_pu: Lanes) -> Lanes:
    near = splat(state, 0.0)
    for k in ports.probes:
        v2 = squared_voltage(ports.table[k], ports.ground, state)
        distance = _edge_distance(ports.ranges, ports.table[k], v2)
        near += where(distance > reach_pu, 0.0, 1.0)
    return near / max(len(ports.probes), 1)


@step
def inspect_edges(
    ports: Ports, state: Array, held: Array, crossings: Array, astray_ports: Array
) -> tuple[Lanes, Lanes, Lanes, int]:
    """Per lane: the least distance to an edge, and whether a free port, or any, is astray.

    Also lists the ports that are astray in any lane, and returns their number.
    """
    margin, free, chattering, count = splat(state, 1.0), splat(state, 0.0), splat(state, 0.0), 0
    for k in range(len(held)):
        port = ports.table[ports.continuous_end + k]
        v2 = squared_voltage(port, ports.ground, state)
        margin = minimum(margin, _edge_distance(ports.ranges, port, v2))
        astray = _range_of(ports.ranges, port.law, v2) != load(held, k)
        if any_lane(astray):
            free = where(astray & (load(crossings, k) < MAX_CROSSINGS), 1.0, free)
            chattering = where(astray, 1.0, chattering)
            astray_ports[count] = k
            count += 1
    return margin, free, chattering, count


@step
def cross_edges(
    ports: Ports, state: Array, held: Array, crossings: Array, astray_ports: Array, lanes: Lanes
) -> None:
    """In the marked lanes, move each free port to the range that its voltage is in."""
    for k in astray_ports:
        port = ports.table[ports.continuous_end + k]
        found = _range_of(ports.ranges, port.law, squared_voltage(port, ports.ground, state))
        index, count = load(held, k), load(crossings, k)
        moves = (lanes > 0.0) & (found != index) & (count < MAX_CROSSINGS)
        if any_lane(moves):
            stays = (count == MAX_CROSSINGS - 1) & (abs(index - BAND) < abs(found - BAND))
            store(held, k, where(moves, where(stays, index, found), index))
            store(crossings, k, where(moves, count + 1.0, count))
