import itertools
import pickle

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.opendss import read_script
from tests.engine.oracle import SOLVERS, opendss, read, two_bus_voltage, two_buses

ALL_SOLVERS = pytest.mark.parametrize("solver", [*SOLVERS, "opendss"])


@ALL_SOLVERS
def test_a_failed_sample_spoils_only_itself(solver):
    factors = np.tile([1.2, 3.0, np.nan, 0.5, np.inf, 1e30, -2.0], 3)
    flow = uq.PowerFlow(two_buses(), solver=solver)
    solution = flow.solve(factors)
    solvable = factors < 2.5
    np.testing.assert_array_equal(solution.converged, solvable)
    assert [words[:6] for words in solution.status[:3]] == ["conver", "no sol", "bad in"]
    for name in ("magnitude_pu", "voltage_pu", "loading_pu", "loss_kw", "head_kvar"):
        assert np.isnan(getattr(solution, name)[~solvable]).all(), name
    expected = two_bus_voltage(factors[solvable])
    np.testing.assert_allclose(solution.magnitude_pu[solvable, 1], expected, atol=1e-5)
    assert solution.iterations.max() <= 200
    assert flow.diagnostics.failed == (~solvable).sum()


def test_a_collapse_is_told_without_newtons_method():
    flow = uq.PowerFlow(two_buses("kW=1000 kvar=0 vminpu=0 vlowpu=0"), solver="chord")
    factors = np.concatenate([np.linspace(2, 2.499, 20), np.geomspace(2.55, 500, 40)])
    np.testing.assert_array_equal(flow.solve(factors).converged, factors < 2.5)
    assert flow.diagnostics.newton_fallbacks == 0


@pytest.mark.parametrize("controls", ["frozen", "acting"])
def test_no_sample_that_newton_solves_is_taken_for_a_collapse(controls):
    feeder = read_script(f"{uq.example_feeder().script}\nbatchedit load..* vlowpu=0 vminpu=0")
    rng = np.random.default_rng(0)
    factors = rng.uniform(2, 8, (40, 1)) * rng.normal(1, 0.5, (40, len(feeder.loads)))
    ours, newton = (
        uq.PowerFlow(feeder, solver=solver, controls=controls).solve(factors).converged
        for solver in ("chord", "newton")
    )
    assert 0 < newton.sum() <= ours[newton].sum() < len(factors)


def test_the_reduced_model_heeds_held_positions():
    feeder = uq.example_feeder()
    factors = np.random.default_rng(0).normal(1, 0.1, (100, 1)) * np.ones(len(feeder.loads))
    flow, positions = uq.PowerFlow(feeder, solver="appf", controls="frozen"), feeder.base_positions
    flow.solve(factors)
    assert flow.diagnostics.reduced_solves > 90
    moved = np.tile(np.maximum(positions - 2, 0), (5, 1))
    truth = uq.PowerFlow(feeder, solver="opendss", tol_pu=1e-8).solve(factors[:5], positions=moved)
    found = flow.solve(factors[:5], positions=moved)
    np.testing.assert_allclose(found.magnitude_pu, truth.magnitude_pu, atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_past_the_nose_loads_become_impedances(solver):
    flow = uq.PowerFlow(two_buses("kW=1000 kvar=0 vminpu=0.4 vlowpu=0.2"), solver=solver)
    # In kA, the current is factor·(11.5·v - 2.1) between the two edges, and factor·v below.
    expected = [two_bus_voltage(2.0), (1 + 0.21 * 3) / (1 + 1.15 * 3), 1 / (1 + 0.1 * 50)]
    np.testing.assert_allclose(flow.solve([2, 3, 50]).magnitude_pu[:, 1], expected, atol=1e-5)


@ALL_SOLVERS
def test_watch_and_names_ignore_letter_case(solver):
    feeder = read("island.dss")
    dead = feeder.nodes[np.flatnonzero(~feeder.live)[0]]
    watch, vary = [feeder.nodes[4].upper(), dead, feeder.nodes[0]], [feeder.loads[0].upper()]
    solution = uq.PowerFlow(feeder, vary=vary, watch=watch, solver=solver.upper()).solve([0.4, 1.3])
    assert solution.nodes == tuple(name.lower() for name in watch)
    columns = [feeder.nodes.index(name) for name in solution.nodes]
    truth = opendss(feeder, [0.4, 1.3], vary=vary).magnitude_pu[:, columns]
    np.testing.assert_allclose(solution.magnitude_pu, truth, atol=1e-5)
    assert not solution.magnitude_pu[:, 1].any()


@ALL_SOLVERS
def test_no_samples_no_inputs_and_no_devices(solver):
    feeder = read("regulators_ganged.dss")
    empty = uq.PowerFlow(feeder, solver=solver).solve(np.zeros((0, len(feeder.loads))))
    assert empty.magnitude_pu.shape == empty.voltage_pu.shape == (0, len(feeder.nodes))
    bare = read_script("New Circuit.bare\nNew Line.l bus1=sourcebus bus2=b\nCalcVoltageBases")
    for circuit in (feeder, bare):
        solution = uq.PowerFlow(circuit, vary=[], solver=solver).solve(np.zeros((2, 0)))
        base_case = [circuit.base_case_v / circuit.base_v] * 2
        np.testing.assert_allclose(solution.voltage_pu, base_case, atol=1e-5)


@pytest.mark.parametrize("threads", [1, 2])
def test_streamed_blocks_come_in_order_and_stay_valid(threads):
    flow, factors = uq.PowerFlow(two_buses(), threads=threads), np.linspace(0, 2, 10_000)[:, None]
    for source in (factors, iter(np.array_split(factors, 7)), (list(row) for row in factors)):
        blocks = list(flow.stream(source))
        assert [block.start for block in blocks] == [0, *np.cumsum([len(b) for b in blocks[:-1]])]
        assert len(blocks) > 1
        streamed = np.vstack([block.magnitude_pu for block in blocks])
        np.testing.assert_allclose(streamed[:, 1:], two_bus_voltage(factors), atol=1e-5)


def test_an_endless_stream_is_read_only_as_needed():
    endless = itertools.repeat(np.ones((100, 1)))
    assert next(uq.PowerFlow(two_buses(), threads=2).stream(endless)).converged.all()


def test_a_pickled_feeder_solves_alike():
    feeder = uq.example_feeder()
    factors = np.full((1, len(feeder.loads)), 0.4)
    copy = uq.PowerFlow(pickle.loads(pickle.dumps(feeder))).solve(factors)
    np.testing.assert_array_equal(copy.voltage_pu, uq.PowerFlow(feeder).solve(factors).voltage_pu)


def test_a_solution_can_be_pickled_with_what_it_has_computed():
    solution = uq.PowerFlow(two_buses()).solve([0.5, 1.5])
    copy = pickle.loads(pickle.dumps(solution))
    np.testing.assert_array_equal(copy.magnitude_pu, solution.magnitude_pu)
    np.testing.assert_array_equal(copy.voltage_pu, solution.voltage_pu)
    with pytest.raises(ValueError, match="before it was pickled"):
        _ = copy.loss_kw


def test_nominal_inputs_change_only_the_effort():
    factors = np.random.default_rng(0).normal(2.2, 0.02, 50)
    near, far = (uq.PowerFlow(two_buses(), nominal=[at]).solve(factors) for at in (2.2, 9.0))
    assert near.iterations.mean() < far.iterations.mean()
    for solution in (near, far):
        np.testing.assert_allclose(solution.magnitude_pu[:, 1], two_bus_voltage(factors), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "nefton"}, "Did you mean 'newton'"),
        ({"controls": "on"}, "'acting', 'frozen'"),
        ({"tol_pu": 1e-13}, "floor"),
        ({"tol_pu": float("nan")}, "at most"),
        ({"threads": 0}, "whole number from 1"),
        ({"vary": ["load.bb"]}, "Did you mean 'load.b'"),
        ({"vary": ["load.b:3"]}, "takes :kw"),
        ({"watch": ["b"]}, "a bus and a phase"),
        ({"outputs": ["losses"]}, "'loss_kw'"),
        ({"full_solver": "newton"}, "solver='appf'"),
        ({"solver": "appf", "full_solver": "appf"}, "full_solver='appf' is not one of"),
        ({"start": [1]}, "control_names"),
        ({"mismatch_kw": 0}, "round-off"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        uq.PowerFlow(two_buses(), **options)


def test_bad_factors_and_positions_are_explained():
    flow = uq.PowerFlow(read("regulators_ganged.dss"))
    with pytest.raises(ValueError, match=rf"must have shape \(samples, {len(flow.vary)}\)"):
        flow.solve(np.ones((2, 99)))
    with pytest.raises(ValueError, match="must be real"):
        flow.solve(flow.base_inputs + 0j)
    with pytest.raises(ValueError, match="positions from -8 to 8"):
        flow.solve(flow.base_inputs, positions=flow.start + 99)


def test_an_impedance_near_zero_raises_the_floor_of_the_tolerance():
    switch = "New Line.s phases=1 bus1=b.1 bus2=c.1 r1=1e-10 r0=1e-10 x1=0 x0=0 c1=0 c0=0"
    feeder = two_buses(more=switch)
    with pytest.raises(ValueError, match="impedance near zero"):
        uq.PowerFlow(feeder, tol_pu=1e-9)
    solution = uq.PowerFlow(feeder, solver="newton").solve([0.5])
    assert solution.magnitude_pu[0, 2] == pytest.approx(two_bus_voltage(0.5), abs=1e-5)


def test_foreign_solvers_get_no_threads():
    own = {"solver": "appf", "full_solver": print}
    for options in ({"solver": "opendss"}, {"solver": "appf", "full_solver": "OpenDSS"}, own):
        assert uq.PowerFlow(two_buses(), threads=4, **options).threads == 1
