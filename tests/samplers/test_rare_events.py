import numpy as np
import pytest
from scipy import integrate, special, stats

from appf_uq.samplers import (
    GaussianCopula,
    ImportanceSampling,
    Inputs,
    Mixture,
    Normal,
    SamplingWarning,
    ShiftMixture,
    Uniform,
    estimate_probability,
)

pytestmark = pytest.mark.filterwarnings("error")


def alike(size, law=None, correlation=0.0):
    names = [f"x{k}" for k in range(size)]
    copula = GaussianCopula.uniform(names, correlation, kind="normal")
    return Inputs(dict.fromkeys(names, law or Normal()), copula=copula)


def tail(score):
    return special.ndtr(-score)


def total(x):
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def averaged(function):
    return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -9, 9, epsabs=1e-13)[0]


CASES = {
    "two sides in 1000 inputs": (
        alike(1000),
        lambda x: np.column_stack([4.3 - total(x), 4.4 + total(x)]),
        tail(4.3) + tail(4.4),
    ),
    "200 separate limits": (alike(200), lambda x: 5.3 - x, 200 * tail(5.3)),
    "a side that sensitivities miss": (alike(100), lambda x: 4.3 - abs(total(x)), 2 * tail(4.3)),
    "twenty hidden regions": (alike(20), lambda x: 5 - x.max(axis=1), 20 * tail(5)),
    "curved": (
        alike(30),
        lambda x: 5 - x[:, 0] - 0.3 * x[:, 1] ** 2,
        averaged(lambda z: tail(5 - 0.3 * z**2)),
    ),
    "flat at the origin": (
        alike(2),
        lambda x: 9 - x[:, 0] * x[:, 1],
        averaged(lambda z: tail(9 / max(abs(z), 1e-9))),
    ),
    "steep": (alike(20), lambda x: np.exp(4.3) - np.exp(total(x)), tail(4.3)),
    "correlated": (alike(200, None, 0.5), lambda x: 4.3 * 100.5**0.5 - total(x), tail(4.3)),
    "skewed": (alike(150, stats.expon()), lambda x: 208 - x.sum(axis=1), stats.gamma.sf(208, 150)),
    "cars mostly away": (
        alike(100, Mixture([0, 1], [0.9, 0.1])),
        lambda x: 24.5 - x.sum(axis=1),
        stats.binom.sf(24, 100, 0.1),
    ),
    "a corner": (alike(3, Uniform()), lambda x: 2.96 - x.sum(axis=1), 0.04**3 / 6),
    "1e-12": (alike(10), lambda x: 7 - total(x), tail(7)),
    "common": (alike(10), lambda x: 1 - total(x), tail(1)),
}


@pytest.mark.parametrize(("inputs", "margins", "exact"), CASES.values(), ids=list(CASES))
def test_closed_forms_within_the_budget(inputs, margins, exact):
    errors = []
    for seed in range(3):
        runs = []
        found = estimate_probability(
            lambda x, runs=runs: runs.append(len(x)) or margins(x), inputs, 10_000, rng=seed
        )
        assert sum(runs) == found.samples == 10_000
        assert found.reliable
        assert np.min(margins(np.array([list(found.scenario.values())]))) < 0
        errors.append(found.probability / exact - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.08


def test_the_scenario_is_the_design_point():
    inputs = Inputs({"a": Normal(1, 0.1), "b": Normal(2, 0.2)})
    found = estimate_probability(
        lambda x: np.column_stack([x[:, 0], 4 - x.sum(axis=1)]), inputs, rng=0
    )
    assert found.scenario == pytest.approx({"a": 1.2, "b": 2.8}, abs=0.002)
    assert found.limit == 1


def test_a_response_that_jumps_is_sampled_and_says_so():
    def margins(x):
        return 4.3 - total(x) + 2.4 * (np.round(1.5 * total(x)) / 1.5 - total(x))

    scores, step = np.linspace(0, 9, 900_001, retstep=True)
    exact = step * stats.norm.pdf(scores) @ (margins(scores[:, None]) < 0)
    with pytest.warns(SamplingWarning, match="jumps"):
        found = estimate_probability(margins, alike(60), 20_000, guide=total, rng=0)
    assert found.reliable
    assert found.probability == pytest.approx(exact, rel=0.15)


def test_a_yes_or_no_event():
    with pytest.warns(SamplingWarning, match="jumps"):
        found = estimate_probability(lambda x: abs(total(x)) > 4.3, alike(5), rng=0)
    assert found.probability == pytest.approx(2 * tail(4.3), rel=0.15)


def test_jumps_that_no_scan_meets_are_still_sampled():
    inputs, exact = alike(5), tail(1.8) ** 3
    for seed in range(4):
        with pytest.warns(SamplingWarning, match="jumps"):
            found = estimate_probability(
                lambda x: np.where(x[:, :3].min(axis=1) > 1.8, -1, 2 + np.sin(x[:, 4])),
                inputs,
                30_000,
                rng=seed,
            )
        assert found.probability == pytest.approx(exact, rel=0.2)


def test_more_regions_than_the_budget_can_trace_are_not_a_confident_number():
    with pytest.warns(SamplingWarning):
        found = estimate_probability(lambda x: 5 - x.max(axis=1), alike(100), rng=1)
    assert not found.reliable
    assert found.ci_low < 100 * tail(5) < found.ci_high
    assert "NOT RELIABLE" in str(found)


@pytest.mark.parametrize(
    "proposal", [ShiftMixture(np.full(50, 1.5)), {f"x{k}": Normal(0, 2.5) for k in range(50)}]
)
def test_degenerate_weights_are_not_a_confident_number(proposal):
    sampler = ImportanceSampling(proposal)
    with pytest.warns(SamplingWarning, match="degenerate"):
        found = estimate_probability(lambda x: 4 - total(x), alike(50), sampler=sampler, rng=0)
    assert not found.reliable
    assert found.ci_low < tail(4) < found.ci_high


def test_a_given_proposal_under_a_copula():
    sampler = ImportanceSampling({"x0": Normal(3.5, 1), "x1": Normal(3.5, 1)})
    found = estimate_probability(
        lambda x: 7 - x.sum(axis=1), alike(2, None, 0.5), sampler=sampler, rng=0
    )
    assert found.probability == pytest.approx(tail(7 / 3**0.5), rel=0.06)


def test_an_impossible_event_gets_an_upper_bound():
    found = estimate_probability(lambda x: 3.1 - x.sum(axis=1), alike(3, Uniform()), rng=0)
    assert (found.probability, found.scenario) == (0, None)
    assert found.ci_high == pytest.approx(3.69 / (found.samples - found.search_samples), rel=0.01)


@pytest.mark.parametrize("limit", [3.8, 5.5, 40])
def test_failed_samples_are_violations_whether_or_not_a_limit_leads_to_them(limit):
    def margins(x):
        return np.where(total(x) > 4, np.nan, limit - total(x))

    with pytest.warns(SamplingWarning, match="model failed|jumps"):
        found = estimate_probability(margins, alike(9), rng=0)
    assert found.failed
    assert found.probability == pytest.approx(tail(min(limit, 4)), rel=0.15)
    assert found.limit == (0 if limit < 4 else "no solution")


@pytest.mark.parametrize(("sampler", "score"), [("importance", 4.5), ("sobol", 2.0)])
def test_a_run_stops_at_a_precision(sampler, score):
    found = estimate_probability(
        lambda x: score - total(x), alike(9), 10**8, sampler=sampler, precision=0.03, rng=0
    )
    assert found.samples < 300_000
    assert 0.015 < found.ci_high / found.probability - 1 <= 0.03
    assert found.probability == pytest.approx(tail(score), rel=0.05)


def test_bad_calls_are_refused():
    with pytest.raises(ValueError, match="at least 2,000 samples"):
        estimate_probability(total, alike(1000), 1500)
    with pytest.raises(ValueError, match="must return real numbers of shape"):
        estimate_probability(lambda x: x.sum(), alike(3))
