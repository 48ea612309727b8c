import numpy as np
import pytest

import appf_uq as uq
from tests.balanced.support import CASES, every_kind, network, oracle_pu


def loaded(net, feeder, factors):
    """The net with these factors on the feeder's loads."""
    for name, factor in zip(feeder.loads, factors, strict=True):
        if (index := name.removeprefix("load.")).isdigit():
            net.load.loc[int(index), "scaling"] *= factor
    return net


def draws(feeder, samples, spread):
    factors = np.random.default_rng(0).normal(1, spread, (samples, len(feeder.loads)))
    return np.where([name.removeprefix("load.").isdigit() for name in feeder.loads], factors, 1.0)


def check_random_loads(make, var_limits, samples, solvers=("auto", "newton")):
    feeder = uq.from_pandapower(make(), var_limits=var_limits)
    factors = draws(feeder, samples, 0.15)
    truth = np.array([oracle_pu(loaded(make(), feeder, row), var_limits) for row in factors])
    for solver in solvers:
        solution = uq.PowerFlow(feeder, solver=solver, tol_pu=1e-6).solve(factors)
        assert abs(solution.voltage_pu - truth).max() < 1e-6
    assert abs(uq.PowerFlow(feeder).solve(factors).voltage_pu - truth).max() < 1e-5


@pytest.mark.parametrize("var_limits", [False, True])
def test_case118_agrees_with_pandapower_at_random_loads(var_limits):
    check_random_loads(lambda: network("case118"), var_limits, 5)


@pytest.mark.parametrize("var_limits", [False, True])
@pytest.mark.parametrize("name", [*CASES, "every kind"])
@pytest.mark.slow
def test_cases_agree_with_pandapower_at_many_random_loads(name, var_limits):
    make = every_kind if name == "every kind" else lambda: network(name)
    check_random_loads(make, var_limits, 8 if "pegase" in name else 40)


@pytest.mark.parametrize("solver", ["auto", "newton"])
@pytest.mark.parametrize("name", ["case118", "case33bw"])
def test_outputs_at_other_impedances_and_another_source_voltage(name, solver):
    net = network(name)
    feeder, lines = uq.from_pandapower(net, var_limits=False), net.line.index[net.line.in_service]
    vary = [*(f"line.{index}:impedance" for index in lines), "vsource.0:pu"]
    factors = np.random.default_rng(1).uniform(0.7, 1.3, len(lines))
    flow = uq.PowerFlow(feeder, vary=vary, solver=solver)
    solution = flow.solve([*factors, 1.02])
    net.line.loc[lines, ["r_ohm_per_km", "x_ohm_per_km"]] *= factors[:, None]
    net.ext_grid["vm_pu"] = 1.02
    assert abs(solution.voltage_pu[0] - oracle_pu(net)).max() < 1e-5
    assert flow.diagnostics.newton_fallbacks == 0
    ends = [flow.conductors.index(f"line.{index}:1.1") for index in lines]
    expected_a = 1e3 * net.res_line.i_from_ka[lines]
    np.testing.assert_allclose(abs(solution.current_a[0, ends]), expected_a, rtol=1e-4, atol=0.02)
    loss_kw = 1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert solution.loss_kw[0] == pytest.approx(loss_kw, rel=1e-4)
    assert solution.head_kw[0] == pytest.approx(1e3 * net.res_ext_grid.p_mw.sum(), rel=1e-4)


def two_machines(var_limits):
    """A slack and a generator of ±30 Mvar at 1 pu, with a reactance of 0.2 pu on 100 MVA."""
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 2, 100.0)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 0.0, 20.0, 0.0, 1.0)
    pp.create_gen(net, 1, 0.0, min_q_mvar=-30, max_q_mvar=30)
    pp.create_load(net, 1, 100.0)
    return uq.from_pandapower(net, var_limits=var_limits)


@pytest.mark.parametrize("solver", ["auto", "appf", "newton"])
def test_two_machines_follow_the_power_angle_curve_to_its_peak(solver):
    power_pu = np.array([-4.9, -2.0, 0.0, 1.0, 3.0, 4.5, 4.95, 5.05, 9.0, np.nan])
    solution = uq.PowerFlow(two_machines(False), solver=solver).solve(power_pu)
    expected = np.exp(-1j * np.arcsin(0.2 * power_pu[:7]))
    np.testing.assert_allclose(solution.voltage_pu[:7, 1], expected, atol=1e-5)
    assert [words.split(":")[0] for words in solution.status[7:]] == [
        *["no solution"] * 2,
        "bad input",
    ]
    assert np.isnan(solution.magnitude_pu[7:]).all()


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_a_generator_at_its_limit_lets_the_voltage_fall(solver):
    power_pu = np.linspace(0, 2.6, 27)
    solution = uq.PowerFlow(two_machines(True), solver=solver).solve(power_pu)
    half = 0.5 + 0.2 * 0.3
    at_limit = np.sqrt(half + np.sqrt(half**2 - 0.04 * (power_pu**2 + 0.3**2)))
    np.testing.assert_allclose(solution.magnitude_pu[:, 1], np.minimum(at_limit, 1), atol=1e-5)


@pytest.mark.parametrize("tol_pu", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("var_limits", [False, True])
def test_the_tolerance_holds_far_from_the_anchor(var_limits, tol_pu):
    feeder = uq.from_pandapower(network("case118"), var_limits=var_limits)
    factors = draws(feeder, 1024, 0.2) * np.linspace(0.7, 1.3, 1024)[:, None]
    exact = uq.PowerFlow(feeder, tol_pu=1e-9).solve(factors)
    found = uq.PowerFlow(feeder, tol_pu=tol_pu).solve(factors)
    np.testing.assert_array_equal(found.converged, exact.converged)
    assert exact.converged.mean() > 0.9
    assert np.nanmax(abs(found.voltage_pu - exact.voltage_pu)) < tol_pu


@pytest.mark.parametrize(("solver", "words"), [("opendss", "balanced"), ("npfs", "hold a voltage")])
def test_solvers_that_cannot_solve_a_case_say_so(solver, words):
    with pytest.raises(ValueError, match=words):
        uq.PowerFlow(two_machines(False), solver=solver)


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_an_anchor_near_the_peak_leads_to_no_unstable_solution(solver):
    power_pu = np.linspace(-4.9, 4.9, 50)
    solution = uq.PowerFlow(two_machines(False), solver=solver, nominal=[4.95]).solve(power_pu)
    angles = np.angle(solution.voltage_pu[:, 1])
    np.testing.assert_allclose(angles, -np.arcsin(0.2 * power_pu), atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "newton"])
@pytest.mark.parametrize("width_pu", [0.06, 0.005])
def test_a_smart_inverter_ends_on_its_curve(solver, width_pu):
    """pandapower, given the vars that the curve asks at the voltage found, finds that voltage."""
    import pandapower as pp

    net, curve = network("case118"), [(1.01 - width_pu, 0.6), (1.01, 0.0)]
    added = uq.PV(2e5, bus="43", kva=3e5, volt_var=curve, name="farm")
    feeder = uq.from_pandapower(net, var_limits=False).with_der([added])
    solution = uq.PowerFlow(feeder, vary=["pvsystem.farm"], solver=solver, tol_pu=1e-8).solve([0.2])
    q_mvar = 300 * np.interp(solution.magnitude_pu[0, 43], *zip(*curve, strict=True))
    pp.create_sgen(net, 43, 40, q_mvar)
    assert 1 < q_mvar < 179
    assert abs(solution.voltage_pu[0] - oracle_pu(net)).max() < 1e-6


@pytest.mark.parametrize("quantity", ["kvar", "pf"])
def test_the_vars_of_a_generator_that_holds_a_voltage_cannot_be_set(quantity):
    with pytest.raises(ValueError, match="holds a voltage"):
        uq.PowerFlow(two_machines(False), vary=[f"generator.gen0:{quantity}"])
