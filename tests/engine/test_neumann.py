import numpy as np
import pytest

import appf_uq as uq
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.engine.circuit.anchor import linearise
from appf_uq.engine.circuit.network import build_network
from appf_uq.engine.solvers.neumann import NeumannSeries
from appf_uq.engine.solvers.problem import Problem
from appf_uq.grid.targets import parse_targets
from appf_uq.opendss import read_script
from tests.engine.oracle import assert_agrees, opendss, read, two_bus_voltage, two_buses


def problem_of(feeder):
    targets = parse_targets(feeder, feeder.devices.names)
    return Problem(build_network(feeder), targets, None, tol_pu=1e-8, mismatch_pu=np.inf)


def series_of(problem, factor):
    equations, voltage = problem.equations, problem.anchor.voltage
    anchor = linearise(equations, voltage, problem.anchor.case, whole_jacobian=False)
    case = equations.case(problem.drive.rows(factor * problem.nominal[None])[0])
    return NeumannSeries.at(anchor, voltage, case), case


def dense_step(problem, case):
    """Newton's step from a Jacobian of central differences."""
    deviation = problem.anchor.voltage - problem.network.reference
    units = np.eye(2 * len(deviation))[:-2].view(complex)

    def residual(change):
        return problem.equations.residual(deviation + change, case).view(float)

    jacobian = np.array([(residual(1e-6 * unit) - residual(-1e-6 * unit)) / 2e-6 for unit in units])
    return -np.linalg.solve(jacobian.T, residual(0)).view(complex)


@pytest.mark.parametrize("name", ["load_models", "load_connections", "volt_var", "volt_watt"])
def test_the_jacobian_is_the_derivative_of_the_residual(name):
    problem = problem_of(read(f"{name}.dss"))
    equations, voltage, case = problem.equations, problem.anchor.voltage, series_of(problem, 0.7)[1]
    residual = equations.residual(voltage - problem.network.reference, case)
    for factorise in (equations.pattern.superlu, equations.pattern.factorise):
        step = -factorise(*equations.jacobian(voltage, case))(residual)
        np.testing.assert_allclose(step, dense_step(problem, case), atol=1e-5 * abs(step).max())


def test_the_error_falls_with_the_order_at_the_rate_of_the_spectral_radius():
    problem = problem_of(read_script(radial_grid(30).script))
    series, case = series_of(problem, 4.0)
    exact = dense_step(problem, case)
    misses = [np.linalg.norm(series.step(order)[:-1] - exact) for order in range(7)]
    assert np.all(np.diff(misses) < 0)
    units = np.eye(2 * len(problem.anchor.voltage)).view(complex)
    eigenvalues = np.linalg.eigvals([series.next_term(unit).view(float) for unit in units])
    assert series.spectral_radius(200) == pytest.approx(np.abs(eigenvalues).max(), rel=0.01)
    assert (misses[6] / misses[2]) ** 0.25 == pytest.approx(series.spectral_radius(), rel=0.25)


def test_the_spectral_radius_in_closed_form():
    radius = series_of(problem_of(two_buses()), 2.0)[0].spectral_radius()
    assert radius == pytest.approx(0.1 * 2.0 / two_bus_voltage(1.0) ** 2, rel=1e-5)


def test_the_kernel_tends_to_newtons_method_as_the_order_rises():
    def steps(**options):
        flow = uq.PowerFlow(two_buses(), solver="npfs", tol_pu=1e-9, **options)
        solution = flow.solve([2.2])
        assert solution.voltage_pu[0, 1] == pytest.approx(two_bus_voltage(2.2), abs=2e-8)
        assert flow.diagnostics.newton_fallbacks == 0
        return solution.iterations[0]

    counts = [steps(neumann_order=order) for order in (0, 1, 3, 40)]
    assert counts[0] > counts[1] > counts[2] > counts[3]
    assert counts[3] <= 6 < steps(neumann_order=40, quasi_newton=True)


def test_newton_takes_over_where_the_series_diverges():
    # At this much generation the radius starts above 1, although a solution exists.
    flow = uq.PowerFlow(two_buses(), solver="npfs")
    solution = flow.solve([-12.0, 1.2])
    np.testing.assert_allclose(
        solution.magnitude_pu[:, 1], two_bus_voltage(np.array([-12, 1.2])), 1e-5
    )
    assert flow.diagnostics.newton_fallbacks == 1


def test_quasi_newton_with_taps_and_inverters():
    feeder = read("regulator_with_volt_var.dss")
    factors = np.random.default_rng(0).uniform(0, 1.5, (20, len(feeder.loads)))
    flow = uq.PowerFlow(feeder, solver="npfs", quasi_newton=True, tol_pu=2e-7)
    assert_agrees(flow.solve(factors), opendss(feeder, factors))
