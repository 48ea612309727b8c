"""Each kernel against a plain statement of its formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import appf_uq as uq
from appf_uq.engine.circuit.factorisation import Pattern
from appf_uq.engine.kernels.elementary import exp, log
from appf_uq.grid.laws import load_law
from appf_uq.jit.kernel import kernel
from appf_uq.jit.lanes import load, store, tile_array
from tests.engine.oracle import two_buses

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@kernel
def logs_and_exps(tile, logs, exps):
    for row in range(len(tile)):
        store(logs, row, log(load(tile, row)))
        store(exps, row, exp(load(logs, row)))


@PRECISIONS
def test_log_and_exp(dtype):
    tile, logs, exps = tile_array(3, 200, dtype=dtype)
    tile[:] = np.logspace(-9, 9, tile.size).reshape(tile.shape)
    logs_and_exps(tile, logs, exps)
    unit = np.finfo(dtype).eps
    np.testing.assert_allclose(logs, np.log(tile.astype(float)), rtol=4 * unit, atol=5 * unit)
    np.testing.assert_allclose(exps, np.exp(logs.astype(float)), rtol=30 * unit)


@given(st.integers(1, 60), st.floats(0, 0.3), st.integers(0, 2**16))
def test_the_block_factorisation_against_superlu(size, density, seed):
    rng = np.random.default_rng(seed)
    rows, columns = np.nonzero((rng.random((size, size)) < density) | np.eye(size, dtype=bool))
    a, b = rng.normal(size=(2, len(rows), 2)).view(complex)[..., 0]
    a[rows == columns] += 6j * size
    wanted = rng.normal(size=2 * size).view(complex)
    plain, conjugating = (sparse.csr_array((v, (rows, columns)), (size, size)) for v in (a, b))
    whole = sparse.block_array([[plain, conjugating], [conjugating.conj(), plain.conj()]])
    expected = spsolve(whole.tocsc(), np.append(wanted, wanted.conj()))[:size]
    in_core = rng.random(size) < 0.5
    pattern = Pattern(rows, columns, in_core.astype(int))
    np.testing.assert_allclose(pattern.factorise(a, b)(wanted), expected, atol=1e-12)
    assert not in_core[pattern.order[: pattern.outer]].any()


@pytest.mark.parametrize("tol_pu", [1e-6, 1e-8])
@pytest.mark.parametrize("model", range(1, 9))
def test_load_laws_in_every_range(model, tol_pu):
    zipv = (0.2, 0.3, 0.5, 0.6, 0.1, 0.3, 0.7)
    feeder = two_buses(f"kW=40 kvar=30 model={model} cvrwatts=0.7 cvrvars=2.6 zipv={list(zipv)}")
    source = np.linspace(0.3, 1.3, 97)
    flow = uq.PowerFlow(feeder, vary=["vsource.source"], solver="chord", tol_pu=tol_pu)
    solution = flow.solve(source)
    v = solution.voltage_pu[:, 1].astype(complex)
    p, q = load_law(model, exponents=(0.7, 2.6), zipv=zipv).multipliers(np.abs(v))
    expected = source - 1e-4 * np.conj((40 * p + 30j * q) / v)
    assert np.abs(v - expected)[solution.status == "converged"].max() < 2 * tol_pu
    assert np.mean(solution.status == "converged") > 0.97
