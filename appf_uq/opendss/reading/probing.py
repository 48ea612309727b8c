"""Holds a feeder's rules against OpenDSS far from the base case, where other settings come to act.

Whatever OpenDSS does there and the feeder would not is refused, since samples would be wrong. The
sun stays within what can shine, so that nothing is refused for a state that no sample reaches.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from appf_uq.grid.control_steps import control_round
from appf_uq.grid.control_table import Sensor, control_table, starting_states
from appf_uq.grid.devices import Inverter, VoltageHold
from appf_uq.grid.feeder import Feeder
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss.binding import Engine
from appf_uq.opendss.errors import ElementError
from appf_uq.opendss.reading.controls import closed_steps
from appf_uq.opendss.reading.inverters import is_lopsided, slips_when_clipping
from appf_uq.opendss.reading.verification import port_powers_kva, verify_inverter
from appf_uq.opendss.solver import OpenDSSSolver

_SMALL_NODES = 2000
_DEVICE_POINTS = ((0.84, 0.6), (1.06, 0.13), (1.0, 2.3), (1.12, 1.4), (0.93, 1.9), (0.47, 1.0))
"""Factors on the sources' voltage, and on the sun."""
_CONTROL_POINTS = ((1.0, 1.6), (1.03, 0.3), (0.99, -0.9), (1.02, -2.1), (0.96, 1.1))
"""Factors on the sources' voltage, and on the loads. Negative loads reverse the flow."""
_BRIGHTEST = 1.1
"""Of the panels' rated power, or of a battery's."""
_ROUNDS = 12
_DEVICE_TOLERANCE = 1e-4


def probe(feeder: Feeder) -> None:
    """For time, a large feeder is spared this if it has only loads, plain PV and plain controls."""
    devices, is_small = feeder.devices, len(feeder.nodes) <= _SMALL_NODES
    plain = [
        name.startswith("load.") or (isinstance(each, Inverter) and _is_plain(each))
        for name, each in zip(devices.names, devices.equipment, strict=True)
    ]
    unusual = [tap.reversal or tap.limit_v or tap.inverse_time for tap in feeder.regulators]
    unusual += [bank.quantity == "pf" or len(bank.admittance_s) > 2 for bank in feeder.capacitors]
    if not is_small and all(plain) and not any(unusual):
        return
    sources = [source.name for source in feeder.sources]
    pairs = zip(devices.names, devices.equipment, strict=True)
    inverters = {name: each for name, each in pairs if isinstance(each, Inverter)}
    targets = parse_targets(feeder, [*sources, *inverters])
    with OpenDSSSolver(feeder, targets, acting=False, tolerance=1e-8, cold_start=True) as solver:
        solver.retries = False
        for level, sun in _DEVICE_POINTS if is_small or not all(plain) else ():
            suns = {name: _reachable(sun, each) for name, each in inverters.items()}
            found = solver.solve([[level] * len(sources) + [*suns.values()]])
            if found.converged[0]:
                where = (
                    f"with the source at {level:g} and the sun at up to {sun:g} of the base case"
                )
                _check_devices(feeder, solver.engine, found.voltage_v[0], suns, where)
    if feeder.controls:
        with OpenDSSSolver(feeder, (), acting=True, tolerance=1e-8) as solver:
            _check_controls(feeder, solver.engine)


def _reachable(sun: float, inverter: Inverter) -> float:
    if not inverter.dc_kw:
        return sun
    most_kw = inverter.max_kw if slips_when_clipping(inverter) else _BRIGHTEST * inverter.pmpp_kw
    return min(sun, max(most_kw / abs(inverter.dc_kw), 1.0))


def _is_plain(inverter: Inverter) -> bool:
    limited = min(inverter.max_kvar, inverter.max_absorbed_kvar) < inverter.kva
    return not (
        inverter.response or inverter.power_response or limited or inverter.priority == "pf"
    )


def _check_devices(
    feeder: Feeder, engine: Engine, voltage_v: np.ndarray, suns: dict[str, float], where: str
) -> None:
    devices = feeder.devices
    kw, kvar = devices.kw.copy(), devices.kvar.copy()
    items = [engine.find(name) for name in devices.names]
    # For a generator that was opened, and so has no power, OpenDSS reports stray memory.
    idle = (kw == 0) & (kvar == 0) & np.char.startswith(np.array(devices.names, str), "generator.")
    connected = (np.diff(devices.port_start) > 0) & ~idle
    for k in np.flatnonzero(connected):
        if isinstance(inverter := devices.equipment[k], Inverter):
            output = complex(*engine.inverter_output(items[k]))
            kw[k], kvar[k] = -output.real, -output.imag
            if not is_lopsided(inverter):
                in_sun = replace(inverter, dc_kw=suns[devices.names[k]] * inverter.dc_kw)
                verify_inverter(devices.names[k], in_sun, voltage_v, output, f" {where}")
    modelled = np.zeros(len(items), complex)
    sampled = replace(feeder, devices=replace(devices, kw=kw, kvar=kvar))
    np.add.at(modelled, devices.port_device, port_powers_kva(sampled, voltage_v))
    drawn_kva = engine.drawn_kva(compress(items, connected))
    for k, drawn in zip(np.flatnonzero(connected), drawn_kva, strict=True):
        off = abs(drawn - modelled[k]) > _DEVICE_TOLERANCE * (abs(complex(kw[k], kvar[k])) + 1e-3)
        if off and not isinstance(devices.equipment[k], VoltageHold):
            raise ElementError(
                devices.names[k],
                f"draws {drawn:.6g} kVA in OpenDSS {where}, but {modelled[k]:.6g} kVA by the laws "
                "known here. Give it a plainer model, or disable it.",
            )


def _check_controls(feeder: Feeder, engine: Engine) -> None:
    """Both sets of controls act in step on OpenDSS's solutions, and must move alike."""
    table, sensors = control_table(feeder)
    rule = table.view(np.recarray)
    states = starting_states(table, feeder.base_positions).view(np.recarray)
    sources = {source.name: source.number("pu") for source in engine.enabled("vsource")}
    multiplier, slots = engine.Solution_Get_LoadMult(), engine.node_slots(feeder.nodes)
    engine.run("Disable InvControl.*")
    engine.run("Set MaxControlIter=100000 MaxIterations=60")
    for level, load in _CONTROL_POINTS:
        for name, pu in sources.items():
            engine.find(name).set("pu", level * pu)
        engine.Solution_Set_LoadMult(load * multiplier)
        for _ in range(_ROUNDS):
            engine.Solution_SolveNoControl()
            if not engine.Solution_Get_Converged():
                break
            readings = _readings(feeder, engine, slots, sensors)
            before, moved = states.position.tolist(), control_round(rule, states, readings)
            found = _positions_after_round(feeder, engine)
            # A tap that round-off leaves just short of its end spends a round on getting there.
            for _ in feeder.regulators:
                if found == before != states.position.tolist():
                    engine.Solution_SolveNoControl()
                    found = _positions_after_round(feeder, engine)
            for k in np.flatnonzero(states.position != found)[:1]:
                raise ElementError(
                    feeder.controls[k].name,
                    f"moves to {found[k]} in OpenDSS with the source at {level:g} and the loads at "
                    f"{load:g} of the base case, but to {states.position[k]} by the rules known "
                    "here. Give it plainer settings, or disable it.",
                )
            if not moved:
                break


def _positions_after_round(feeder: Feeder, engine: Engine) -> list[int]:
    engine.Solution_SampleControlDevices()
    engine.Solution_DoControlActions()
    taps = [engine.find(tap.name).integer("tapnum") for tap in feeder.regulators]
    return taps + [closed_steps(engine.find(bank.capacitor)) for bank in feeder.capacitors]


def _readings(
    feeder: Feeder, engine: Engine, slots: np.ndarray, sensors: list[Sensor]
) -> np.ndarray:
    elements, volts = feeder.elements, np.append(engine.voltages()[slots], 0)
    readings = []
    for sensor in sensors:
        if isinstance(sensor, tuple):
            readings.append(volts[sensor[0]] - volts[sensor[1]])
        else:
            element = np.searchsorted(elements.conductor_start, sensor, "right") - 1
            currents = engine.find(elements.names[element]).currents_a()
            readings.append(currents[sensor - elements.conductor_start[element]])
    return np.array(readings)
