import numpy as np
import pytest

import appf_uq as uq
from tests.engine.oracle import (
    CIRCUITS,
    SOLVERS,
    WIDE_BANDS,
    assert_agrees,
    errors,
    opendss,
    random_factors,
    read,
)

SMALL = sorted(path.name for path in CIRCUITS.glob("*.dss"))
PUBLIC = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "8500-Node/Master.dss",
    "8500-Node/Master-unbal.dss",
    "LVTestCase/Master.dss",
    "ckt5/Master_ckt5.dss",
    "J1/Master_noPV.dss",
    "J1/Master_withPV.dss",
    "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "4Bus-YY-Bal/4Bus-YY-Bal.DSS",
    "IEEE 30 Bus/Master.dss",
]


def check_every_solver(feeder, factors, **options):
    truth = opendss(feeder, factors, **options)
    for solver in SOLVERS:
        flow = uq.PowerFlow(feeder, solver=solver, tol_pu=2e-7, **options)
        assert_agrees(flow.solve(factors), truth)


@pytest.mark.parametrize("controls", ["frozen", "acting"])
@pytest.mark.parametrize("name", SMALL)
def test_small_circuits(name, controls):
    feeder = read(name)
    vary = feeder.devices.names
    check_every_solver(feeder, random_factors(24, len(vary)), vary=vary, controls=controls)


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_public_feeders_with_frozen_controls(public_feeders, name):
    feeder = read(public_feeders / name)
    base_case = uq.PowerFlow(feeder, controls="frozen", tol_pu=2e-7).solve(
        [1.0] * len(feeder.loads)
    )
    assert np.abs(base_case.voltage_pu - feeder.base_case_v / feeder.base_v).max() < 1e-6
    if name.startswith(("J1", "ckt5")):
        feeder = read(public_feeders / name, WIDE_BANDS)
    check_every_solver(feeder, random_factors(5, len(feeder.loads)), controls="frozen")


@pytest.mark.parametrize(
    ("name", "samples"), [(PUBLIC[0], 300), (PUBLIC[1], 300), (PUBLIC[3], 300), (PUBLIC[4], 15)]
)
def test_public_feeders_with_acting_controls(public_feeders, name, samples):
    feeder, rng = read(public_feeders / name), np.random.default_rng(0)
    factors = rng.uniform(0.3, 1.1, (samples, 1)) * rng.uniform(
        0.7, 1.3, (samples, len(feeder.loads))
    )
    truth = opendss(feeder, factors)
    assert len(np.unique(truth.positions, axis=0)) > 5
    assert_agrees(uq.PowerFlow(feeder, tol_pu=2e-7).solve(factors), truth)


def test_every_kind_of_input():
    feeder = uq.example_feeder()
    first, second, third = feeder.loads[:3]
    bus = feeder.topology.buses[1]
    added = [uq.PV(200, bus=bus, volt_var="B"), uq.Wind(300, bus=bus), uq.Battery(100, bus=bus)]
    feeder = feeder.with_der(added)
    sun, wind, battery = (record.element for record in feeder.der)
    roof = next(name for name in feeder.devices.names if name.startswith("pvsystem."))
    ranges = {
        f"{first}:kw": (-3, 9),
        f"{first}:kvar": (-3, 9),
        f"{second}:1": (0, 9),
        f"{third}:pf": (0.5, 1),
        third: (0, 9),
        roof: (0, 1.3),
        f"{roof}:pf": (-1, -0.8),
        sun: (0, 0.9),
        f"{sun}:size": (0, 9),
        f"{wind}:speed": (0, 30),
        battery: (-1, 1),
        "vsource.source:pu": (0.97, 1.05),
    }
    low, high = np.array(list(ranges.values())).T
    inputs = np.random.default_rng(0).uniform(low, high, (40, len(ranges)))
    check_every_solver(feeder, inputs, vary=list(ranges))


def test_a_repeated_name_multiplies():
    feeder = read("mesh.dss")
    twice = uq.PowerFlow(feeder, vary=[feeder.loads[0]] * 2).solve([[2.0, 0.7]])
    assert errors(twice, opendss(feeder, [[1.4]], vary=feeder.loads[:1])) < 1e-5


@pytest.mark.parametrize("name", ["regulators_per_phase.dss", "capacitor_steps.dss"])
def test_other_starting_and_held_positions(name):
    feeder = read(name)
    factors = random_factors(20, len(feeder.loads))
    settled = opendss(feeder, factors)
    positions = settled.positions[settled.converged][np.arange(20) % 7]
    assert (positions[1] != positions[0]).any()
    for controls in ("acting", "frozen"):
        check_every_solver(feeder, factors, start=positions[1], controls=controls)
    truth = uq.PowerFlow(feeder, solver="opendss", tol_pu=1e-8).solve(factors, positions=positions)
    for solver in SOLVERS:
        flow = uq.PowerFlow(feeder, solver=solver, tol_pu=2e-7)
        assert_agrees(flow.solve(factors, positions=positions), truth)


def test_hunting_is_a_status():
    feeder = read("capacitor_controls.dss")
    factors = random_factors(40, len(feeder.loads))
    truth, ours = opendss(feeder, factors), uq.PowerFlow(feeder).solve(factors)
    hunting = np.array(["hunting" in words for words in truth.status])
    assert hunting.any()
    assert list(ours.status) == list(truth.status)
    assert np.isnan(ours.magnitude_pu[hunting]).all()


def test_frozen_solutions_say_which_controls_would_move():
    feeder = read("regulators_ganged.dss")
    factors = np.random.default_rng(0).normal(1, 0.25, (100, len(feeder.loads)))
    frozen = uq.PowerFlow(feeder, controls="frozen", tol_pu=1e-8).solve(factors)
    moved = (opendss(feeder, factors).positions != frozen.positions).any(axis=1)
    assert 0.1 < moved.mean() < 0.9
    np.testing.assert_array_equal(frozen.would_move.any(axis=1), moved)
