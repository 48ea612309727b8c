"""The reference solver against the feeder's own equations, and against plain OpenDSS."""

import math
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.grid.devices import Inverter, VoltageHold, WindTurbine
from appf_uq.grid.inverters import inverter_output, sensed_pu
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss import export_script, read_script
from appf_uq.opendss.reading.verification import port_powers_kva, voltage_errors_pu
from appf_uq.opendss.solver import OpenDSSSolver

FOLDER = Path(__file__).parents[1] / "circuits"
CIRCUITS = sorted(path.stem for path in FOLDER.glob("*.dss"))
CONTROLLED = [name for name in CIRCUITS if name.startswith(("regulator", "capacitor"))]
ADDED = {
    "split_phase": [
        uq.PV(12, customer="range", volt_var="A", volt_watt=[(1.0, 1), (1.06, 0.2)]),
        uq.PV(4, customer="both_legs", volt_var="A", kva=5),
        uq.PV(3, bus="home.1.2", connection="delta", power_factor=-0.9, cut_in=0.3),
        uq.EVCharger(7, customer="range"),
        uq.Battery(-3, customer="leg1"),
    ],
    "multipliers": [
        uq.Wind(300, bus="b", power_factor=-0.95, speed_m_s=9),
        uq.EVCharger(150, bus="a.2", power_factor=0.98),
        uq.Battery(200, bus="b", connection="delta", power_factor=0.9),
    ],
    "load_connections": [
        uq.PV(150, customer=name, volt_var="A", priority="watt", kva=155)
        for name in ("wye3", "wye2", "wye_across", "delta3", "delta2", "delta1", "delta_to_ground")
    ],
    "floating_delta": [uq.PV(200, bus="b", volt_var="B"), uq.Wind(50, bus="b.1.2")],
    "neutral_wire": [uq.PV(20, bus="b", volt_var="A"), uq.PV(9, customer="first", volt_var="A")],
    "regulators_ganged": [uq.PV(90, bus="b.3.2", connection="delta", volt_var="A")],
    "volt_var": [uq.PV(300, bus="b", volt_watt=True)],
}
CASES = [*CIRCUITS, *(f"{name}+der" for name in ADDED), "volt_var+changed", "pv_systems+changed"]


@cache
def feeder_of(case):
    name, _, change = case.partition("+")
    feeder = feeder_of(name) if change else uq.read(FOLDER / f"{name}.dss")
    if case == "volt_var+changed":
        feeder = feeder.with_inverter_control("limit", power_factor=-0.9, volt_watt=True)
        return feeder.with_inverter_control("re*").with_inverter_control("un*", volt_var="A")
    if change == "changed":
        return feeder.with_inverter_control("*e*s", volt_var="A")
    return feeder.with_der(ADDED[name]) if change else feeder


def solver_of(feeder, vary, **options):
    options = {"acting": True, "tolerance": 1e-10, **options}
    return OpenDSSSolver(feeder, parse_targets(feeder, vary), **options)


def every_target(feeder):
    names = [source.name for source in feeder.sources] + ["vsource.source:pu"]
    for k, name in enumerate(feeder.devices.names):
        equipment = feeder.devices.equipment[k]
        legs = feeder.devices.port_start[k + 1] - feeder.devices.port_start[k]
        names += [name, f"{name}:size"] + [f"{name}:pf"] * (k % 2)
        if not isinstance(equipment, Inverter):
            names += [f"{name}:kw", f"{name}:kvar"] + [f"{name}:{legs}"] * int(legs > 0)
        names += [f"{name}:speed"] * isinstance(equipment, WindTurbine)
    return names


def draw(names, count, rng):
    def column(name):
        quantity = name.partition(":")[2]
        if name.startswith("vsource"):
            return rng.uniform(0.97, 1.05, count) if quantity else rng.uniform(0.99, 1.01, count)
        if quantity == "pf":
            return rng.uniform(0.85, 1, count) * rng.choice([-1, 1], count)
        if quantity == "speed":
            return rng.uniform(0, 28, count)
        if quantity:
            return rng.uniform(0.6, 1.3, count) * (rng.random(count) > 0.05)
        return rng.uniform(-0.3, 1.4, count) * (rng.random(count) > 0.1)

    return np.column_stack([column(name) for name in names])


def expected_output(inverter, given, voltage_v):
    if not (size := given.get("size", 1.0)):
        return 0j
    if "pf" in given:
        inverter = replace(inverter, power_factor=given["pf"])
    v_pu = sensed_pu(inverter.response, voltage_v) if inverter.response else 1.0
    return size * complex(*inverter_output(inverter, inverter.dc_kw * given.get("", 1.0), v_pu))


def sampled_feeder(feeder, inputs, positions, voltage_v):
    """The feeder at one sample by the definitions of the targets, with one device for each port."""
    by_element = {}
    for name, value in inputs.items():
        element, _, quantity = name.partition(":")
        by_element.setdefault(element, {})[quantity] = value
    devices, powers = feeder.devices, []
    for k, name in enumerate(devices.names):
        given, equipment = by_element.get(name, {}), devices.equipment[k]
        kw, kvar = devices.kw[k], devices.kvar[k]
        if "speed" in given:
            curve = equipment.power_curve
            share = np.interp(given["speed"], curve.x, curve.y, 0, 0) * equipment.rated_kw / -kw
            kw, kvar = kw * share, kvar * share
        factor = given.get("", 1.0) * given.get("size", 1.0)
        kw, kvar = kw * factor * given.get("kw", 1.0), kvar * factor * given.get("kvar", 1.0)
        if "pf" in given:
            kvar = kw * math.tan(math.acos(abs(given["pf"]))) * np.sign(given["pf"])
        power = complex(kw, kvar)
        if isinstance(equipment, Inverter):
            power = -expected_output(equipment, given, voltage_v)
        legs = devices.port_start[k + 1] - devices.port_start[k]
        powers += [power / legs * given.get(str(leg + 1), 1.0) for leg in range(legs)]
    ports = replace(
        devices,
        names=tuple(devices.names[k] for k in devices.port_device),
        kw=np.real(powers),
        kvar=np.imag(powers),
        law_index=devices.law_index[devices.port_device],
        port_start=np.arange(len(powers) + 1),
    )
    sources = []
    for source in feeder.sources:
        given = by_element.get(source.name, {})
        scale = given.get("", 1.0) * given.get("pu", source.voltage_pu) / source.voltage_pu
        sources.append(replace(source, current_a=source.current_a * scale))
    primitive = feeder.elements.primitive_s.toarray()
    for control, position in zip(feeder.regulators + feeder.capacitors, positions, strict=True):
        first, last = feeder.elements.conductor_start[control.element : control.element + 2]
        if control in feeder.capacitors:
            primitive[first:last, first:last] = control.admittance_s[position]
            continue
        ratio = control.base_ratio + (position - control.base_position) * control.ratio_step
        scale = np.ones(last - first)
        scale[np.array(control.tapped_conductors) - first] = control.base_ratio / ratio
        change = control.scaled_admittance_s * (np.outer(scale, scale) - 1)
        primitive[first:last, first:last] += change
    elements = replace(feeder.elements, primitive_s=type(feeder.elements.primitive_s)(primitive))
    return replace(feeder, devices=ports, sources=tuple(sources), elements=elements)


def plain_opendss(script, nodes, tmp_path):
    import opendssdirect

    opendssdirect.Basic.AllowChangeDir(False)
    (tmp_path / "sample.dss").write_text(script)
    dss = opendssdirect.NewContext()
    dss.Text.Command(f'Redirect "{tmp_path / "sample.dss"}"')
    assert dss.Solution.Converged()
    by_name = dict(
        zip(
            dss.Circuit.YNodeOrder(), np.array(dss.Circuit.YNodeVArray()).view(complex), strict=True
        )
    )
    return np.array([by_name[node.upper()] for node in nodes])


@pytest.mark.parametrize("case", [case for case in CASES if case != "voltage_holders"])
@pytest.mark.parametrize("detailed", [False, True])
def test_samples_solve_the_equations_of_the_feeder(case, detailed):
    feeder = feeder_of(case)
    names = every_target(feeder) if detailed else list(feeder.devices.names)
    x = draw(names, 8, np.random.default_rng(1))
    result = solver_of(feeder, names).solve(x)
    assert result.converged.sum() >= 6
    inverters = [k for k, e in enumerate(feeder.devices.equipment) if isinstance(e, Inverter)]
    for k in np.flatnonzero(result.converged):
        inputs, voltage_v = dict(zip(names, x[k], strict=True)), result.voltage_v[k]
        sample = sampled_feeder(feeder, inputs, result.positions[k], voltage_v)
        output_kw = -np.bincount(feeder.devices.port_device, sample.devices.kw)[inverters]
        np.testing.assert_allclose(result.inverter_kw[k], output_kw, atol=0.1)
        assert voltage_errors_pu(sample, voltage_v).max() < 1e-6


def test_generators_hold_their_voltage_within_their_limits():
    feeder = feeder_of("voltage_holders")
    names = [*feeder.devices.names, "generator.free:2"]
    x = draw(names, 10, np.random.default_rng(2))
    result = solver_of(feeder, names).solve(x)
    devices, elements = feeder.devices, feeder.elements
    assert result.converged.all()
    for row, voltage_v in zip(x, result.voltage_v, strict=True):
        sample = sampled_feeder(feeder, dict(zip(names, row, strict=True)), [], voltage_v)
        conductor_v = np.append(voltage_v, 0)[elements.conductor_node]
        into_lines = conductor_v * (elements.primitive_s @ conductor_v).conj() / 1000
        drawn = port_powers_kva(sample, voltage_v)
        is_load = np.char.startswith(sample.devices.names, "load")
        for k in (4, 5):
            hold, ports = devices.equipment[k], slice(*devices.port_start[k : k + 2])
            assert isinstance(hold, VoltageHold)
            nodes = devices.port_nodes[ports, 0]
            output = np.array(
                [
                    into_lines[elements.conductor_node == node].sum()
                    + drawn[is_load & (devices.port_nodes[:, 0] == node)].sum()
                    for node in nodes
                ]
            )
            np.testing.assert_allclose(output.real, -sample.devices.kw[ports], atol=1e-3)
            kvar = output.imag.sum()
            error_pu = hold.target_pu - np.mean(abs(voltage_v[nodes]) / devices.port_base_v[ports])
            limit = hold.max_kvar if error_pu > 0 else hold.min_kvar
            assert abs(error_pu) < 1e-7 or kvar == pytest.approx(limit, abs=1e-3)


@pytest.mark.parametrize("case", CIRCUITS)
def test_no_inputs_give_the_base_case(case):
    feeder = feeder_of(case)
    result = solver_of(feeder, []).solve(np.zeros((1, 0)))
    assert (abs(result.voltage_v[0] - feeder.base_case_v) / feeder.base_v).max() < 1e-6


@pytest.mark.parametrize("case", CONTROLLED)
def test_each_sample_starts_afresh(case):
    feeder = feeder_of(case)
    names = list(feeder.devices.names)
    x = np.array([0.1, 1.3, 0.2, 0.6, 1.0, 0.0, 0.8])[:, None] * np.ones(len(names))
    x[:, len(feeder.loads) :] = 1.2
    result = solver_of(feeder, names).solve(x)
    assert len(np.unique(result.positions, axis=0)) > 1
    for k, row in enumerate(x):
        alone = solver_of(feeder, names).solve(row[None])
        assert alone.positions[0].tolist() == result.positions[k].tolist()
        np.testing.assert_allclose(alone.voltage_v[0], result.voltage_v[k], rtol=1e-6)


@pytest.mark.parametrize("case", ["regulator_with_volt_var", "capacitor_steps"])
def test_frozen_and_held_controls_stay_put(case):
    feeder = feeder_of(case)
    x, held = np.full((2, 4), 0.2), np.array([[2, 1], [1, 0]])
    solver = solver_of(feeder, feeder.loads)
    acting = solver.solve(x)
    result = solver.solve(x, held)
    frozen = solver_of(feeder, feeder.loads, acting=False, start=held[1]).solve(x)
    assert result.positions.tolist() == held.tolist() != acting.positions.tolist()
    np.testing.assert_allclose(frozen.voltage_v[0], result.voltage_v[1], rtol=1e-6)
    for positions, voltage_v in zip(held, result.voltage_v, strict=True):
        sample = sampled_feeder(feeder, dict.fromkeys(feeder.loads, 0.2), positions, voltage_v)
        assert voltage_errors_pu(sample, voltage_v).max() < 1e-6
    assert solver.solve(x).positions.tolist() == acting.positions.tolist()


def test_hunting_failure_and_bad_input_spoil_only_their_own_sample():
    commands = [
        "Edit CapControl.steps onsetting=100 offsetting=20",
        "BatchEdit Load..* vminpu=0 vlowpu=0",
    ]
    feeder = uq.read(FOLDER / "capacitor_steps.dss", commands=commands)
    x = np.array([1.0, 0.55, 1.0, 40.0, 1.0, np.nan, 1.0])[:, None] * np.ones(4)
    solver = solver_of(feeder, feeder.loads)
    result = solver.solve(x)
    assert result.converged.tolist() == [True, False, True, False, True, False, True]
    assert np.flatnonzero(result.hunting).tolist() == [1]
    assert np.isnan(result.voltage_v[1::2]).all()
    np.testing.assert_allclose(result.voltage_v[::2], [feeder.base_case_v] * 4, rtol=1e-8)
    np.testing.assert_allclose(solver.magnitudes(x), abs(result.voltage_v) / feeder.base_v, 1e-8)


def test_steep_inverter_curves_get_more_damping():
    steep = [(1.0, 0.44), (1.02, -0.44)]
    feeder = feeder_of("load_bands").with_der([uq.PV(4000, bus="b", kva=6000, volt_var=steep)])
    solver = solver_of(feeder, ["pvsystem.pv_b"])
    result = solver.solve([[0.3]])
    assert solver.inverter_step < 0.7
    sample = sampled_feeder(feeder, {"pvsystem.pv_b": 0.3}, [], result.voltage_v[0])
    assert voltage_errors_pu(sample, result.voltage_v[0]).max() < 1e-5


def test_it_needs_no_files(tmp_path):
    (tmp_path / "copy.dss").write_text((FOLDER / "mesh.dss").read_text())
    stored = pickle.dumps(uq.read(tmp_path / "copy.dss"))
    (tmp_path / "copy.dss").unlink()
    feeder = pickle.loads(stored)
    with solver_of(feeder, ["load.a"]) as solver:
        np.testing.assert_allclose(solver.solve([[1]]).voltage_v[0], feeder.base_case_v, 1e-8)
        with pytest.raises(ValueError, match=r"must have shape \(samples, 1\)"):
            solver.solve([1, 2])
    with pytest.raises(ValueError, match="closed"):
        solver.solve([[1]])


@pytest.mark.parametrize("case", CASES)
def test_plain_opendss_solves_an_export_to_the_same_voltages(case, tmp_path):
    feeder = feeder_of(case)
    names = every_target(feeder)
    x = draw(names, 4, np.random.default_rng(3))
    result = solver_of(feeder, names).solve(x)
    k = np.flatnonzero(result.converged)[0]
    for positions in [result.positions[k]] + [None] * (case in CONTROLLED):
        script = export_script(feeder, names, x[k], positions)
        voltage_v = plain_opendss(script, feeder.nodes, tmp_path)
        assert (abs(voltage_v - result.voltage_v[k]) / feeder.base_v).max() < 1e-6


@pytest.mark.parametrize("case", [case for case in CASES if "+" in case])
def test_added_devices_are_those_that_opendss_makes_of_the_script(case):
    native, read = feeder_of(case).devices, read_script(feeder_of(case).script).devices
    assert sorted(native.names) == sorted(read.names)
    for k, name in enumerate(native.names):
        j = read.names.index(name)
        mine, theirs = slice(*native.port_start[k : k + 2]), slice(*read.port_start[j : j + 2])
        assert native.port_nodes[mine].tolist() == read.port_nodes[theirs].tolist()
        np.testing.assert_allclose(native.port_base_v[mine], read.port_base_v[theirs])
        assert native.laws[native.law_index[k]] == read.laws[read.law_index[j]]
        if response := getattr(native.equipment[k], "response", None):
            assert response.sensed_nodes == read.equipment[j].response.sensed_nodes
            assert response.sensed_base_v == pytest.approx(read.equipment[j].response.sensed_base_v)
        else:
            assert (native.kw[k], native.kvar[k]) == pytest.approx((read.kw[j], read.kvar[j]))
