"""Loads whose law jumps at an edge of their band can have two solutions, or none."""

import numpy as np
import pytest
from scipy.optimize import brentq

import appf_uq as uq
from tests.engine.oracle import SOLVERS, errors, read, two_buses

CVR = "kvar=0 model=4 cvrwatts=3 vminpu=0.95 vlowpu=0.5 vmaxpu=1.05"


def root(power_kw, low, high):
    return brentq(lambda v: 1e4 * v * (1 - v) - power_kw(v), low, high, xtol=1e-12)


def in_band(kw):
    return root(lambda v: kw * v**3, 0.95, 1.0)


def below_band(kw):
    return root(lambda v: kw * v * (0.5 + (1 / 0.95 - 0.5) * (v - 0.5) / 0.45), 0.6, 0.95)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_load_keeps_its_base_case_side_while_that_is_a_solution(solver):
    # From 475 to 554 kW, both sides of 0.95 pu hold a solution.
    light = uq.PowerFlow(two_buses(f"kW=100 {CVR}"), solver=solver, tol_pu=1e-7)
    heavy = uq.PowerFlow(two_buses(f"kW=1000 {CVR}"), solver=solver, tol_pu=1e-7)
    kw = np.array([400.0, 520.0, 600.0])
    expected = [in_band(400), in_band(520), below_band(600)]
    np.testing.assert_allclose(light.solve(kw / 100).magnitude_pu[:, 1], expected, atol=1e-6)
    expected[1] = below_band(520)
    np.testing.assert_allclose(heavy.solve(kw / 1000).magnitude_pu[:, 1], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:OpenDSS cycled")
@pytest.mark.parametrize("solver", [*SOLVERS, "opendss"])
def test_a_load_that_chatters_is_settled_and_says_so(solver):
    # This law falls at the edge, so that from 407 to 475 kW neither side holds a solution.
    feeder = two_buses(f"kW=100 {CVR} cvrwatts=-3")
    solution = uq.PowerFlow(feeder, solver=solver).solve([3.0, 4.4, 5.0])
    assert solution.converged.all()
    assert ["edge" in words for words in solution.status] == [False, True, False]
    held = root(lambda v: 440 * 0.95**-3 * (v / 0.95) ** 2, 0.9, 0.96)
    assert solution.magnitude_pu[1, 1] == pytest.approx(held, abs=1e-5)


@pytest.mark.parametrize("name", ["J1/Master_noPV.dss", "ckt5/Master_ckt5.dss"])
def test_all_solvers_pick_the_same_solution_on_utility_feeders(public_feeders, name):
    feeder, rng = read(public_feeders / name), np.random.default_rng(0)
    factors = np.linspace(0.2, 1.1, 6)[:, None] * rng.uniform(0.7, 1.3, (6, len(feeder.loads)))
    truth = uq.PowerFlow(feeder, solver="newton", controls="frozen", tol_pu=1e-7).solve(factors)
    assert truth.converged.all()
    for solver in SOLVERS[:-1]:
        flow = uq.PowerFlow(feeder, solver=solver, controls="frozen", tol_pu=1e-4)
        assert errors(flow.solve(factors), truth).max() < 1e-4
