"""Results against closed forms, and against plain NumPy over every sample's solution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.questions.causes.causes import Causes
from appf_uq.questions.causes.explanation import Explanation
from appf_uq.report.words.phrases import percent
from appf_uq.samplers import (
    ImportanceSampling,
    Mixture,
    Normal,
    Precision,
    SamplingWarning,
    Uniform,
)
from tests.study.small_studies import (
    DROP,
    RESISTOR,
    draws_of,
    example_study,
    factor_at,
    home_voltage,
    resistor_feeder,
    resistor_study,
)

DEMAND = stats.norm(1, 0.15)
TIGHT = uq.Limits(low_pu=0.985, high_pu=1.028, loading_pu=0.75, unbalance_pu=0.005)
STEPS = {"undervoltage": -0.005, "overvoltage": 0.005, "thermal": 0.05, "unbalance": 0.002}


def covers(estimate, truth):
    """With room to spare, since a 95% interval misses one time in twenty."""
    low, high = estimate.ci_low, estimate.ci_high
    return 1.25 * low - 0.25 * high <= truth <= 1.25 * high - 0.25 * low


@pytest.mark.parametrize("sampler", ["srs", "lhs", "sobol"])
def test_risks_and_statistics_match_the_closed_form(sampler):
    result = resistor_study().run(20_000, sampler=sampler, rng=1)
    undervoltage = DEMAND.sf(factor_at(0.95))
    assert covers(result.risk(), undervoltage)
    assert result.risk().ci_high - result.risk().ci_low < 0.01
    assert covers(result.risk(limit="thermal"), DEMAND.sf(factor_at(1 - 0.4 * 130 / 1000)))
    assert covers(result.risk_curve("undervoltage").loc[0.96], DEMAND.sf(factor_at(0.96)))
    assert list(result.violations().index) == [("home.1", "undervoltage"), ("line.wire", "thermal")]
    assert list(result.violations().columns) == ["probability", "ci_low", "ci_high"]

    home = result.voltages().loc["home.1"]
    mean = DEMAND.expect(home_voltage, lb=0, ub=2)
    assert home["mean_pu"] == pytest.approx(mean, abs=1.5e-4)
    assert home["q05_pu"] == pytest.approx(home_voltage(DEMAND.ppf(0.95)), abs=3e-4)
    assert covers(result.quantile(0.99).loc["home.1"], home_voltage(DEMAND.ppf(0.01)))
    loss_kw = DEMAND.expect(lambda f: (1 - home_voltage(f)) ** 2 / 0.4 * 1000, lb=0, ub=2)
    assert result.statistics("totals").loc["loss_kw", "mean"] == pytest.approx(loss_kw, rel=0.01)


def test_weights_reach_every_statistic():
    sampler = ImportanceSampling({"demand": Normal(1.35, 0.3)})
    limits = uq.Limits(low_pu=0.93, loading_pu=None)
    result = resistor_study(limits=limits).run(20_000, sampler=sampler, rng=1)
    truth = DEMAND.sf(factor_at(0.93))
    assert truth < 2e-5
    for risk in (
        result.risk(),
        result.violations().iloc[0],
        result.risk_curve("undervoltage").loc[0.93],
    ):
        assert covers(risk, truth)
        assert risk.ci_high < 1.2 * truth
    home = result.voltages(quantiles=[1e-5, 0.5]).loc["home.1"]
    assert home["mean_pu"] == pytest.approx(DEMAND.expect(home_voltage, lb=0, ub=2), abs=1e-4)
    assert home["std_pu"] == pytest.approx(0.15 * DROP / np.sqrt(1 - 4 * DROP), rel=0.02)
    assert home["q00.001_pu"] == pytest.approx(home_voltage(DEMAND.isf(1e-5)), abs=3e-4)
    assert home["q50_pu"] == pytest.approx(home_voltage(1), abs=3e-4)
    assert 1000 < result.effective_samples < 10_000


def test_degenerate_weights_warn_and_give_no_interval_of_the_mean():
    sampler = ImportanceSampling({"demand": Normal(2.2, 0.15)})
    with pytest.warns(SamplingWarning, match="worth only"):
        result = resistor_study().run(60, sampler=sampler, rng=1)
    assert result.voltages(details=True).loc["home.1", "mean_ci_high_pu"] == np.inf


def failing_study(share):
    """A power factor of 2 has no solution."""
    inputs = {
        "demand": uq.vary("load.*", Uniform(0, 2)),
        "pf": uq.vary("load.*:pf", Mixture([1, 2], [1 - share, share])),
    }
    return uq.Study(resistor_feeder(), inputs)


@pytest.mark.usefixtures("any_law")
def test_failed_samples_are_violations_and_stay_out_of_the_moments():
    result = failing_study(0.2).run(2000, rng=1)
    x, power_factor = draws_of(result).x.T
    failed = power_factor == 2
    assert result.failed.index.tolist() == np.flatnonzero(failed).tolist()
    assert result.failed_count == failed.sum() == result.statuses[result.failed["status"].iloc[0]]
    np.testing.assert_array_equal(result.failed["demand"], x[failed])

    risk = result.risk(limit="undervoltage")
    assert risk.probability == np.sum((x > factor_at(0.95)) | failed) / 2000
    assert risk.probability - 0.03 < risk.ci_low < risk.probability
    assert 0 < risk.ci_high - risk.probability < 0.03
    assert result.risk(limit="overvoltage").ci_high > failed.mean()
    mean_pu = result.voltages().loc["home.1", "mean_pu"]
    assert mean_pu == pytest.approx(home_voltage(x[~failed]).mean(), abs=1e-5)
    answer = result.with_explanation(Explanation()).answer()
    assert f"{failed.sum()} of 2,000 samples have no solution" in answer.caveats[0]
    assert "can carry" not in answer.caveats[0]


@pytest.mark.usefixtures("any_law")
def test_a_run_in_which_every_sample_fails_says_so(tmp_path):
    result = failing_study(1).run(40, rng=1)
    assert (result.risk().probability, result.risk().ci_high) == (1, 1)
    assert result.voltages().isna().all(axis=None)
    assert "No sample has a solution" in result.answer().headline
    result.to_csv(tmp_path)
    result.save(tmp_path / "r.nc")
    assert len(uq.load_result(tmp_path / "r.nc").failed) == 40


@pytest.mark.parametrize("samples", [1, 3])
def test_the_fewest_samples_work(samples):
    result = resistor_study(1.1).run(samples)
    home = result.voltages().loc["home.1"]
    assert home["std_pu"] == 0
    assert home["q01_pu"] == home["max_pu"] == pytest.approx(home_voltage(1.1), abs=1e-5)
    assert result.risk().probability == 0 < result.risk().ci_high


@pytest.fixture(scope="module", params=["acting", "frozen"])
def everything(request):
    """A result with old and new violations of each limit, and all of its solutions."""
    study = example_study(limits=TIGHT, controls=request.param, solver="chord", tol_pu=1e-9)
    result = study.run(2500, rng=3)
    draws = draws_of(result)
    flow = study.flow
    base = uq.PowerFlow(study.feeder, controls="frozen", tol_pu=1e-9).solve(np.ones((1, 63)))
    solution, rated = study.solve(draws.x), flow.branch_rated

    def checked(output, places, columns, threshold):
        values = (getattr(each, output)[:, columns] for each in (solution, base))
        return np.array(places)[columns], *values, threshold

    by_limit = {
        "undervoltage": checked("magnitude_pu", flow.nodes, slice(None), TIGHT.low_pu),
        "overvoltage": checked("magnitude_pu", flow.nodes, slice(None), TIGHT.high_pu),
        "thermal": checked("loading_pu", flow.branches, rated, TIGHT.loading_pu),
        "unbalance": checked(
            "unbalance_pu", flow.three_phase_buses, slice(None), TIGHT.unbalance_pu
        ),
    }
    return result, draws, solution, by_limit


def test_every_kind_of_risk_is_counted_exactly(everything):
    result, _, _, by_limit = everything
    table, flags = result.violations(details=True, everywhere=True), {}
    for limit, (places, values, base, threshold) in by_limit.items():
        sign = np.sign(STEPS[limit])
        broken, old = sign * values > sign * threshold, sign * base > sign * threshold
        worse = old & (sign * values > sign * (base + STEPS[limit]))
        kinds = {"any": broken, "new": broken & ~old, "existing": broken & old, "worsened": worse}
        for kind, hits in (kinds | {"new_or_worsened": kinds["new"] | worse}).items():
            assert result.risk(kind, limit=limit).probability == hits.any(axis=1).mean()
            flags[kind] = flags.get(kind, False) | hits.any(axis=1)
        rows = table.xs(limit, level="limit").loc[places]
        np.testing.assert_array_equal(rows["probability"], broken.mean(axis=0))
        np.testing.assert_array_equal(rows["kind"] == "existing", old[0])
        np.testing.assert_array_equal(rows["worsened_probability"].fillna(0), worse.mean(axis=0))
        for kind, columns in (("any", slice(None)), ("new", ~old[0])):
            curve = result.risk_curve(limit, kind=kind)
            extreme = (sign * values[:, columns]).max(axis=1)
            expected = (extreme[:, None] > sign * curve.index.to_numpy()).mean(axis=0)
            np.testing.assert_allclose(curve["probability"], expected, atol=1e-12)
    for kind, hits in flags.items():
        assert 0 < hits.mean() == result.risk(kind).probability
        assert result.risks().loc[("all", kind), "ci_high"] == pytest.approx(
            result.risk(kind).ci_high
        )


def test_statistics_are_those_of_the_samples(everything):
    result, _, solution, _ = everything
    for of, output in (
        ("voltage", "magnitude_pu"),
        ("loading", "loading_pu"),
        ("unbalance", "unbalance_pu"),
    ):
        table, values = result.statistics(of, details=True), getattr(solution, output)
        for name in ("mean", "min", "max"):
            np.testing.assert_allclose(
                table[f"{name}_pu"], getattr(values, name)(axis=0), atol=1e-6
            )
        np.testing.assert_allclose(table["std_pu"], values.std(axis=0), rtol=2e-3, atol=1e-7)
        low, high = np.quantile(values, [0.9499, 0.9501], axis=0, method="inverted_cdf")
        error = table["quantile_error_pu"] + 1e-6
        assert np.all((low - error <= table["q95_pu"]) & (table["q95_pu"] <= high + error))
    totals = result.statistics("totals")
    for name in ("loss_kw", "head_kw", "head_kvar", "curtailed_kw"):
        assert totals.loc[name, "mean"] == pytest.approx(getattr(solution, name).mean(), abs=1e-3)


def test_positions_and_would_be_moves_are_counted(everything):
    result, _, solution, _ = everything
    for k, name in enumerate(result.study.flow.control_names):
        expected = pd.Series(solution.positions[:, k]).value_counts(normalize=True).to_dict()
        assert result.positions().loc[name, "share"].to_dict() == pytest.approx(expected)
    if result.study.controls == "acting":
        assert result.would_move() is None
        return
    assert 0 < result.would_move().probability == solution.would_move.any(axis=1).mean()
    moves = result.controls()["would_move_probability"]
    np.testing.assert_array_equal(moves, solution.would_move.mean(axis=0))
    assert "would have moved" in str(result.with_explanation(Explanation()).answer())


def test_the_worst_samples_come_with_their_places_and_inputs(everything):
    result, draws, _, by_limit = everything
    for limit, (places, values, _, _) in by_limit.items():
        severity = np.sign(STEPS[limit]) * values
        samples = np.argsort(-severity.max(axis=1))[:10]
        worst = result.worst().loc[limit]
        assert worst.index.tolist() == samples.tolist()
        at = [places.tolist().index(place) for place in worst["place"]]
        np.testing.assert_allclose(severity[samples, at], severity[samples].max(axis=1), atol=1e-8)
        np.testing.assert_array_equal(worst[list(result.study.input_names)], draws.x[samples])
        assert result.inputs(limit).name == samples[0]
    np.testing.assert_array_equal(result.inputs(1234), draws.x[1234])
    with pytest.raises(ValueError, match="from 0 to 2499"):
        result.inputs(2500)


def test_reverse_flow_and_curtailment_match_the_closed_form():
    feeder = resistor_feeder().with_der([uq.PV(400, kva=300, customer="load.home")])
    result = uq.Study(feeder, {"sun": uq.vary("pvsystem.*", Uniform(0, 1))}).run(4000, rng=1)
    assert result.reverse_flow().probability == pytest.approx(0.75, abs=0.003)
    assert result.statistics("totals").loc["curtailed_kw", "mean"] == pytest.approx(12.5, rel=0.01)
    # The base case is the feeder before its DER, so what they cause is new.
    assert (
        result.risk("new", limit="overvoltage").probability
        == result.risk(limit="overvoltage").probability
        > 0
    )


def test_only_real_ratings_count_and_the_others_are_flagged():
    feeder = read_script(RESISTOR.replace(" normamps=130", ""))
    study = uq.Study(feeder, {"demand": uq.vary("load.*", Uniform(3.5, 4.5))}, limits=(0.5, 1.5))
    result = study.run(200, rng=1).with_explanation(Explanation())
    line = result.statistics("loading", details=True).loc["line.wire"]
    assert line["max_pu"] > 1
    assert not line["rated"]
    assert result.risk().probability == 0
    with pytest.raises(ValueError, match="thermal limit nowhere"):
        result.risk(limit="thermal")
    assert "1 branch, of which 1 exceeded" in result.answer().caveats[0]


def test_a_study_without_limits_still_gives_statistics(tmp_path):
    result = resistor_study(1.0, limits=uq.Limits(low_pu=None, high_pu=None, loading_pu=None)).run(
        9
    )
    assert "No limit applies" in result.answer().headline
    assert result.violations().empty
    result.to_csv(tmp_path)
    result.save(tmp_path / "r.nc")
    mean_pu = uq.load_result(tmp_path / "r.nc").voltages().loc["home.1", "mean_pu"]
    assert mean_pu == pytest.approx(home_voltage(1), abs=1e-5)


def test_customers_only_leaves_other_nodes_out():
    inputs = {"source": uq.vary("vsource.source:pu", Uniform(1.06, 1.07))}
    study = uq.Study(resistor_feeder(), inputs)
    assert study.run(50).violations().index.tolist() == [("source.1", "overvoltage")]
    customers = study.replace(limits=uq.Limits.named("ANSI A", customers_only=True))
    assert customers.run(50).violations().empty


DELTA = """
New Circuit.delta basekv=12.47 bus1=top
New Transformer.t buses=[top low] conns=[wye delta] kvs=[12.47 4.8] kvas=[3000 3000] xhl=1
New Capacitor.skew phases=1 bus1=low.1 kv=2.77 kvar=1
New Load.d bus1=low conn=delta kv=4.8 kw=200
New Load.y bus1=top.1.2.3.4 kv=12.47 kw=200
New Reactor.earth phases=1 bus1=top.4 r=5 x=0
New Line.cut bus1=top bus2=island length=1
Open Line.cut 1
Set VoltageBases=[12.47 4.8]
CalcVoltageBases
"""


def test_neutral_and_dead_nodes_never_count_and_ungrounded_ones_are_judged_line_to_line():
    feeder = read_script(DELTA)
    quiet = uq.Study(feeder, {"demand": uq.vary("load.*", Normal(1, 0.1))}).run(100, rng=1)
    assert (quiet.voltages().loc[["top.4", "island.1", "low.1"], "max_pu"] < 0.5).all()
    assert quiet.risk().probability == 0
    assert quiet.statistics("unbalance").notna().all(axis=None)
    sagging = uq.Study(feeder, {"source": uq.vary("vsource.source:pu", Uniform(0.9, 0.94))})
    places = set(sagging.run(100, rng=1).violations().index.get_level_values("place"))
    assert places == {"top.1.4", "top.2.4", "top.3.4", "low.1.2", "low.2.3", "low.3.1"}


def test_a_run_stops_at_the_precision_asked_for():
    study = resistor_study()
    result = study.run(sampler="srs", rng=1, precision=0.03)
    risk = result.risk()
    needed = (1.96 / 0.03) ** 2 * (1 - risk.probability) / risk.probability
    assert risk.ci_high - risk.probability <= 0.03 * risk.probability
    assert needed / 2 < result.samples < 2.5 * needed
    assert study.run(rng=1, precision=Precision(absolute=0.02)).samples < 3000
    with pytest.warns(SamplingWarning, match="not reached in 2,000 samples"):
        study.run(2000, rng=1, precision=0.001)


def test_the_answer_gives_risk_places_and_causes():
    shares = pd.DataFrame({"demand": [0.97], "noise": [0.001]}, index=["undervoltage"])
    explanation = Explanation(Causes(shares, shares, "given"))
    result = resistor_study().run(4000, rng=1).with_explanation(explanation)
    answer = result.answer()
    assert f"{result.risk().probability:.1%} (95% interval" in answer.headline
    assert answer.places[0].startswith("home.1: undervoltage")
    assert answer.causes == ("Share in the spread of the lowest voltage: demand 97%.",)
    assert "normal, mean 1, standard deviation 0.15" in result.assumptions()["Input demand"]


def test_a_possibility_never_reads_as_none_or_certain():
    chances = 0, 1e-9, 0.00042, 0.028, 0.5, 0.9996, 1 - 1e-9, 1
    words = "0%", "1.0e-09", "0.042%", "2.8%", "50.0%", "99.960%", "over 99.9999%", "100%"
    assert tuple(map(percent, chances)) == words
    assert (percent(1.5), percent(np.nan)) == ("150%", "unknown")
