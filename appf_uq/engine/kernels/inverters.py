"""PV inverters and voltage-holding generators. Output is positive, in per unit."""

from typing import Any, NamedTuple

import numpy as np

from appf_uq.jit.kernel import inline, step
from appf_uq.jit.lanes import (
    Array,
    Lanes,
    any_lane,
    load,
    load_phasors,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_phasors,
    where,
)

Record = Any

HOLD_ROUNDS = 300
HOLD_TOLERANCE_PU = 1e-13

_RATINGS = ["kva", "kvar", "max_kw", "max_kvar", "max_absorbed_kvar"]
_RATINGS += ["no_vars_below", "full_vars_from", "daylight"]
_CURVE_BASES = ["watt_base", "watt_of_available", "var_of_limit", "var_of_headroom"]
_PRIORITY_WEIGHTS = ["keeps_var", "keeps_watt", "keeps_pf"]
_ROWS = ["available_row", "size_row", "var_ratio_row", "output_row"]
RESPONDER = np.dtype(
    [(name, np.float64) for name in [*_RATINGS, *_CURVE_BASES, *_PRIORITY_WEIGHTS]]
    + [(name, np.float64) for name in ("loop_gain", "target_pu", "anchor_q")]
    + [(name, np.int64) for name in [*_ROWS, "sensed_start", "sensed_end", "extreme"]]
    + [("holds_voltage", np.bool_)],
    align=True,
)
"""A device whose output follows the weighted magnitudes of the voltages that it senses: their sum,
or the largest where ``extreme`` is 1, or the smallest where it is -1."""

SENSED = np.dtype(
    [("first", np.int64), ("second", np.int64), ("anchor", np.complex128), ("weight", np.float64)]
)


class Responders(NamedTuple):
    table: Array
    sensed: Array
    curves: Array
    """(devices, volt-var and volt-watt, 1 + knots, 2): intercept and slope, then each knot's
    voltage and change of slope."""
    first_slot: int
    hold_coupling: Array
    """Among the voltage holders, which come last: the rise of voltage per unit of Q."""


@inline
def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return minimum(high, maximum(low, value))


@inline
def inverter_output(
    inverter: Record, available: Lanes, size: Lanes, var_ratio: Lanes, var: Lanes, watt: Lanes
) -> tuple[Lanes, Lanes]:
    """P and Q, given the power available and the values of the volt-var and volt-watt curves.

    A battery that charges has a negative power available.
    """
    kva, sign = inverter["kva"] * size, 1.0 - where(available < 0.0, 2.0, 0.0 * available)
    watt_base = inverter["watt_base"] * size + inverter["watt_of_available"] * available
    p = where(available < 0.0, -available, minimum(maximum(0.0, watt) * watt_base, available))
    p = minimum(p, inverter["max_kw"] * size)
    headroom = sqrt(maximum(0.0, kva * kva - p * p))
    injected, absorbed = inverter["max_kvar"] * size, inverter["max_absorbed_kvar"] * size
    limit = where(var > 0.0, injected, absorbed)
    var_base = inverter["var_of_limit"] * limit + inverter["var_of_headroom"] * headroom
    set_q = sign * p * var_ratio + inverter["kvar"] * size

    full_vars_from = inverter["full_vars_from"] * size
    allowed = where(p < full_vars_from, p / maximum(1e-30, full_vars_from), 1.0)
    allowed = where(p < inverter["no_vars_below"] * size, 0.0, allowed)
    allowed = where(available > inverter["daylight"] * size, 1.0, allowed)
    q = clip(set_q + clip(var, -1.0, 1.0) * var_base, -absorbed * allowed, injected * allowed)
    cut_short = (allowed == 1.0) & (abs(q) < inverter["keeps_pf"] * abs(set_q))
    p = where(cut_short, p * abs(q) / maximum(1e-30, abs(set_q)), p)

    shrink = inverter["keeps_pf"] * minimum(1.0, kva / maximum(1e-15, sqrt(p * p + q * q)))
    kept_p = inverter["keeps_var"] * minimum(sqrt(maximum(0.0, kva * kva - q * q)), p)
    kept_p += inverter["keeps_watt"] * minimum(kva, p)
    kept_q = inverter["keeps_var"] * clip(q, -kva, kva)
    kept_q += inverter["keeps_watt"] * clip(q, -headroom, headroom)
    return sign * (kept_p + shrink * p), kept_q + shrink * q


@inline
def _curve(points: Array, v: Lanes) -> Lanes:
    value = points[0, 0] + points[0, 1] * v
    for k in range(1, len(points)):
        value += points[k, 1] * maximum(0.0, v - points[k, 0])
    return value


@inline
def wanted_output(device: Record, curves: Array, drive: Array, v: Lanes) -> tuple[Lanes, Lanes]:
    return inverter_output(
        device,
        load(drive, device.available_row),
        load(drive, device.size_row),
        load(drive, device.var_ratio_row),
        _curve(curves[0], v),
        _curve(curves[1], v),
    )


@step
def relaxation(responders: Responders, drive: Array) -> Lanes:
    """The share of its error that an inverter may correct per sweep without overshooting."""
    gain = splat(drive, 0.0)
    for device in responders.table:
        gain += device.loop_gain * load(drive, device.size_row)
    return 1.0 / (1.0 + 0.5 * gain)


@step
def respond(responders: Responders, state: Array, share: Lanes, drive: Array, new: Array) -> None:
    """Move each device's output, which is part of the state, towards what its voltage asks."""
    for k in range(len(responders.table)):
        device = responders.table[k]
        v = splat(state, 1e30 if device.extreme < 0 else 0.0)
        for sensed in responders.sensed[device.sensed_start : device.sensed_end]:
            first, second = load_phasors(state, sensed.first), load_phasors(state, sensed.second)
            real = first[0] - second[0] + sensed.anchor.real
            imag = first[1] - second[1] + sensed.anchor.imag
            one = sensed.weight * sqrt(real * real + imag * imag)
            if device.extreme == 0:
                v += one
            else:
                v = maximum(v, one) if device.extreme > 0 else minimum(v, one)
        p, q = load_phasors(state, responders.first_slot + k)
        q += device.anchor_q
        if device.holds_voltage:
            p = device.target_pu - v  # Its P is fixed, so that row carries the voltage error.
        else:
            wanted_p, wanted_q = wanted_output(device, responders.curves[k], drive, v)
            p += share * (wanted_p - p)
            q += share * (wanted_q - q)
        store_phasors(new, responders.first_slot + k, p, q - device.anchor_q)
        store(drive, device.output_row, p)
        store(drive, device.output_row + 1, q)
    _hold_voltages(responders, drive, new)


@step
def starved(responders: Responders, drive: Array) -> Lanes:
    """1 where vars have taken most of an inverter's rating from its watts.

    Cutting the watts can keep the voltage where the curve asks for those vars, which makes a second
    solution. Sweeps can overshoot into it.
    """
    found = splat(drive, 0.0)
    for device in responders.table[: len(responders.table) - len(responders.hold_coupling)]:
        p, q = load(drive, device.output_row), load(drive, device.output_row + 1)
        crowded = abs(q) > 0.85 * device.kva * load(drive, device.size_row)
        found = where(crowded & (p < 0.7 * load(drive, device.available_row)), 1.0, found)
    return found


@step
def _hold_voltages(responders: Responders, drive: Array, new: Array) -> None:
    """Find the Q within limits that clears the holders' errors, by projected Gauss-Seidel."""
    coupling = responders.hold_coupling
    first = len(responders.table) - len(coupling)
    holders = responders.table[first:]
    for _ in range(HOLD_ROUNDS):
        largest = splat(drive, 0.0)
        for k in range(len(holders)):
            device = holders[k]
            old = load(drive, device.output_row + 1)
            q = old + load(drive, device.output_row) / coupling[k, k]
            q = clip(q, -device.max_absorbed_kvar, device.max_kvar)
            store(drive, device.output_row + 1, q)
            store_phasors(new, responders.first_slot + first + k, 0.0, q - device.anchor_q)
            largest = maximum(largest, abs((q - old) * coupling[k, k]))
            for other in range(len(holders)):
                row = holders[other].output_row
                store(drive, row, load(drive, row) - coupling[other, k] * (q - old))
        if not any_lane(largest > HOLD_TOLERANCE_PU):
            break
