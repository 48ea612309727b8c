"""The reduced solver's NumPy statement solves the power flow, and the kernel follows it."""

import numpy as np
import pytest

import appf_uq as uq
from appf_uq.engine.kernels.reduced import solve_reduced
from appf_uq.engine.solvers.reduced_solver import ReducedEquations
from appf_uq.jit.kernel import kernel

FACTORS = np.random.default_rng(0).uniform(0.6, 1.4, (200, 3))


@kernel
def _on_a_tile(model, work, drive):
    solve_reduced(model, work, drive, 1e-12)


@pytest.fixture(scope="module")
def flow():
    feeder = uq.example_feeder()
    options = {"solver": "appf", "controls": "frozen", "tol_pu": 1e-8, "threads": 1}
    flow = uq.PowerFlow(feeder, vary=feeder.loads[-3:], **options)
    flow.solve(FACTORS)
    return flow


def stated_coordinates(model, factors):
    equations, anchor = model.anchor.equations, model.anchor
    u0, statement = equations.network.port_voltages(anchor.voltage), ReducedEquations.of(model)
    admittances = equations.port_admittance(u0, equations.drive.rows(factors), anchor.case.held)
    return np.array([statement.solve(y.conj() * abs(u0) ** 2, 1e-15) for y in admittances])


def test_the_statement_finds_the_voltages_of_opendss(flow):
    model, feeder = flow._solver.model, flow.feeder
    peer = uq.PowerFlow(feeder, vary=flow.vary, solver="opendss", controls="frozen", tol_pu=1e-8)
    truth = peer.solve(FACTORS[:8]).voltage_pu
    found = model.anchor.voltage + stated_coordinates(model, FACTORS[:8]) @ model.voltages
    assert abs(truth - model.anchor.voltage[:-1]).max() > 1e-3
    np.testing.assert_allclose(found[:, :-1], truth, atol=1e-6)


def test_the_kernel_gives_the_statements_coordinates(flow):
    model, packed = flow._solver.model, flow._solver._tiled.circuits.get(np.float64, False)
    work, plan = packed.borrow_work(), packed.layout.output_plan(flow._solver._snapshot_readout)
    lanes = work.sample.drive.shape[-1]
    work.sample.drive[:] = model.anchor.equations.drive.rows(FACTORS[:lanes]).T
    _on_a_tile(model.packed(packed, plan), work.reduced, work.sample.drive)
    compiled, linear = work.reduced.coordinates[:2, : len(model.voltages)]
    stated = stated_coordinates(model, FACTORS[:lanes]).T
    assert abs(linear - stated).max() > 1e-6
    np.testing.assert_allclose(compiled, stated, atol=1e-10)
