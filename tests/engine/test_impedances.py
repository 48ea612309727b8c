import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import appf_uq as uq
from appf_uq.opendss import read_script
from tests.engine.oracle import CIRCUITS, assert_agrees, errors, opendss, read, two_buses

SMALL = sorted(path.name for path in CIRCUITS.glob("*.dss"))
OUTPUTS = ["loading_pu", "loss_kw", "head_kw", "current_a"]


def question(feeder, samples, spread):
    vary = [*feeder.loads, *(f"{name}:impedance" for name in feeder.branch_index)]
    factors = np.random.default_rng(0).uniform(1 - spread, 1 + spread, (samples, len(vary)))
    return vary, factors


@pytest.mark.parametrize("solver", ["auto", "npfs", "newton", "opendss"])
def test_two_buses_follow_their_closed_form(solver):
    load, impedance = np.array([[1.0, 0.1], [0.5, 3.0], [1.2, 1.0], [0.3, 6.0]]).T
    flow = uq.PowerFlow(
        two_buses(), vary=["load.b", "line.ab:impedance"], solver=solver, tol_pu=1e-7
    )
    solution = flow.solve(np.column_stack([load, impedance]))
    voltage = 0.5 + np.sqrt(0.25 - 0.1 * load * impedance)
    current_a = 1000 * load / voltage
    np.testing.assert_allclose(solution.magnitude_pu[:, 1], voltage, atol=1e-6)
    np.testing.assert_allclose(solution.loading_pu[:, 0], current_a / 2000, rtol=1e-5)
    np.testing.assert_allclose(solution.loss_kw, 1e-4 * impedance * current_a**2, rtol=1e-5)


@given(st.floats(0.2, 4), st.floats(0.2, 4))
def test_parallel_lines_share_a_current_by_their_impedances(first, second):
    more = "New Line.cd phases=1 bus1=a.1 bus2=b.1 r1=0.1 x1=0 r0=0.1 x0=0 c1=0 c0=0 normamps=2000"
    vary = ["line.ab:impedance", "line.cd:impedance"]
    solution = uq.PowerFlow(two_buses(more=more), vary=vary).solve([first, second])
    voltage = 0.5 + np.sqrt(0.25 - 0.1 * first * second / (first + second))
    expected = np.array([second, first]) / (first + second) / voltage / 2
    np.testing.assert_allclose(solution.loading_pu[0], expected, rtol=2e-4)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.slow
def test_small_circuits_agree_with_opendss(name):
    feeder = read(name)
    vary, factors = question(feeder, 16, 0.5)
    truth = opendss(feeder, factors, vary=vary)
    for solver in ("auto", "appf", "npfs", "newton"):
        flow = uq.PowerFlow(feeder, vary=vary, solver=solver, tol_pu=2e-7)
        assert_agrees(flow.solve(factors), truth)


def test_outputs_are_those_of_a_circuit_that_is_written_so():
    """A tap changer with a large magnetising current, which must not scale, and a line."""

    def circuit(transformer, line):
        return read_script(
            f"""
            New Circuit.c basekV=69 pu=0.96
            New Transformer.t buses=[sourcebus a] kVs=[69 12.47] kVAs=[5000 5000] %imag=4
            ~ %noloadloss=1 XHL={8 * transformer} %Rs=[{0.5 * transformer} {0.5 * transformer}]
            New RegControl.r transformer=t winding=2 vreg=124 band=2 ptratio=60
            New Line.l bus1=a bus2=b r1={line} x1={2 * line} r0={3 * line} x0={5 * line} c1=900
            ~ c0=400 length=1 normamps=200
            New Load.b bus1=b.1 phases=1 kV=7.2 kW=700 kvar=300
            New Load.c bus1=b kV=12.47 kW=1500 kvar=500
            Set VoltageBases=[69 12.47]
            CalcVoltageBases
            """
        )

    written = circuit(1.6, 0.7)
    truth = opendss(written, [1.0, 1.0], controls="frozen")
    vary = ["transformer.t:impedance", "line.l:impedance"]
    for solver in ("chord", "newton"):
        flow = uq.PowerFlow(circuit(1, 1), vary=vary, solver=solver, tol_pu=1e-7, start=[-3])
        solution = flow.solve([1.6, 0.7], positions=written.base_positions)
        assert errors(solution, truth).max() < 1e-6
        for name in OUTPUTS:
            found, expected = getattr(solution, name), getattr(truth, name)
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["123Bus/IEEE123Master.dss", "8500-Node/Master.dss"])
@pytest.mark.slow
def test_public_feeders_need_no_new_factorisation(public_feeders, name):
    feeder = read(public_feeders / name)
    vary, factors = question(feeder, 8, 0.3)
    flow = uq.PowerFlow(feeder, vary=vary)
    assert_agrees(flow.solve(factors), opendss(feeder, factors, vary=vary), 1e-5)
    assert flow.diagnostics.newton_fallbacks == 0


@pytest.mark.parametrize("solver", ["auto", "newton", "opendss"])
def test_a_factor_that_is_not_positive_is_a_bad_input(solver):
    flow = uq.PowerFlow(two_buses(), vary=["line.ab:impedance"] * 2, solver=solver)
    solution = flow.solve([[2.0, 0.5], [0.0, 1.0], [-1.0, -1.0]])
    assert [words.startswith("bad input") for words in solution.status] == [False, True, True]
    assert solution.magnitude_pu[0, 1] == pytest.approx(0.5 + 0.15**0.5, abs=1e-5)
