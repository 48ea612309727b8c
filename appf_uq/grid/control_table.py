"""A feeder's controls as the table that the rule of ``control_steps`` works on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from appf_uq.grid import control_steps as rule
from appf_uq.grid.circuit import Circuit
from appf_uq.grid.controls import NodePair, Regulator, SwitchedCapacitor

_CHOICES = {"max": rule.LARGEST, "min": rule.SMALLEST, "mean": rule.MEAN}
_QUANTITIES = {"current": rule.CURRENT, "voltage": rule.VOLTAGE, "kvar": rule.KVAR}
_REVERSALS = {"reverse": rule.REVERSE, "neutral": rule.NEUTRAL, "cogen": rule.COGEN}

_CURRENT_ERROR_PER_VOLTAGE_ERROR = 5.0
"""A voltage error of e pu is taken to put at most 5·e of all devices' current into a reading."""

Sensor = NodePair | int
"""The voltage between two nodes, or the current into a conductor."""


def control_table(feeder: Circuit) -> tuple[np.ndarray, list[Sensor]]:
    """One entry per control, and the sensors whose readings they take."""
    table = np.zeros(len(feeder.controls), rule.CONTROL)
    table["base_position"] = feeder.base_positions
    table["min_position"], table["max_position"] = feeder.position_limits
    total_va = 1e3 * np.hypot(feeder.devices.kw, feeder.devices.kvar).sum()
    node_of = feeder.elements.conductor_node
    sensors: list[Sensor] = []
    for k, control in enumerate(feeder.controls):
        row = table[k]
        if isinstance(control, Regulator):
            wanted = _describe_regulator(control, row)
        else:
            wanted = _describe_capacitor(control, row)
        if "terminal_currents" in wanted:
            wanted["terminal_voltages"] = [(node_of[c], -1) for c in control.terminal_conductors]
        for span, members in wanted.items():
            row[span] = len(sensors), len(sensors) + len(members)
            sensors += members
        pairs = [pair for span in wanted.values() for pair in span if isinstance(pair, tuple)]
        nodes = [node_of[conductor] for conductor in control.terminal_conductors]
        base_v = max(feeder.base_v[node] for node in nodes if node >= 0)
        across = [sum(feeder.base_v[node] for node in pair if node >= 0) for pair in pairs]
        row["volts_per_pu"] = max(across, default=base_v)
        row["amperes_per_pu"] = _CURRENT_ERROR_PER_VOLTAGE_ERROR * total_va / base_v
    return table, sensors


def _describe_regulator(tap: Regulator, row: Any) -> dict[str, Sequence[Sensor]]:
    for name in ("base_ratio", "ratio_step", "direction", "winding_base_v", "pt_ratio"):
        row[name] = getattr(tap, name)
    for name in ("remote_pt_ratio", "limit_v", "delay_s", "inverse_time"):
        row[name] = getattr(tap, name)
    row["kind"], row["voltage_choice"] = rule.REGULATOR, _CHOICES[tap.phase_choice]
    row["max_steps"], row["ct_ratio"] = tap.max_steps_per_action, tap.ct_primary_a
    wanted: dict[str, Sequence[Sensor]] = {
        "voltages": tap.winding_voltages,
        "currents": tap.winding_conductors,
        "other_voltages": tap.remote_voltages,
    }
    set_points = [tap.set_point, tap.reversal.set_point if tap.reversal else tap.set_point]
    row["target_v"] = [point.voltage_v for point in set_points]
    row["band_v"] = [point.band_v for point in set_points]
    row["drop_r_v"] = [point.line_drop_v.real for point in set_points]
    row["drop_x_v"] = [point.line_drop_v.imag for point in set_points]
    row["drop_z_v"] = [point.line_drop_magnitude_v for point in set_points]
    if tap.reversal and not tap.remote_voltages:
        row["reversal"] = _REVERSALS[tap.reversal.mode]
        row["starts_reversed"] = tap.reversal.reversed_in_base_case
        row["reverse_w"] = 1e3 * tap.reversal.threshold_kw
        row["second_delay_s"] = tap.reversal.delay_s
        row["dead_time_s"] = tap.reversal.neutral_delay_s
        wanted["terminal_currents"] = tap.terminal_conductors
    return wanted


def _describe_capacitor(bank: SwitchedCapacitor, row: Any) -> dict[str, Sequence[Sensor]]:
    for name in ("bank_kvar", "on_setting", "off_setting", "pt_ratio", "ct_ratio", "dead_time_s"):
        row[name] = getattr(bank, name)
    row["counts_as_closed"] = bank.counts_as_closed
    row["kind"] = _QUANTITIES.get(bank.quantity, rule.POWER_FACTOR)
    row["delay_s"], row["second_delay_s"] = bank.close_delay_s, bank.open_delay_s
    row["voltage_choice"] = _CHOICES[bank.voltage_choice]
    row["current_choice"] = _CHOICES[bank.current_choice]
    wanted: dict[str, Sequence[Sensor]] = {}
    if bank.quantity == "voltage":
        wanted["voltages"] = bank.voltages
    elif bank.quantity == "current":
        wanted["currents"] = bank.conductors
    else:
        wanted["terminal_currents"] = bank.terminal_conductors
    if bank.override_v is not None:
        row["override_low_v"], row["override_high_v"] = bank.override_v
        wanted["other_voltages"] = bank.override_voltages
    return wanted


def starting_states(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    states = np.zeros(positions.shape, rule.CONTROL_STATE)
    states["position"], states["mode"] = positions, rule.base_modes(table)
    states["due_s"] = states["reversal_due_s"] = np.inf
    return states
