import pickle
import re

import numpy as np
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.opendss import read_script
from appf_uq.questions.causes.explanation import Explanation, explain
from appf_uq.samplers import Normal, Uniform
from appf_uq.study.study_file import read_study
from tests.study.small_studies import RESISTOR, factor_at, home_voltage, resistor_feeder

HOMES, HOME_KW, CAR_KW = 10, 5, 7
STREET = "\n".join(
    [
        "New Circuit.street phases=1 basekv=1 pu=1 bus1=source.1 R1=1e-5 X1=0 R0=1e-5 X0=0",
        "New Line.wire phases=1 bus1=source.1 bus2=b.1 rmatrix=[1e-3] xmatrix=[0] cmatrix=[0]",
        *(f"New Load.home{k} phases=1 bus1=b.1 kv=1 kw={HOME_KW} kvar=0" for k in range(HOMES)),
        "New Load.home_empty phases=1 bus1=b.1 kv=1 kw=0 kvar=0",
        "New Load.shop phases=1 bus1=b.1 kv=1 kw=20 kvar=0",
        "Set VoltageBases=[1.7320508075688772]\nCalcVoltageBases",
    ]
)
"""With next to no losses, so that the head power is the sum of the loads."""
BASE_KW = HOMES * HOME_KW + 20


@pytest.fixture(scope="module")
def street():
    return read_script(STREET)


def cars(share, **options):
    return uq.uptake(uq.EVCharger(CAR_KW), share=share, **{"customers": "home*"} | options)


def adopters(study, x):
    return (study.solve(x).head_kw - BASE_KW) / CAR_KW


@pytest.mark.parametrize(
    ("share", "law"),
    [
        (0.3, stats.binom(HOMES, 0.3)),
        (stats.beta(2, 5), stats.betabinom(HOMES, 2, 5)),
        (0, stats.binom(HOMES, 0)),
        (1, stats.binom(HOMES, 1)),
    ],
)
def test_the_number_of_adopters_follows_its_law(street, share, law):
    # The shop's two columns make as many columns as there are inputs with a share.
    shop = uq.vary(["load.shop", "load.shop:kw"], 1.0)
    study = pickle.loads(pickle.dumps(uq.Study(street, {"shop": shop, "cars": cars(share)})))
    counts = adopters(study, study.inputs.sample(10_000, rng=1))
    np.testing.assert_allclose(counts, counts.round(), atol=0.01)
    shares = np.bincount(counts.round().astype(int), minlength=HOMES + 1) / len(counts)
    np.testing.assert_allclose(shares, law.pmf(range(HOMES + 1)), atol=0.015)
    assert adopters(study, study.typical_inputs[None]) == pytest.approx(law.mean(), abs=0.01)


def test_another_key_drives_the_copies_and_an_uptake_is_one_key(street):
    inputs = {"use": uq.vary("load.cars_*", 2.0), "cars": cars(0.3, match_load=True)}
    inputs["shop"] = uq.vary("load.shop", Normal(1, 0.5))
    study = uq.Study(street, inputs)
    cars_variance = HOMES * 0.3 * 0.7 * (2 * HOME_KW) ** 2
    total = study.sensitivity(output="head_kw", rng=1).total.squeeze()
    assert total["cars"] == pytest.approx(cars_variance / (cars_variance + 100), abs=0.03)


def test_another_key_correlates_with_the_share(street):
    inputs = {"cars": cars(Uniform(0, 1)), "shop": uq.vary("load.shop", Normal(1, 0.1))}
    x = uq.Study(street, inputs, correlation={("cars", "shop"): 0.8}).inputs.sample(4000, rng=1)
    ranks = stats.spearmanr(x).statistic[-1, :-1]
    np.testing.assert_allclose(ranks, [0.8] + [0] * HOMES, atol=0.07)


@pytest.mark.parametrize(
    ("share", "start", "size"),
    [
        (0.3, "mean", 0.3),
        (0.3, "peak", 0.3),
        (Uniform(0, 0.6), "mean", 0.3),
        (Uniform(0, 0.6), "peak", 0.57),
        (Uniform(0, 0.6), {"cars": 0.8}, 0.8),
    ],
)
def test_controls_start_as_with_that_share_of_every_charger(share, start, size):
    feeder, charger = uq.example_feeder(), uq.EVCharger(60)
    inputs = {"cars": uq.uptake(charger, customers="homes_*", share=share)}
    homes = [name for name in feeder.loads if name.startswith("load.homes_")]
    fixed = feeder.with_der(uq.EVCharger(60 * size, customer=name) for name in homes)
    expected = uq.Study(fixed, {"none": uq.vary("load.*", 1.0)}).start_state.positions
    assert list(expected) != list(feeder.base_positions)
    assert list(uq.Study(feeder, inputs, start=start).start_state.positions) == list(expected)


def test_opendss_solves_an_exported_sample_alike(tmp_path):
    inputs = {
        "cars": uq.uptake(uq.EVCharger(30), customers="homes_*", share=0.4),
        "panels": uq.uptake(uq.PV(40), customers="homes_*", share=Uniform(0.3, 0.7)),
    }
    study = uq.Study(uq.example_feeder(), inputs)
    x = study.inputs.sample(1, rng=1)
    study.export(tmp_path / "sample.dss", x)
    solved = uq.read(tmp_path / "sample.dss")
    magnitudes = dict(zip(solved.nodes, abs(solved.base_case_v) / solved.base_v, strict=True))
    np.testing.assert_allclose(study(x)[0], [magnitudes[node] for node in study.nodes], atol=1e-4)


def test_a_saved_result_draws_the_same_adopters(street, tmp_path):
    panels = uq.uptake(uq.PV(3, kva=4, volt_var=[(0.9, 0.2), (1.1, -0.2)]), share=0.5)
    inputs = {"cars": cars(stats.beta(2, 5)), "my panels": panels}
    result = uq.Study(street, inputs).run(64, rng=1)
    result.with_explanation(Explanation()).save(tmp_path / "result.nc")
    study = uq.load_result(tmp_path / "result.nc").study.replace(limits="ansi-b")
    np.testing.assert_allclose(
        study.run(64, rng=1).statistics("totals"), result.statistics("totals"), atol=1e-4
    )
    assert (
        "charger of 7 kW, such as load.cars_home0, among 10" in result.assumptions()["Input cars"]
    )
    for each in result, result.study, uq.load_result(tmp_path / "result.nc"), study:
        assert (each.feeder.der, each.feeder.devices.names) == ((), street.devices.names)
        assert each.feeder.script == street.script
    nobody = study.replace(inputs={"demand": uq.vary("load.*", 1.0)}).solve([[1.0]])
    assert nobody.head_kw == pytest.approx(
        uq.PowerFlow(street).solve(np.ones(len(street.loads))).head_kw, 1e-4
    )
    assert uq.TimeSeries(street, {"cars": cars(0.5)}, steps=2, step_minutes=60).feeder is street


def test_a_series_draws_adopters_for_each_scenario_and_for_both_feeders(street):
    sessions = uq.charging("load.cars_*", arrival_hour=2, energy_kwh=2 * CAR_KW)
    inputs = {"cars": cars(Uniform(0.2, 0.8)), "sessions": sessions}
    series = uq.TimeSeries(street, inputs, steps=6, step_minutes=60)
    for x in series.inputs.sample(3, rng=1):
        count = np.sum(x[1 : 1 + HOMES] < x[0])
        head_kw = np.concatenate([solution.head_kw for solution in series.stream(x)])
        np.testing.assert_allclose(
            head_kw, BASE_KW + count * CAR_KW * np.array([0, 0, 1, 1, 0, 0]), atol=0.05
        )
    result = series.run(4, rng=1)
    peak_kw = result.compare(street).loc["peak_kw"]
    assert peak_kw["other"] == pytest.approx(peak_kw["this"])
    assert "once for each scenario" in result.assumptions()["Input cars"]


def test_a_study_file_has_uptakes(tmp_path):
    (tmp_path / "street.dss").write_text(STREET)
    text = """feeder.file = "street.dss"
[inputs.use]
elements = "load.cars_*"
distribution = 0.5
[inputs.cars]
der = { kind = "ev", kw = 7 }
customers = "home*"
share = { type = "uniform", low = 0.2, high = 0.6 }
[series]
steps = 2
step_minutes = 60
inputs.sessions = { type = "charging", elements = "load.cars_*", arrival_hour = 1, energy_kwh = 7 }
"""
    (path := tmp_path / "study.toml").write_text(text)
    setup = read_study(path)
    assert adopters(setup.study, setup.study.typical_inputs[None]) == pytest.approx(2, abs=0.01)
    assert list(setup.time_series().groups) == ["use", "cars", "sessions"]
    path.write_text(text.replace("0.6", "60"))
    with pytest.raises(ValueError, match="line 8: A share lies from 0 to 1"):
        read_study(path)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cars(30), "0.3 for 30%, not 30"),
        (lambda: cars("30%"), "must be a number"),
        (lambda: cars(np.nan), "must be a number"),
        (lambda: cars(stats.norm(0.3, 0.1)), "Bound it"),
        (lambda: cars(0.3, customers="hose1"), r"Input 'cars'.*Did you mean 'load\.home1'"),
        (lambda: cars(0.3, customers="home_empty"), "draws power"),
        (lambda: uq.uptake(uq.EVCharger, share=0.3), "needs a DER"),
        (lambda: uq.uptake(uq.PV(5, bus="b"), share=0.3), "takes no bus"),
    ],
)
def test_mistakes_are_named(street, make, words):
    with pytest.raises(ValueError, match=words):
        uq.Study(street, {"cars": make()})


@pytest.mark.parametrize("share", [None, 0.5])
def test_the_answer_gives_the_risk_without_the_added_der(share, tmp_path):
    feeder, inputs = resistor_feeder(), {"demand": uq.vary("load.home", Uniform(0.5, 1.5))}
    if share:
        inputs["cars"] = uq.uptake(uq.EVCharger(20), share=share)
    else:
        feeder = feeder.with_der([uq.EVCharger(20, customer="home")])
    result = uq.Study(feeder, inputs, limits=uq.Limits(loading_pu=None)).run(64, rng=1)
    result.with_explanation(explain(result, causes=False)).save(tmp_path / "result.nc")
    result = uq.load_result(tmp_path / "result.nc")
    without = 1.5 - factor_at(0.95)
    risks = result.explanation().der_effect["probability"]
    np.testing.assert_allclose(risks, [without + 0.2 * (share or 1), without], atol=0.015)
    words = f"about {risks['with']:.1%} with the added DER and about {risks['without']:.1%} without"
    assert words in str(result.answer())


def test_a_violation_at_a_new_place_is_told_apart_from_an_existing_one():
    feeder = read_script(RESISTOR.replace("normamps=130", "normamps=10"))
    feeder = feeder.with_der([uq.EVCharger(20, customer="home")])
    inputs = {"demand": uq.vary("load.home", Uniform(0.5, 1.5))}
    result = uq.Study(feeder, inputs, limits=uq.Limits(low_pu=home_voltage(1.25))).run(64, rng=1)
    answer = str(result.with_explanation(explain(result, causes=False)).answer())
    assert "the risk is about 100% with the added DER and about 100% without" in answer
    risks = re.findall(r"new place is about (.*?)% with the added DER and about (.*?)%", answer)
    np.testing.assert_allclose(np.array(risks, float), [[45, 25]], atol=0.5)


def test_without_the_der_controls_start_as_on_the_bare_feeder():
    feeder, inputs = uq.example_feeder(), {"demand": uq.vary("load.*", Normal(1, 0.2))}
    bare = uq.Study(feeder, inputs, controls="frozen")
    study = bare.replace(feeder=feeder.with_der([uq.PV(3000, bus="t20")]))
    assert list(study.start_state.positions) != list(bare.start_state.positions)
    effect = explain(study.run(16, rng=1), causes=False, starts=False).der_effect
    expected = bare.run(2048, rng=1).risk().probability
    assert effect.loc["without", "probability"] == pytest.approx(expected, abs=0.003)
