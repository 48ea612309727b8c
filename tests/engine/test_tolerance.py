"""``tol_pu`` bounds the error of every sample that is called converged."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.engine.solvers import tile_layout, tiled
from appf_uq.opendss import read_script
from tests.engine.oracle import CIRCUITS, SOLVERS, errors, opendss, read, two_bus_voltage, two_buses

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)


def hard_factors(samples, columns, seed=0):
    """Far from the base case, swinging together, and tiny steps that only just cross a kink."""
    rng, shape = np.random.default_rng(seed), (samples // 3, columns)
    together = rng.normal(1, 0.2, shape) * rng.uniform(0, 1.5, (shape[0], 1))
    near = 1 + rng.normal(0, 1, shape) * 10 ** rng.uniform(-3, 0, (shape[0], 1))
    return np.vstack([rng.uniform(0, 1.5, shape), together, near])


def check_bound(feeder, samples, solvers):
    options = {"vary": feeder.devices.names, "outputs": ["voltage_pu"]}
    factors = hard_factors(samples, len(options["vary"]))
    for controls in ("frozen", "acting")[: 1 + bool(feeder.regulators or feeder.capacitors)]:
        options["controls"] = controls
        tight = uq.PowerFlow(feeder, solver="chord", tol_pu=1e-8, **options).solve(factors)
        for solver in solvers:
            for tol_pu in TOLERANCES:
                loose = uq.PowerFlow(feeder, solver=solver, tol_pu=tol_pu, **options).solve(factors)
                np.testing.assert_array_equal(loose.status_code, tight.status_code)
                assert np.nanmax(errors(loose, tight)) < tol_pu, (solver, tol_pu, controls)


@pytest.mark.parametrize("name", sorted(path.name for path in CIRCUITS.glob("*.dss")))
@pytest.mark.slow
def test_small_circuits(name):
    check_bound(read(name), 600, ("auto", "appf", "npfs"))


@pytest.mark.parametrize(
    ("name", "samples"),
    [
        ("4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss", 900),
        ("4Bus-DY-Bal/4Bus-DY-Bal.DSS", 900),
        ("IEEE 30 Bus/Master.dss", 900),
        ("8500-Node/Master.dss", 48),
        ("J1/Master_withPV.dss", 48),
    ],
)
@pytest.mark.slow
def test_stressed_public_feeders(public_feeders, name, samples):
    check_bound(
        read(public_feeders / name), samples, ("auto", "npfs") if samples > 99 else ["auto"]
    )


@pytest.mark.parametrize("name", sorted(path.name for path in CIRCUITS.glob("*.dss")))
def test_small_circuits_solved_as_large_ones_are(monkeypatch, name):
    monkeypatch.setattr(tiled, "_SINGLE_SWITCHING_FROM_NODES", 0)
    monkeypatch.setattr(tile_layout, "_CHUNK_NODES", 3)
    check_bound(read(name), 300, ["chord"])


@pytest.mark.parametrize("spread_pu", [0.0, 0.002, 0.02])
def test_many_loads_that_reach_a_kink_together(spread_pu):
    edges = 0.8 + spread_pu * np.linspace(-1, 1, 50)
    load = "New Load.n{} phases=1 bus1=b.1 kV=1 kW=32 kvar=0 vlowpu=0.2 vminpu={}"
    feeder = two_buses("kW=0.001 kvar=0", "\n".join(map(load.format, range(50), edges)))
    ones = np.ones(len(feeder.loads))
    factors = (1 + np.outer([-1, 1], np.logspace(-5, -0.7, 20)).reshape(-1, 1)) * ones
    tight = uq.PowerFlow(feeder, solver="newton", tol_pu=1e-9).solve(factors)
    for nominal, tol_pu in itertools.product((0.9, 0.995, 1.005, 1.1), TOLERANCES[:3]):
        flow = uq.PowerFlow(feeder, solver="chord", tol_pu=tol_pu, nominal=nominal * ones)
        assert errors(flow.solve(factors), tight).max() < tol_pu, (nominal, tol_pu)


@pytest.mark.parametrize("tol_pu", TOLERANCES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_up_to_the_nose_in_closed_form(solver, tol_pu):
    factors = np.concatenate([np.linspace(-3, 2.4, 40), 2.5 - np.logspace(-1, -3, 12)])
    solution = uq.PowerFlow(two_buses(), solver=solver, tol_pu=tol_pu).solve(factors)
    assert solution.converged.all()
    assert np.abs(solution.voltage_pu[:, 1] - two_bus_voltage(factors)).max() < tol_pu


@given(
    st.sampled_from(["auto", "appf", "npfs"]),
    st.sampled_from(["acting", "frozen"]),
    st.integers(1, 90),
    st.integers(1, 3),
    st.integers(0, 2**16),
)
def test_whatever_the_order_blocks_and_threads(solver, controls, block, threads, seed):
    feeder = read("regulator_with_volt_var.dss")
    factors = hard_factors(90, len(feeder.loads), seed)
    tight = uq.PowerFlow(feeder, solver="chord", controls=controls, tol_pu=1e-9).solve(factors)
    order = np.random.default_rng(seed).permutation(len(factors))
    flow = uq.PowerFlow(feeder, solver=solver, controls=controls, threads=threads)
    flow.block_size = block
    voltage_pu = np.vstack([part.voltage_pu for part in flow.stream(factors[order])])
    assert np.abs(voltage_pu - tight.voltage_pu[order]).max() < flow.tol_pu


@pytest.mark.parametrize("solver", ["appf", "chord", "npfs"])
def test_a_named_solver_on_one_thread_repeats_bit_for_bit(solver):
    feeder = uq.example_feeder()
    factors = hard_factors(1500, len(feeder.loads))
    first, second = (uq.PowerFlow(feeder, solver=solver, threads=1).solve(factors) for _ in "ab")
    np.testing.assert_array_equal(first.magnitude_pu, second.magnitude_pu)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_power_mismatch_as_a_second_limit(solver):
    factors = np.linspace(0.2, 2.0, 60)
    flow = uq.PowerFlow(two_buses(), solver=solver, tol_pu=1e-2, mismatch_kw=0.01)
    v = flow.solve(factors).voltage_pu[:, 1].real
    assert np.abs(1e4 * v * (1 - v) - 1000 * factors).max() < 0.01


def rural_line(more):
    return read_script(
        f"""
        New Circuit.rural basekV=12.47 pu=1.02 MVAsc3=150 MVAsc1=130
        New LineCode.m nphases=3 units=km cmatrix=[9|-3 9.5|-1 -2 9]
        ~ rmatrix=[0.4|0.1 0.41|0.1 0.1 0.4] xmatrix=[0.7|0.31 0.68|0.24 0.26 0.69]
        New Line.a bus1=sourcebus bus2=b linecode=m length=18 units=km
        {more}
        Set VoltageBases=[12.47 0.48]
        CalcVoltageBases
        """
    )


@pytest.mark.parametrize("solver", ["auto", "appf", "npfs"])
def test_a_section_that_only_its_loads_ground(solver):
    feeder = rural_line(
        """New Transformer.u buses=[b u] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
        New Load.wye bus1=u kv=.48 kw=200
        New Load.delta bus1=u.1.2 phases=1 kv=.48 kw=60"""
    )
    factors = np.outer([0.0, 1e-4, 1e-3, 1e-2, 0.1, 0.9], [1, 1])
    tight = uq.PowerFlow(feeder, solver="newton", tol_pu=1e-7).solve(factors)
    assert errors(uq.PowerFlow(feeder, solver=solver).solve(factors), tight).max() < 1e-5


def test_a_steep_volt_var_curve_does_not_lead_to_a_second_solution():
    feeder = rural_line(
        """New Load.b bus1=b kV=12.47 kW=1200 pf=0.9
        New Load.b1 phases=1 bus1=b.1 kV=7.2 kW=400 pf=0.95
        New Load.b2 phases=1 bus1=b.2.3 conn=delta kV=12.47 kW=300 pf=0.9 model=5
        New XYCurve.steep npts=4 xarray=[0.5 0.995 1.005 1.5] yarray=[1 1 -1 -1]
        New PVSystem.p bus1=b kV=12.47 Pmpp=2500 kVA=2800 irradiance=0.8
        New InvControl.i mode=voltvar vvc_curve1=steep refreactivepower=varmax deltaq_factor=.02"""
    )
    vary, factors = feeder.devices.names, np.outer(np.linspace(1.3, 1.6, 7), np.ones(4))
    truth = opendss(feeder, factors, vary=vary)
    assert errors(uq.PowerFlow(feeder, vary=vary).solve(factors), truth).max() < 1e-5
