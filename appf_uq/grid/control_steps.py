"""OpenDSS's static control rule for regulators and switched capacitors, one sample at a time.

In each round every control inspects the solution and queues or withdraws an action. Only the
actions with the shortest delay are then carried out. Readings are in volts and amperes. The
engine compiles these functions, so they use only what a kernel may.
"""

import math
from typing import Any

import numpy as np

Array = Any
Record = Any

REGULATOR, CURRENT, VOLTAGE, KVAR, POWER_FACTOR = range(5)
ONE_WAY, REVERSE, NEUTRAL, COGEN = range(4)
LARGEST, SMALLEST, MEAN = range(3)

_INTEGERS = ["kind", "min_position", "max_position", "base_position", "max_steps", "direction"]
_INTEGERS += ["reversal", "starts_reversed", "inverse_time", "voltage_choice", "current_choice"]
_INTEGERS += ["counts_as_closed"]
_REALS = ["base_ratio", "ratio_step", "winding_base_v", "pt_ratio", "remote_pt_ratio", "ct_ratio"]
_REALS += ["limit_v", "reverse_w", "delay_s", "second_delay_s", "dead_time_s", "bank_kvar"]
_REALS += ["on_setting", "off_setting", "override_low_v", "override_high_v"]
_REALS += ["volts_per_pu", "amperes_per_pu"]
SPANS = ["voltages", "currents", "other_voltages", "terminal_voltages", "terminal_currents"]
_SET_POINT = ["target_v", "band_v", "drop_r_v", "drop_x_v", "drop_z_v"]
CONTROL = np.dtype(
    [(name, np.int64) for name in _INTEGERS]
    + [(name, np.float64) for name in _REALS]
    + [(name, np.int64, (2,)) for name in SPANS]
    + [(name, np.float64, (2,)) for name in _SET_POINT]
)
"""Spans are (start, end) in the readings; set points are (forward, reverse).

``other_voltages`` are a regulator's remote bus or a capacitor's override. ``second_delay_s`` is
for a reversal or for opening. A regulator's ``dead_time_s`` is its delay towards neutral.
``*_per_pu`` bound a reading's error by the solution's.
"""

CONTROL_STATE = np.dtype(
    [(name, np.int64) for name in ("position", "steps", "mode", "has_opened")]
    + [("due_s", np.float64), ("reversal_due_s", np.float64)]
)
"""``mode`` is 1 for a reversed regulator, and for a bank that counts as closed with no step in."""

_EXACT_PU = 1e-8


def base_modes(controls: Array) -> Array:
    return (controls["starts_reversed"] | controls["counts_as_closed"]).astype(np.int8)


def reset_controls(positions: Array, modes: Array, states: Array) -> None:
    for k in range(len(states)):
        state = states[k]
        state.position, state.mode = positions[k], modes[k]
        state.steps = state.has_opened = 0
        state.due_s = state.reversal_due_s = math.inf


def _size(z: complex) -> float:
    """abs() without its guard against overflow, which costs more than the rest of the rule."""
    return math.sqrt(z.real * z.real + z.imag * z.imag)


def _pick(readings: Array, span: Array, choice: int) -> tuple[int, float]:
    """Which of the sensed phases counts, and its magnitude."""
    best, value, total = 0, _size(readings[span[0]]), 0.0
    for k in range(span[1] - span[0]):
        magnitude = _size(readings[span[0] + k])
        total += magnitude
        if magnitude < value if choice == SMALLEST else magnitude > value:
            best, value = k, magnitude
    return best, total / (span[1] - span[0]) if choice == MEAN else value


def _terminal_power(control: Record, readings: Array, bias_pu: float) -> complex:
    power = complex(1.0, 1.0) * (bias_pu * control.volts_per_pu * control.amperes_per_pu)
    for k in range(control.terminal_voltages[1] - control.terminal_voltages[0]):
        current = readings[control.terminal_currents[0] + k]
        power += readings[control.terminal_voltages[0] + k] * current.conjugate()
    return power


def regulator_reading(
    control: Record, side: int, readings: Array, bias_pu: float
) -> tuple[float, float]:
    """The volts that it holds in its band, and those at its own terminal."""
    bias_v = bias_pu * control.volts_per_pu
    if control.other_voltages[1] > control.other_voltages[0]:
        sensed_v = _pick(readings, control.other_voltages, control.voltage_choice)[1]
        sensed_v = (sensed_v + bias_v) / control.remote_pt_ratio
        local_v = _size(readings[control.voltages[0]])
    else:
        phase, local_v = _pick(readings, control.voltages, control.voltage_choice)
        voltage = readings[control.voltages[0] + phase] * (1.0 / control.pt_ratio)
        current = readings[control.currents[0] + phase] * (1.0 / control.ct_ratio)
        drop = complex(control.drop_r_v[side], control.drop_x_v[side])
        if control.drop_z_v[side] != 0.0:
            drop = complex(control.drop_z_v[side], 0.0)
            sensed_v = _size(voltage) - drop.real * _size(current)
        else:
            sensed_v = _size(voltage + drop * current)
        sensed_v += bias_v / control.pt_ratio
        sensed_v += bias_pu * control.amperes_per_pu * _size(drop) / control.ct_ratio
    return sensed_v, (local_v + bias_v) / control.pt_ratio


def _regulator_wish(
    control: Record, state: Record, readings: Array, bias_pu: float
) -> tuple[int, bool, float]:
    """The steps that a regulator would take, whether it is out of band, and its delay."""
    side = state.mode
    ratio = control.base_ratio + (state.position - control.base_position) * control.ratio_step
    delay_s, out_of_band = control.delay_s, True
    if side and control.reversal == NEUTRAL:
        wanted, delay_s = round((1.0 - ratio) / control.ratio_step), control.dead_time_s
    else:
        sensed_v, local_v = regulator_reading(control, side, readings, bias_pu)
        backwards = side and control.reversal == REVERSE
        if backwards:
            sensed_v /= ratio
        error_v = control.target_v[side] - sensed_v
        out_of_band = abs(error_v) > control.band_v[side] / 2
        if control.inverse_time:
            delay_s /= min(10.0, 2 * abs(control.target_v[0] - sensed_v) / control.band_v[0])
        if 0.0 < control.limit_v < local_v:
            error_v, out_of_band = control.limit_v - local_v, True
        wanted = round(error_v * control.pt_ratio / control.winding_base_v / control.ratio_step)
        if backwards or control.direction < 0:
            wanted = -wanted
    if wanted == 0 or not out_of_band:
        return 0, out_of_band, delay_s
    # In this order, because OpenDSS's rounding decides what 0.7 of ten steps is.
    steps = int(0.7 * abs(wanted * control.ratio_step) / control.ratio_step)
    steps = min(control.max_steps, max(1, steps))
    if wanted > 0:
        return min(steps, control.max_position - state.position), True, delay_s
    return max(-steps, control.min_position - state.position), True, delay_s


def _would_reverse(control: Record, state: Record, readings: Array, bias_pu: float) -> bool:
    if control.reversal == ONE_WAY:
        return False
    forward_w = -_terminal_power(control, readings, bias_pu).real
    return forward_w > control.reverse_w if state.mode else forward_w < -control.reverse_w


def _capacitor_wish(control: Record, state: Record, readings: Array, bias_pu: float) -> int:
    """+1 to close a step, -1 to open one."""
    bias_v = bias_pu * control.volts_per_pu
    closed = state.position > 0 or state.mode > 0
    if control.other_voltages[1] > control.other_voltages[0] and control.kind != VOLTAGE:
        volts = _pick(readings, control.other_voltages, control.voltage_choice)[1]
        volts = (volts + bias_v) / control.pt_ratio
        if volts > control.override_high_v if closed else volts < control.override_low_v:
            return -1 if closed else 1
    if control.kind == VOLTAGE:
        value = _pick(readings, control.voltages, control.voltage_choice)[1]
        value = (value + bias_v) / control.pt_ratio
        closes, opens = value < control.on_setting, value > control.off_setting
    elif control.kind == POWER_FACTOR:
        power = _terminal_power(control, readings, 0.0)
        power += 2j * _terminal_power(control, readings, bias_pu).imag - 2j * power.imag
        value = abs(power.real) / _size(power) if _size(power) > 0 else 1.0
        value = 2.0 - value if power.imag < 0 else value
        needed_kvar = control.bank_kvar / (2 * control.max_position if closed else 2)
        closes = value < control.on_setting and power.imag > 1e3 * needed_kvar
        opens = value > control.off_setting
    else:
        if control.kind == KVAR:
            value = _terminal_power(control, readings, bias_pu).imag / 1e3
        else:
            value = _pick(readings, control.currents, control.current_choice)[1]
            value = (value + bias_pu * control.amperes_per_pu) / control.ct_ratio
        closes, opens = value > control.on_setting, value < control.off_setting
    if closed and opens:
        return -1
    if state.position == control.max_position:
        return 0
    # OpenDSS withdraws no action of a closed bank that has steps left, unless it senses voltage.
    sticks = closed and control.kind != VOLTAGE and state.due_s < math.inf
    return 1 if closes else state.steps if sticks else 0


def wish(
    control: Record, state: Record, readings: Array, bias_pu: float
) -> tuple[int, bool, bool, float]:
    """Steps, whether a queued action stays queued, whether to reverse, and the delay."""
    if control.kind == REGULATOR:
        steps, stays, delay_s = _regulator_wish(control, state, readings, bias_pu)
        return steps, stays, _would_reverse(control, state, readings, bias_pu), delay_s
    steps = _capacitor_wish(control, state, readings, bias_pu)
    closing_s = control.delay_s + state.has_opened * control.dead_time_s
    return steps, steps != 0, False, closing_s if steps > 0 else control.second_delay_s


def is_clear(control: Record, state: Record, readings: Array, error_pu: float) -> bool:
    """Whether no error of this size in the solution could change what the control wants."""
    low, high = wish(control, state, readings, -error_pu), wish(control, state, readings, error_pu)
    if low[0] != high[0] or low[1] != high[1] or low[2] != high[2]:
        return False
    return not (low[0] != 0 and control.inverse_time and error_pu > _EXACT_PU)


def control_round(controls: Array, states: Array, readings: Array) -> bool:
    """Inspect a solution and act. Returns whether any control did."""
    soonest_s = math.inf
    for k in range(len(controls)):
        state = states[k]
        state.steps, stays, reverses, delay_s = wish(controls[k], state, readings, 0.0)
        if not stays:
            state.due_s = math.inf
        elif state.steps != 0 and state.due_s == math.inf:
            state.due_s = delay_s
        state.reversal_due_s = controls[k].second_delay_s if reverses else math.inf
        soonest_s = min(soonest_s, state.due_s, state.reversal_due_s)
    if soonest_s == math.inf:
        return False
    for k in range(len(controls)):
        state = states[k]
        if state.due_s <= soonest_s:
            state.position = max(state.position + state.steps, controls[k].min_position)
            if controls[k].kind != REGULATOR and state.steps < 0 and state.position == 0:
                state.has_opened, state.mode = 1, 0
            state.due_s = math.inf
        if state.reversal_due_s <= soonest_s:
            state.mode = 1 - state.mode
    return True
