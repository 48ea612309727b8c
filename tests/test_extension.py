"""What every sampler, surrogate builder and full solver must do, a user's own included."""

import pickle

import numpy as np
import pytest
from scipy import interpolate, stats

import appf_uq as uq
from appf_uq import samplers, surrogates
from tests.study.small_studies import (
    DROP,
    example_study,
    factor_at,
    home_voltage,
    resistor_feeder,
    resistor_study,
)


def antithetic(samples, dimensions, rng):
    half = rng.random((-(-samples // 2), dimensions))
    return np.vstack([half, 1 - half])[:samples]


SAMPLERS = {
    "srs": "srs",
    "lhs": "lhs",
    "sobol": "sobol",
    "importance": samplers.ImportanceSampling({"demand": samplers.Normal(1.1, 0.2)}),
    "own": antithetic,
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


@every_sampler
def test_a_draw_depends_only_on_the_seed_and_its_index(sampler):
    inputs = samplers.Inputs({"demand": stats.norm(1, 0.15), "sun": stats.beta(2, 2)})
    design, other = (samplers.as_sampler(sampler).design(inputs, 999, rng=k) for k in (1, 2))
    whole, part = design.draws(), pickle.loads(pickle.dumps(design)).draws(333, 700)
    np.testing.assert_array_equal(whole.x[333:700], part.x)
    assert not np.array_equal(whole.x, other.draws().x)
    assert np.average(whole.x, 0, whole.weights) == pytest.approx([1, 0.5], abs=0.03)


@every_sampler
@pytest.mark.slow
def test_a_sampler_s_intervals_cover_the_closed_form(sampler):
    study, exact = resistor_study(), stats.norm(1, 0.15).sf(factor_at(0.95))
    risks = [study.run(1000, sampler=sampler, rng=k).risk(limit="undervoltage") for k in range(20)]
    assert sum(risk.ci_low <= exact <= risk.ci_high for risk in risks) >= 17
    assert max(risk.ci_high - risk.ci_low for risk in risks) < 0.08


@every_sampler
def test_a_sampler_stops_at_a_precision_and_its_result_is_stored(sampler, tmp_path):
    result = resistor_study().run(sampler=sampler, precision=0.1, rng=1)
    assert result.samples < 20_000
    result.save(tmp_path / "result.nc")
    assert uq.load_result(tmp_path / "result.nc").risks().equals(result.risks())


@pytest.mark.parametrize("points", [lambda n, d, rng: rng.normal(size=(n, d)), lambda *_: [0.5]])
def test_points_outside_the_cube_or_of_another_shape_are_refused(points):
    with pytest.raises(ValueError, match="must return numbers from 0 to 1 in the shape"):
        resistor_study().run(100, sampler=points)


def splines(x, y):
    return interpolate.RBFInterpolator(x, y, kernel="cubic", degree=1, smoothing=1e-9)


BUILDERS = {
    "regression": surrogates.PolynomialChaos(),
    "projection": surrogates.PolynomialChaos(degree=4, method="projection"),
    "collocation": surrogates.Collocation(),
    "own": surrogates.Regressor(splines),
}
every_builder = pytest.mark.parametrize("builder", BUILDERS.values(), ids=BUILDERS)


@every_builder
def test_a_surrogate_has_the_moments_and_indices_of_the_closed_form(builder):
    def model(x):
        return np.column_stack([x[:, 0] + 2 * x[:, 1], x[:, 0] * x[:, 1]])

    inputs = samplers.Inputs({"a": stats.uniform(0, 1), "b": stats.uniform(0, 1)})
    surrogate = builder.fit(model, inputs, rng=1, outputs=["sum", "product"])
    assert surrogate.mean().tolist() == pytest.approx([1.5, 0.25], abs=1e-3)
    assert surrogate.variance().tolist() == pytest.approx([5 / 12, 7 / 144], rel=1e-2)
    np.testing.assert_allclose(surrogate.sobol().total, [[0.2, 0.8], [4 / 7, 4 / 7]], atol=0.02)
    x = inputs.sample(50, rng=2) * 0.9 + 0.05
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(surrogate))(x), surrogate(x))


@every_builder
def test_a_surrogate_of_a_study_states_its_error_and_finds_the_risk(builder):
    surrogate = resistor_study(samplers.Uniform(0.5, 1.5)).fit(builder, rng=1)
    x = np.linspace(0.51, 1.49, 99)[:, None]
    error = surrogate(x)[:, 1] - home_voltage(x[:, 0])
    assert np.sqrt(np.mean(error**2)) < 3 * surrogate.error["home.1"] + 2e-7 < 1e-5
    exact = 1.5 - factor_at(0.95)
    assert surrogate.violations(lower=0.95).probability == pytest.approx(exact, abs=2e-3)


@pytest.mark.filterwarnings("ignore::appf_uq.surrogates.SurrogateWarning")
@pytest.mark.slow
def test_a_user_s_regression_follows_moving_taps():
    study = example_study()
    surrogate, x = study.fit(BUILDERS["own"], rng=1), study.inputs.sample(200, rng=2)
    frozen = study.replace(controls="frozen")
    typical_error, without_taps = (np.mean(abs(f(x) - study(x))) for f in (surrogate, frozen))
    assert typical_error < without_taps / 5


def quadratic_formula(factors):
    with np.errstate(invalid="ignore"):
        home = home_voltage(factors[:, 0])
    return np.column_stack([np.ones(len(home)), home]).astype(complex)


@pytest.mark.parametrize("full_solver", ["chord", "npfs", "newton", "opendss", quadratic_formula])
def test_a_full_solver_gives_the_closed_form_and_marks_what_it_cannot_solve(full_solver):
    flow = uq.PowerFlow(resistor_feeder(), solver="appf", full_solver=full_solver, tol_pu=1e-6)
    factors = np.append(np.random.default_rng(1).uniform(0.2, 2, 300), np.nan)
    solution = flow.solve(factors)
    np.testing.assert_allclose(solution.magnitude_pu[:, 1], home_voltage(factors), atol=1e-6)
    loss_kw = 100 * factors * (1 / home_voltage(factors) - 1)
    np.testing.assert_allclose(solution.loss_kw, loss_kw, atol=1e-3)
    assert solution.converged.tolist() == [True] * 300 + [False]
    assert 0 < flow.diagnostics.full_solves < flow.diagnostics.reduced_solves
    past_the_nose = flow.solve([1.05 / (4 * DROP)])
    assert not past_the_nose.magnitude_pu[0, 1] > 0.02  # no solution, or a collapsed one
