"""Whole arrays are in double precision, and named columns are read by their names."""

import numpy as np
import pandas as pd
import pytest

import appf_uq as uq
from appf_uq.bench.radial_grid import radial_grid
from appf_uq.engine.outputs import OUTPUT_SOURCES
from appf_uq.opendss import read_script
from appf_uq.samplers import Normal

X = pd.DataFrame({"demand": [1.2], "sun": [0.3]})
RESPELT = {
    "reordered": X[["sun", "demand"]],
    "other case": X[["sun", "demand"]].rename(columns=str.title),
    "series": X[["sun", "demand"]].iloc[0],
    "dictionary": {"sun": 0.3, "demand": [1.2]},
    "records": X[["sun", "demand"]].to_records(index=False),
    "unnamed": pd.DataFrame(X.to_numpy()),
}


@pytest.fixture(scope="module")
def study():
    laws = {"demand": "load.*", "sun": "pvsystem.*"}
    inputs = {key: uq.vary(pattern, Normal(1, 0.1)) for key, pattern in laws.items()}
    return uq.Study(uq.example_feeder(), inputs, solver="chord", threads=1)


@pytest.fixture(scope="module")
def flow():
    return uq.PowerFlow(uq.example_feeder(), solver="chord", threads=1)


def test_numpy_finds_the_moments_of_a_study_s_voltages(study):
    frozen = study.replace(controls="frozen")
    x = frozen.inputs.sample(50_000, rng=1)
    blocks = [block.magnitude_pu for block in frozen.flow.stream(frozen.columns(x))]
    assert blocks[0].dtype == np.float32
    exact = np.vstack(blocks).astype(np.longdouble)
    np.testing.assert_allclose(frozen(x).mean(axis=0), exact.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(frozen(x).std(axis=0), exact.std(axis=0), atol=1e-6)


@pytest.mark.parametrize("outputs", [(), ("loading_pu", "loss_kw")])
def test_every_output_of_a_wide_feeder_is_double(outputs):
    feeder = read_script(radial_grid(2100, loads=20).script)
    factors = np.random.default_rng(1).uniform(0.5, 1, (5, 20))
    factors[2] = np.nan
    solution = uq.PowerFlow(feeder, outputs=outputs).solve(factors)
    for name in OUTPUT_SOURCES.keys() - {"would_move", "head_kva", "flow_kva"}:
        assert getattr(solution, name).real.dtype == np.float64, name
    assert np.isnan(solution.magnitude_pu).any(axis=1).tolist() == [0, 0, 1, 0, 0]


@pytest.mark.parametrize("name", RESPELT)
def test_a_study_reads_columns_by_name(study, name, tmp_path):
    x, plain = RESPELT[name], X.to_numpy()
    np.testing.assert_array_equal(study(x), study(plain))
    study.export(tmp_path / "a.dss", x)
    study.export(tmp_path / "b.dss", plain)
    assert (tmp_path / "a.dss").read_text() == (tmp_path / "b.dss").read_text()
    if name != "dictionary":  # A mapping may name controls too, and takes plain numbers.
        assert study.replace(start=x).start == {"demand": 1.2, "sun": 0.3}


def test_a_power_flow_reads_columns_by_name(flow):
    factors = np.random.default_rng(1).normal(1, 0.2, (20, len(flow.vary)))
    table = pd.DataFrame(factors, columns=flow.vary).sort_index(axis=1).rename(columns=str.upper)
    solution = flow.solve(factors)
    np.testing.assert_array_equal(flow.solve(table).magnitude_pu, solution.magnitude_pu)
    for source in table, [table[:7], table[7:]]:
        np.testing.assert_array_equal(next(flow.stream(source)).positions, solution.positions)
    positions = pd.DataFrame(solution.positions, columns=flow.control_names).iloc[:, ::-1]
    held = flow.solve(table, positions=positions)
    np.testing.assert_allclose(held.magnitude_pu, solution.magnitude_pu, atol=2e-5)
    other = uq.PowerFlow(flow.feeder, start=positions.iloc[3], nominal=table.iloc[3])
    np.testing.assert_array_equal(other.start, solution.positions[3])


def test_wrong_names_are_refused(study, flow):
    with pytest.raises(ValueError, match=r"lacks sun and has the unknown sunn\. Did you mean 'sun"):
        study(X.rename(columns={"sun": "sunn"}))
    with pytest.raises(ValueError, match="2 columns named 'sun'"):
        study(pd.concat([X, X["sun"]], axis=1))
    table = pd.DataFrame(np.ones((1, len(flow.vary))), columns=flow.vary)
    with pytest.raises(ValueError, match=r"has the unknown pvsystem\.x"):
        flow.solve(table.assign(**{"pvsystem.x": 1.0}))
    with pytest.raises(ValueError, match=r"is at 0\.5, but positions are whole"):
        flow.solve(table, positions=[[0.5, 0, 0, 0]])


def test_no_method_hands_a_kernel_what_it_cannot_index(flow):
    x = np.ones((20, len(flow.vary)))
    solution, rule = flow.solve(x), flow.control_rule
    state, sensors = solution.state, solution.sensors
    for call in (
        lambda: flow.solve_after(x[:, :2], state, held=False),
        lambda: flow.solve_after(x, state[:5], held=False),
        lambda: flow.solve_after(x, state + 10**8, held=True),
        lambda: flow.solve_after(x, state + np.array([[10**8], [0]]), held=True),
        lambda: flow.solve_block(x[:, :2]),
        lambda: rule.would_move(sensors[:, :1], solution.positions),
        lambda: rule.would_move(sensors, solution.positions[:, :1]),
        lambda: rule.regulator_readings_v(sensors[:3], state[:, 1]),
        lambda: rule.settle(lambda samples, _: sensors[samples, :1], solution.positions),
    ):
        with pytest.raises(ValueError, match=r"shape|state|positions"):
            call()
