import numpy as np
import pytest

import appf_uq as uq
from appf_uq.bench.paper import experiment
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.opendss import read_script
from tests.engine.oracle import assert_agrees, errors, opendss, read, two_buses


@pytest.fixture(scope="module")
def grid():
    return read_script(radial_grid(150).script)


def few_loads(feeder, samples=400, count=4, seed=0):
    factors = np.random.default_rng(seed).normal(1, 1, (samples, count))
    return factors, {"vary": feeder.loads[:: len(feeder.loads) // count][:count]}


@pytest.mark.parametrize("full_solver", [None, "newton", "npfs", "opendss", "callable"])
def test_it_spares_any_full_solver(grid, full_solver):
    factors, options = few_loads(grid)
    calls = []

    def own(block):
        calls.append(len(block))
        return opendss(grid, block, **options).voltage_pu

    chosen = own if full_solver == "callable" else full_solver
    flow = uq.PowerFlow(grid, solver="appf", full_solver=chosen, **options)
    assert_agrees(flow.solve(factors), opendss(grid, factors, **options), flow.tol_pu)
    totals = flow.diagnostics
    # Of a function with the same model, there is no difference to learn.
    assert (1 if full_solver == "callable" else 4) <= totals.basis_size <= totals.full_solves < 40
    assert totals.full_solves + totals.reduced_solves == len(factors)
    assert sum(calls) == (totals.full_solves if full_solver == "callable" else 0)


def test_the_quadratic_model_is_exact_for_constant_power():
    # One port has two real unknowns, so that two vectors span every solution.
    feeder = two_buses("kW=500 kvar=300 vminpu=0 vlowpu=0 vmaxpu=9")
    vary, factors = ["load.b:kw", "load.b:kvar"], np.random.default_rng(0).uniform(0, 2, (200, 2))
    flow = uq.PowerFlow(feeder, vary=vary, solver="appf", tol_pu=1e-8)
    solution = flow.solve(factors)
    assert (flow.diagnostics.basis_size, flow.diagnostics.full_solves) == (2, 2)
    assert errors(solution, opendss(feeder, factors, vary=vary)).max() < 1e-8


def test_thresholds_follow_the_tolerance(grid):
    factors, options = few_loads(grid)
    sizes = []
    for tol_pu in (1e-3, 1e-5, 1e-7):
        flow = uq.PowerFlow(grid, solver="appf", tol_pu=tol_pu, **options)
        solution = flow.solve(factors)
        assert np.all(solution.reduced_error_pu[solution.iterations == 0] <= tol_pu)
        sizes.append((flow.diagnostics.basis_size, flow.diagnostics.quadratic_size))
    basis, quadratic = np.array(sizes).T
    assert basis[0] < basis[1] < basis[2]
    assert np.all(quadratic <= basis)
    assert quadratic[0] < quadratic[2] < basis[2]


def test_a_varied_source_is_a_known_coordinate(grid):
    inputs = np.random.default_rng(0).normal(1, [0.02, 1], (400, 2))
    vary = ["vsource.source", grid.loads[-1]]
    flow = uq.PowerFlow(grid, vary=vary, solver="appf")
    assert_agrees(flow.solve(inputs), opendss(grid, inputs, vary=vary), flow.tol_pu)
    assert flow.diagnostics.full_solves < 30


def test_failed_samples_stay_out_of_the_basis():
    flow = uq.PowerFlow(two_buses(), solver="appf")
    assert not flow.solve([9.0, np.nan, 3.0, 2.6]).converged.any()
    assert flow.diagnostics.basis_size == 0
    assert flow.solve(np.linspace(0.5, 1.5, 20)).converged.all()
    assert not flow.solve([9.0, 2.51]).converged.any()


def test_a_users_solver_may_fail_and_may_move_taps():
    feeder = read("regulators_per_phase.dss")
    factors = np.random.default_rng(0).uniform(0.3, 1.3, (30, len(feeder.loads)))

    def own(block):
        return np.where(block[:, :1] > 1.2, np.nan, opendss(feeder, block).voltage_pu)

    solution = uq.PowerFlow(feeder, solver="appf", full_solver=own).solve(factors)
    truth, solved = opendss(feeder, factors), solution.converged
    assert 0 < (~solved).sum() <= (factors[:, 0] > 1.2).sum()
    assert np.isnan(solution.magnitude_pu[~solved]).all()
    np.testing.assert_array_equal(solution.taps[solved], truth.taps[solved])
    assert errors(solution, truth)[solved].max() < 1e-5


def test_a_users_solver_must_return_phasors():
    flow = uq.PowerFlow(two_buses(), solver="appf", full_solver=lambda x: np.ones((len(x), 2)))
    with pytest.raises(ValueError, match="must return complex voltages"):
        flow.solve([1.0])


def test_too_many_dimensions_end_the_growth():
    feeder = read_script(radial_grid(900).script)
    factors = np.random.default_rng(0).normal(1, 0.3, (600, len(feeder.loads)))
    flow = uq.PowerFlow(feeder, solver="appf")
    assert_agrees(flow.solve(factors), opendss(feeder, factors), flow.tol_pu)
    assert flow.diagnostics.basis_size < 200
    auto = uq.PowerFlow(feeder)
    auto.expect(10**9)
    for _ in range(6):
        auto.solve(factors)
    assert auto.diagnostics.reduced_solves == 0


def test_auto_takes_up_the_reduced_model_for_a_long_run_in_few_dimensions():
    feeder = read_script(radial_grid(900).script)
    factors = np.random.default_rng(0).normal(1, 0.3, (600, 1)) * np.ones(len(feeder.loads))
    flow = uq.PowerFlow(feeder, tol_pu=1e-6)
    flow.expect(10**9)
    solutions = [flow.solve(factors) for _ in range(6)]
    assert np.mean(solutions[-1].iterations == 0) > 0.9
    assert_agrees(solutions[-1], opendss(feeder, factors), flow.tol_pu)


def test_the_papers_experiments(public_feeders):
    setting = experiment(str(public_feeders / "8500-Node/Master.dss"), 1000)
    for factors, published in ((setting.independent, 52), (setting.correlated, 6)):
        flow = setting.flow("appf", full_solver="npfs")
        assert flow.solve(factors).converged.all()
        assert flow.diagnostics.full_solves <= 100
        nominal = 1  # The paper's basis also holds the nominal solution.
        assert flow.diagnostics.basis_size + nominal == pytest.approx(published, abs=2, rel=0.15)
