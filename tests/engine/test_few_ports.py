"""The reduced model for few uncertain ports, against Newton's method."""

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.bench.paper import experiment
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.opendss import read_script

WIDE = "vlowpu=0.3 vminpu=0.5 vmaxpu=1.5"
LAWS = {
    "power": f"model=1 {WIDE}",
    "current": f"model=5 {WIDE}",
    "zip": f"model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0] {WIDE}",
    "kinked": "model=1 vminpu=0.9 vmaxpu=1.06",
}


def flows(law, seed, **options):
    feeder = read_script(radial_grid(1500).script, commands=f"batchedit load..* {LAWS[law]}")
    rng = np.random.default_rng(seed)
    vary = list(rng.choice(feeder.loads, 5, replace=False))
    options |= {"vary": vary, "watch": list(rng.choice(feeder.nodes, 8)), "controls": "frozen"}
    exact = uq.PowerFlow(feeder, solver="newton", **options | {"tol_pu": 1e-8})
    return uq.PowerFlow(feeder, **{"solver": "appf"} | options), exact, rng


@pytest.mark.parametrize("tol_pu", [1e-4, 1e-6])
@pytest.mark.parametrize(("seed", "law"), list(enumerate(LAWS)))
def test_every_sample_is_within_its_bound_from_mild_to_wild(law, seed, tol_pu):
    flow, exact, rng = flows(law, seed, tol_pu=tol_pu, outputs=["voltage_pu"])
    x = 1 + np.geomspace(0.1, 300, 70)[:, None] * rng.normal(size=(70, 5))
    found, truth = flow.solve(x), exact.solve(x)
    error_pu = abs(found.voltage_pu - truth.voltage_pu).max(axis=1)
    reduced = found.converged & (found.iterations == 0)
    assert flow.diagnostics.basis_size <= 30
    assert 10 < reduced.sum() < 70
    assert np.all(error_pu[reduced] <= found.reduced_error_pu[reduced] + 2e-8)
    assert np.all(error_pu[truth.converged] <= tol_pu)


def test_bad_inputs_and_outputs_that_are_read_later_go_to_the_full_solver():
    flow, exact, rng = flows("power", 7)
    x = rng.normal(1, 0.5, (20, 5))
    x[3, 1] = np.nan
    found, truth = flow.solve(x), exact.solve(x)
    assert flow.diagnostics.reduced_solves == 19
    assert found.status[3].startswith("bad input")
    np.testing.assert_allclose(found.loss_kw, truth.loss_kw, rtol=1e-4)
    np.testing.assert_allclose(found.magnitude_pu, truth.magnitude_pu, atol=1e-5)


def test_auto_takes_it_for_a_long_run_of_the_papers_experiment(public_feeders):
    setting = experiment(str(public_feeders / "8500-Node/Master.dss"), 10_000)
    options = {"watch": setting.feeder.nodes[::427], "mismatch_kw": None}
    flow, short = setting.flow("auto", **options), setting.flow("auto", **options)
    found = flow.solve(setting.independent).magnitude_pu
    short.solve(setting.independent[:100])
    assert flow.diagnostics.reduced_solves > 9_900
    assert short.diagnostics.reduced_solves == 0
    wildest = np.argsort(abs(setting.independent - 1).max(axis=1))[-20:]
    truth = setting.flow("opendss", tol_pu=1e-8, **options).solve(setting.independent[wildest])
    assert abs(found[wildest] - truth.magnitude_pu).max() < 1e-4
