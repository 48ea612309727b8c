from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.questions.fits.tap_surrogate import TapSurrogate
from appf_uq.samplers import Normal
from appf_uq.surrogates import Collocation, PolynomialChaos, StochasticTesting, load


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


@pytest.fixture(scope="module")
def study():
    inputs = {
        "demand": uq.vary("load.*", Normal(0.8, 0.12)),
        "sun": uq.vary("pvsystem.*", stats.beta(2, 2)),
    }
    return uq.Study(uq.example_feeder(), inputs, threads=1)


@pytest.fixture(scope="module")
def surrogate(study):
    return study.fit(PolynomialChaos(), samples=512, rng=1)


@pytest.fixture(scope="module")
def fresh(study):
    x = study.inputs.sample(16_000, rng=2)
    return x, study.solve(x)


def test_it_follows_the_taps_far_better_than_a_polynomial_of_the_inputs(study, surrogate, fresh):
    x, solution = fresh
    assert isinstance(surrogate, TapSurrogate)
    assert len(np.unique(solution.positions, axis=0)) > 20
    positions = surrogate.positions(x)
    assert tuple(positions.columns) == (*study.flow.control_names, "hunting")
    assert (positions.iloc[:, :-1] == solution.positions).all(axis=1).mean() > 0.97
    plain = PolynomialChaos(degree=4).fit(study, study.inputs, samples=512, rng=1)
    error = rms(surrogate(x) - solution.magnitude_pu).max()
    assert error < plain.error.max() / 4
    assert 0.5 < surrogate.error.max() / error < 2


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_its_error_holds_where_a_control_seldom_decides_otherwise(study, seed):
    laws = {"load.*": Normal(1, 0.1), "pvsystem.*": stats.uniform()}
    study = study.replace(inputs={f"x{k}": uq.vary(*law) for k, law in enumerate(laws.items())})
    surrogate, x = study.fit(rng=seed), study.inputs.sample(30_000, rng=99)
    missed = surrogate(x) - study(x)
    assert (rms(missed) < 2 * surrogate.error + 1e-5).all()
    assert (abs(missed).max(axis=0) < 1.5 * surrogate.max_error + 1e-5).all()


@pytest.mark.filterwarnings("ignore:The surrogate's error")
def test_its_risk_and_indices_are_the_engines(study, surrogate, fresh):
    highest = fresh[1].magnitude_pu.max(axis=1)
    risk = surrogate.violations(upper=np.quantile(highest, 0.9), samples=8192)
    assert risk.probability == pytest.approx(0.1, rel=0.2)
    ours, engines = surrogate.sobol(samples=512, rng=3), study.sensitivity(samples=512, rng=3)
    varies = surrogate.std() > 1e-4
    np.testing.assert_allclose(ours.total[varies], engines.total[varies], atol=0.05)
    np.testing.assert_allclose(surrogate.mean(), fresh[1].magnitude_pu.mean(axis=0), atol=5e-4)


@pytest.mark.parametrize("builder", [Collocation(), StochasticTesting(), PolynomialChaos(degree=2)])
def test_every_builder_works_with_taps(study, fresh, builder):
    x, solution = fresh
    assert rms(study.fit(builder, rng=1)(x) - solution.magnitude_pu).mean() < 1e-3


def test_it_saves_and_loads(surrogate, fresh, tmp_path):
    surrogate.save(tmp_path / "taps.npz")
    loaded = load(tmp_path / "taps.npz")
    np.testing.assert_array_equal(loaded(fresh[0]), surrogate(fresh[0]))
    assert loaded.error.equals(surrogate.error)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version_still_loads(version):
    loaded = load(Path(__file__).parent / f"tap_surrogate_v{version}.npz")
    # OpenDSS's taps and voltage at these inputs, on the feeder that the file was fitted to.
    assert loaded.positions([[0.65], [0.95]]).iloc[:, :-1].to_numpy().tolist() == [
        [4, 2, 3, 0],
        [5, 3, 5, 0],
    ]
    np.testing.assert_allclose(loaded([[0.65], [0.95]])[:, 0], [1.030895, 1.006465], atol=1e-4)


def test_a_file_with_slopes_and_a_network_still_loads():
    loaded, x = load(Path(__file__).parent / "tap_network_v2.npz"), np.ones((2, 64))
    x[:, 0], x[1, 1::2] = (0.65, 0.95), 1.1
    assert loaded.positions(x).iloc[:, :-1].to_numpy().tolist() == [[4, 2, 3, 0], [5, 3, 5, 1]]
    np.testing.assert_allclose(loaded(x)[:, 0], [1.018694, 1.011683], atol=1e-4)  # OpenDSS's


def test_the_123_bus_feeder_under_correlated_solar(public_feeders):
    from appf_uq.bench.surrogates import solar_study

    study = solar_study(uq.read(public_feeders / "123Bus" / "IEEE123Master.dss"))
    x = study.inputs.sample(8000, rng=2)
    truth, found = study(x), study.fit(samples=800, rng=1)(x)
    assert rms(found - truth).max() < 1e-3
    risks = [np.mean(np.abs(y - 1).max(axis=1) > 0.05) for y in (truth, found)]
    assert risks[0] > 0.005
    assert risks[1] == pytest.approx(risks[0], rel=0.2)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_an_input_for_every_customer(study, shared, tmp_path):
    correlation = None if shared else uq.ByDistance(2)
    own = {"own": uq.vary("load.*", Normal(1, 0.2), each=True, correlation=correlation)}
    many = study.replace(inputs={**study.variations, **own} if shared else own)
    many.fit(samples=3072, rng=3).save(tmp_path / "many.npz")
    surrogate, solution = (
        load(tmp_path / "many.npz"),
        many.solve(x := many.inputs.sample(40_000, rng=2)),
    )
    spread, error = solution.magnitude_pu.std(axis=0), rms(surrogate(x) - solution.magnitude_pu)
    moving = spread > 1e-3
    assert (surrogate.positions(x).iloc[:, :-1] == solution.positions).all(axis=1).mean() > 0.95
    assert (error / spread)[moving].max() ** 2 < 0.03
    assert (error / surrogate.error)[moving].between(0.5, 2).all()
