import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.questions.risk.rare_events import automatic_sampler
from appf_uq.samplers import SRS, Normal, SamplingWarning, Uniform
from appf_uq.surrogates import PolynomialChaos
from tests.model.test_collapse import hunter_pu, hunter_study
from tests.study.small_studies import factor_at, resistor_study

LOADS = {"load": uq.vary("load.*", Normal(1, 0.15), each=True)}


@pytest.fixture(scope="module")
def study():
    return uq.Study(uq.example_feeder(), LOADS, controls="frozen", threads=1)


@pytest.fixture(scope="module")
def ieee123(public_feeders):
    return uq.read(public_feeders / "123Bus" / "IEEE123Master.dss")


def brute_force(study, samples):
    """Each random sample's lowest and highest phase voltage."""
    phases = study.feeder.topology.is_phase
    blocks = SRS().design(study.inputs, samples, rng=7).blocks()
    voltages = (study(draws.x)[:, phases] for draws in blocks)
    return np.hstack([(each.min(axis=1), each.max(axis=1)) for each in voltages])


@pytest.fixture(scope="module")
def bounds(study):
    """The voltages that brute force passes with a chance of 0.005 each."""
    lowest, highest = brute_force(study, 100_000)
    low, high = (
        round(float(np.quantile(*each)), 6) for each in ((lowest, 0.005), (highest, 0.995))
    )
    return low, high, np.mean((lowest < low) | (highest > high))


def test_every_way_to_write_an_event_agrees_with_brute_force(study, bounds):
    low, high, expected = bounds
    phases = study.feeder.topology.is_phase
    limits = uq.Limits(low_pu=low, high_pu=high, loading_pu=None, unbalance_pu=None)

    def margins(solution):
        voltages = solution.magnitude_pu[:, phases]
        return np.column_stack([voltages.min(axis=1) - low, high - voltages.max(axis=1)])

    for event in ((low, high), f"Any node below {low} or above {high} pu", limits, margins):
        found = study.probability(event, samples=6000, rng=0)
        assert found.probability == pytest.approx(expected, rel=0.12)
    own = study.replace(limits=limits)
    assert own.probability(rng=0).probability == pytest.approx(expected, rel=0.12)
    weighted = own.run(4000, sampler=automatic_sampler(own, rng=0), rng=0)
    assert weighted.effective_samples < 4000
    assert weighted.risk().probability == pytest.approx(expected, rel=0.12)


def test_the_automatic_sampler_repeats_exactly(study, bounds):
    own = study.replace(limits=(bounds[0], None))
    first, second = (automatic_sampler(own, rng=3).proposal for _ in range(2))
    np.testing.assert_array_equal(first.centres, second.centres)
    np.testing.assert_array_equal(first.shares, second.shares)


def test_the_scenario_sits_on_the_limit_in_opendss(study, bounds):
    low = bounds[0] - 0.002
    found = study.probability((low, None), rng=0)
    assert list(found.scenario) == list(study.input_names)
    voltages = study.replace(solver="opendss")([list(found.scenario.values())])[0]
    node = found.limit.removeprefix("undervoltage at ")
    assert voltages[study.nodes.index(node)] == pytest.approx(low, abs=5e-5)


def test_chosen_nodes(study):
    node = next(
        n for n in study.nodes[::-1] if study.feeder.topology.is_phase[study.nodes.index(n)]
    )
    voltages = study(study.inputs.sample(40_000, rng=0))[:, study.nodes.index(node)]
    high = round(float(np.quantile(voltages, 0.98)), 6)
    found = study.probability((None, high), nodes=node.upper(), rng=0)
    assert found.probability == pytest.approx(0.02, rel=0.12)
    assert study.probability(f"{node} above {high}", rng=0).limit == f"overvoltage at {node}"


def test_a_yes_or_no_function_is_guided_by_the_voltages(study, bounds):
    phases = study.feeder.topology.is_phase
    with pytest.warns(SamplingWarning, match="jumps"):
        found = study.probability(lambda s: s.magnitude_pu[:, phases] < bounds[0], rng=0)
    assert found.probability == pytest.approx(0.005, rel=0.15)


@pytest.mark.parametrize(
    ("event", "brute_force_hits"),
    [("any node below 0.9652 pu", 306), ("any node below 0.9647 or above 1.0655 pu", 268)],
)
@pytest.mark.slow
def test_one_in_100_000_on_the_123_bus_feeder(ieee123, event, brute_force_hits):
    study = uq.Study(ieee123, LOADS, controls="frozen", threads=1)
    runs = [study.probability(event, samples=10_000, rng=seed) for seed in range(20)]
    values = np.array([run.probability for run in runs])
    assert all(run.reliable and run.samples == 10_000 for run in runs)
    assert values.std() / values.mean() < 0.04
    # The hits among the 40 million samples of the rare_events benchmark.
    assert abs(values.mean() * 40e6 - brute_force_hits) < 2.5 * brute_force_hits**0.5


@pytest.mark.filterwarnings("ignore:the response jumps", "ignore:the weights are degenerate")
def test_with_controls_acting_it_is_right_even_at_the_edge_of_a_band(ieee123):
    study = uq.Study(ieee123, LOADS, threads=1)
    lowest, highest = brute_force(study, 100_000)
    under = study.probability((float(np.quantile(lowest, 0.004)), None), rng=0)
    assert under.reliable
    assert under.probability == pytest.approx(0.004, rel=0.15)
    # Overvoltage needs a regulator at the very top of its band: thin slices of the inputs.
    over = study.probability((None, float(np.quantile(highest, 0.9995))), rng=0)
    assert over.reliable
    assert over.probability == pytest.approx(0.0005, rel=0.3)
    sliced = study.probability((None, float(np.quantile(highest, 0.999))), sampler="slices", rng=0)
    assert sliced.reliable
    assert sliced.probability == pytest.approx(0.001, rel=0.3)


@pytest.mark.parametrize(
    ("event", "options", "message"),
    [
        ("voltage is low", {}, "may also read like"),
        ("any node below 95", {}, "per unit"),
        ("any node below 0.9 or under 0.95", {}, "one side twice"),
        ((None, None), {}, "limits nothing"),
        ((0.95, None), {"nodes": ["nowhere"]}, "matches 'nowhere'"),
        (lambda v: v.min(axis=1) < 0.95, {}, "takes a Solution"),
        (lambda s: s.magnitude_pu.min() < 0.95, {}, "one row per sample"),
    ],
)
def test_bad_events_are_refused(study, event, options, message):
    with pytest.raises(ValueError, match=message):
        study.probability(event, **options)


def test_importance_by_name_takes_up_its_checkpoint_without_a_seed(tmp_path):
    study = resistor_study(limits=uq.Limits(low_pu=0.93, loading_pu=None))
    first = study.run(2000, sampler="Importance", rng=5, checkpoint=tmp_path / "run.npz")
    truth = stats.norm(1, 0.15).sf(factor_at(0.93))
    assert first.risk().probability == pytest.approx(truth, rel=0.2)
    again = study.run(2000, sampler="importance", checkpoint=tmp_path / "run.npz")
    assert again.risks().equals(first.risks())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_samples_that_hunt_are_judged_by_their_states_and_are_no_failures():
    inputs = {"demand": uq.vary("load.*", Uniform(3.5, 4.5))}
    study = hunter_study((hunter_pu(4.2, 0), 1.1)).replace(inputs=inputs)
    found = study.probability(samples=2000, rng=1)
    assert (found.failed, found.probability) == (0, pytest.approx(0.3, abs=0.01))
    events = study.causes(max_runs=1024, rng=1).violations.events
    assert events["probability"].iloc[0] == pytest.approx(0.3, abs=0.05)
    surrogate = study.fit(PolynomialChaos(degree=1, validation=64), rng=1)
    assert not len(surrogate.failed)
    assert surrogate.violations(lower=0.9, samples=256).probability == 0
