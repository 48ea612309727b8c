"""Currents, losses and the rest, against what OpenDSS reports for an exported sample."""

import numpy as np
import opendssdirect
import pytest

import appf_uq as uq
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.opendss import export_script, read_script
from tests.engine.oracle import read, two_bus_voltage, two_buses

NAMES = ["regulators_per_phase", "regulators_ganged", "capacitor_steps", "floating_delta"]


def solved_by_opendss(flow, inputs, positions):
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Text.Commands(export_script(flow.feeder, flow.vary, inputs, positions))
    assert dss.Solution.Converged()
    return dss


def phasors(pairs):
    return np.array(pairs).view(complex)


@pytest.mark.parametrize("solver", ["auto", "newton"])
@pytest.mark.parametrize("name", [*NAMES, "split_phase", "neutral_wire", "island"])
def test_currents_losses_and_head_power(name, solver):
    feeder = read(f"{name}.dss")
    flow = uq.PowerFlow(feeder, vary=[*feeder.loads, "vsource.source"], solver=solver)
    inputs = [*np.random.default_rng(1).uniform(0.2, 0.6, len(feeder.loads)), 1.02]
    solution = flow.solve([inputs])
    assert not flow.control_names or (solution.positions != flow.start).any()
    dss = solved_by_opendss(flow, np.array(inputs), solution.positions[0])

    assert solution.loss_kw[0] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-4)
    head = [solution.head_kw[0], solution.head_kvar[0]]
    assert head == pytest.approx(-np.array(dss.Circuit.TotalPower()), abs=1e-4 * np.hypot(*head))
    owners = np.array([conductor.rpartition(":")[0] for conductor in flow.conductors])
    for element in [name for name in feeder.elements.names if not name.startswith("vsource")]:
        dss.Circuit.SetActiveElement(element)
        expected = phasors(dss.CktElement.Currents())
        allowed = 1e-4 * np.abs(expected).max() + 1e-4
        np.testing.assert_allclose(solution.current_a[0, owners == element], expected, atol=allowed)
        if element in flow.branches and name != "neutral_wire":
            phases = np.abs(expected[: dss.CktElement.NumPhases()])
            loading = solution.loading_pu[0, flow.branches.index(element)]
            if element.startswith("line."):
                assert loading == pytest.approx(
                    phases.max() / dss.CktElement.NormalAmps(), abs=2e-3
                )


def test_unbalance_and_line_to_line_voltages():
    flow = uq.PowerFlow(read("floating_delta.dss"), tol_pu=1e-7)
    inputs = np.random.default_rng(0).uniform(0, 1.5, len(flow.vary))
    solution = flow.solve(inputs)
    dss = solved_by_opendss(flow, inputs, solution.positions[0])
    assert len(flow.three_phase_buses) > 2
    for bus, unbalance in zip(flow.three_phase_buses, solution.unbalance_pu[0], strict=True):
        dss.Circuit.SetActiveBus(bus)
        _, positive, negative = dss.Bus.SeqVoltages()
        assert unbalance == pytest.approx(negative / positive, abs=1e-6)
    volts = dict(zip(dss.Circuit.AllNodeNames(), phasors(dss.Circuit.AllBusVolts()), strict=True))
    nodes, pairs = flow.feeder.nodes, flow.line_to_line_pairs
    expected = [abs(volts[nodes[a]] - volts[nodes[b]]) / flow.feeder.base_v[a] for a, b in pairs]
    assert len(pairs) > 0
    np.testing.assert_allclose(solution.line_to_line_pu[0] * np.sqrt(3), expected, atol=1e-6)


def test_a_two_bus_circuit_in_closed_form():
    factors = np.array([-1.0, 0.5, 2.0])
    solution = uq.PowerFlow(two_buses(), tol_pu=1e-8).solve(factors)
    current_a = 1e3 * factors / two_bus_voltage(factors)
    np.testing.assert_allclose(solution.loading_pu[:, 0], abs(current_a) / 2000, rtol=1e-6)
    np.testing.assert_allclose(solution.loss_kw, 1e-4 * current_a**2, rtol=1e-5)
    np.testing.assert_allclose(solution.head_kw, current_a, rtol=1e-5)


def test_curtailment_is_what_the_rating_and_the_curve_hold_back():
    circuit = two_buses(more="New PVSystem.p phases=1 bus1=b.1 kV=1 Pmpp=2000 kVA=1800 vmaxpu=2")
    sun = np.array([0.5, 1.0])
    plain = uq.PowerFlow(circuit, vary=["pvsystem.p"], tol_pu=1e-8).solve(sun)
    np.testing.assert_allclose(plain.curtailed_kw, [0, 200], atol=1e-6)

    smart = circuit.with_inverter_control(volt_watt=[(1.0, 1.0), (1.1, 0.0)])
    solution = uq.PowerFlow(smart, vary=["pvsystem.p"], tol_pu=1e-8).solve(sun)
    v = solution.magnitude_pu[:, 1]
    delivered_kw = 1000 + 1e4 * v * (v - 1)
    np.testing.assert_allclose(solution.curtailed_kw, 2000 * sun - delivered_kw, atol=1e-2)
    assert solution.curtailed_kw[1] > 500


@pytest.mark.parametrize("solver", ["auto", "appf", "npfs"])
def test_outputs_are_the_same_whenever_they_are_computed(solver):
    feeder, names = uq.example_feeder(), ["voltage_pu", "loading_pu", "loss_kw", "unbalance_pu"]
    factors = np.random.default_rng(0).normal(1, 0.2, (50, 1)) * np.ones(len(feeder.loads))
    early = uq.PowerFlow(feeder, solver=solver, outputs=names).solve(factors)
    late = uq.PowerFlow(feeder, solver=solver).solve(factors)
    factors[:] = 0  # A solution must not depend on the caller's array.
    for name in names:
        np.testing.assert_allclose(getattr(late, name), getattr(early, name), rtol=1e-4, atol=2e-5)
    np.testing.assert_allclose(np.abs(late.voltage_pu), late.magnitude_pu, atol=1e-12)


def test_loadings_and_losses_of_a_large_feeder_in_single_precision():
    grid = radial_grid(2100, loads=100)
    short = [k for k in range(5, 699, 50) if k + 1 not in grid.load_bus]
    jumpers = [f"Edit Line.l{k} length=1e-4 normamps=200" for k in short]
    feeder = read_script("\n".join([grid.script, *jumpers]))
    factors = np.random.default_rng(0).uniform(0, 1.5, (40, 1)) * np.ones(len(feeder.loads))
    names = ["loading_pu", "loss_kw", "head_kw"]
    (fast,) = uq.PowerFlow(feeder, outputs=names).stream(factors)
    truth = uq.PowerFlow(feeder, solver="opendss", tol_pu=1e-8).solve(factors)
    assert len(jumpers) > 5
    assert fast.loss_kw.dtype == np.float32
    np.testing.assert_allclose(fast.loading_pu, truth.loading_pu, atol=2e-4)
    np.testing.assert_allclose(fast.loss_kw, truth.loss_kw, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(fast.head_kw, truth.head_kw, rtol=1e-4)
