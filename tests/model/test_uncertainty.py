import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.model.variations import matching_targets
from appf_uq.opendss import read_script
from appf_uq.samplers import Empirical, Mixture, Normal, Truncated, Uniform, as_marginal
from appf_uq.samplers.laws.law_tables import from_table, to_table
from tests.study.small_studies import example_study, home_voltage, resistor_feeder

LAW = Normal(1, 0.1)
ROW = """
New Circuit.row basekv=12.47 bus1=b0
New Line.l1 bus1=b0 bus2=b1 length=1 units=km
New Line.l2 bus1=b1 bus2=b2 length=3 units=km
New Line.l3 bus1=b2 bus2=b3 length=4 units=km
New Load.a bus1=b1 kv=12.47 kw=100
New Load.b bus1=b2 kv=12.47 kw=100
New Load.c bus1=b3 kv=12.47 kw=100
Set VoltageBases=[12.47]
CalcVoltageBases
"""
IN_FEET = "".join(
    f"SetBusXY b{k} {x * 3281} {y * 3281}\n"
    for k, (x, y) in enumerate([(-1, 0), (0, 0), (3, 0), (3, 4)])
)
RANKS = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])


@pytest.fixture(scope="module")
def row():
    return read_script(ROW)


def ranks_of(study):
    return stats.spearmanr(study.inputs.sample(20_000, rng=0)).statistic


def test_inputs_follow_the_dictionary_and_expand_in_feeder_order():
    study = example_study()
    homes = [f"homes[load.homes_a{k}]" for k in range(1, 6)]
    assert study.input_names == ("demand", *homes, "sun")
    assert study.groups == {"demand": (0,), "homes": (1, 2, 3, 4, 5), "sun": (6,)}


def test_factors_multiply_and_values_are_set():
    inputs = {
        "all": uq.vary("LOAD.*", LAW),
        "watts": uq.vary("load.h?me:kw", LAW, each=True),
        "source": uq.vary("vsource.source:pu", Uniform(1, 1.05)),
    }
    study = uq.Study(resistor_feeder(), inputs, watch=["home.1"], tol_pu=1e-7)
    x = np.array([[1.2, 0.5, 1.0], [2.0, 1.5, 1.04]])
    expected = x[:, 2] * home_voltage(x[:, 0] * x[:, 1] / x[:, 2] ** 2)
    np.testing.assert_allclose(study(x)[:, 0], expected, atol=3e-7)
    shuffled = pd.DataFrame(x, columns=study.input_names).iloc[:, ::-1]
    np.testing.assert_array_equal(study(shuffled), study(x))
    with pytest.raises(ValueError, match="3 columns"):
        study(x[:, :2])


def test_wind_speed_goes_through_the_power_curve():
    feeder = resistor_feeder().with_der([uq.Wind(50, customer="load.home", name="w1")])
    study = uq.Study(feeder, {"wind": uq.vary("generator.w*:speed", Uniform(0, 30))})
    voltages = study([[1.0], [15.0], [28.0]])[:, study.nodes.index("home.1")]
    np.testing.assert_allclose(voltages, home_voltage([1, 0.5, 1]), atol=2e-5)


def test_patterns_know_only_stars_and_question_marks(row):
    def names(*patterns):
        return [target.name for target in matching_targets(row, patterns)]

    assert names("load.c", "load.?") == names("*") == ["load.a", "load.b", "load.c"]
    assert names("*d*.*b*:kvar") == ["load.b:kvar"]
    for pattern in ("load.[ab]", "*" * 60 + "x"):
        with pytest.raises(ValueError, match="matches no enabled element"):
            names(pattern)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("laod.*", r"Input 'x'.*Did you mean 'load.\*'"),
        ("a", "Did you mean 'load.a'"),
        ("load.aa", "Did you mean 'load.a'"),
        ("pvsystem.*", r"It has load.\*, vsource"),
        ("load.*:speed", "cannot vary"),
    ],
)
def test_a_wrong_pattern_is_explained(row, pattern, words):
    with pytest.raises(ValueError, match=words):
        uq.Study(row, {"x": uq.vary(pattern, LAW)})


def test_wrong_arguments_are_explained(row):
    one = {"x": uq.vary("load.*", LAW)}
    for make, words in [
        (lambda: uq.vary("load.*", LAW, correlation=0.5), "each=True"),
        (lambda: uq.vary("load.*", LAW, each=True, correlation=50), "between -1 and 1"),
        (lambda: uq.vary("load.*", "normal"), "not a distribution"),
        (lambda: uq.Study(row, {}), "at least one input"),
        (lambda: uq.Study(row, {"x": LAW}), "uq.vary"),
        (lambda: uq.Study(row, one | {"X": one["x"]}), "named twice"),
        (lambda: uq.Study("Master.dss", one), "uq.read"),
        (lambda: uq.Study(row, one, control="frozen"), "Did you mean 'controls'"),
        (lambda: uq.Study(row, one, limits="ansi-c"), "ansi-a, ansi-b, en50160"),
        (lambda: uq.Study(row, one, limits=(95, 105)), "per unit"),
        (lambda: uq.Study(row, one, limits=(1.05, 0.95)), "must be under"),
        (lambda: uq.Study(row, one, correlation={("x", "y"): 0.2}), "no input 'y'"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()


def test_correlation_by_number_matrix_labelled_table_and_measurements(row, tmp_path):
    def correlated(correlation):
        return uq.Study(
            row, {"x": uq.vary("load.*", stats.beta(2, 5), each=True, correlation=correlation)}
        )

    np.testing.assert_allclose(ranks_of(correlated(0.5)), 0.5 + np.eye(3) / 2, atol=0.02)
    np.testing.assert_allclose(ranks_of(correlated(RANKS)), RANKS, atol=0.02)
    labels = ["Load.A", "b", "x[load.c]"]
    table = pd.DataFrame(RANKS, labels, labels).iloc[[2, 0, 1], [1, 2, 0]]
    np.testing.assert_allclose(ranks_of(correlated(table)), RANKS, atol=0.02)

    data = np.random.default_rng(1).multivariate_normal(np.zeros(3), RANKS, 2000)
    pd.DataFrame(np.exp(data), columns=list("ABC"))[list("CAB")].to_csv(
        tmp_path / "m.csv", index=False
    )
    measured = ranks_of(correlated(tmp_path / "m.csv"))
    np.testing.assert_allclose(measured, stats.spearmanr(data).statistic, atol=0.02)


@pytest.mark.parametrize(("coordinates", "a_to_c_km"), [("", 7), (IN_FEET, 5)])
def test_correlation_by_distance_is_straight_if_it_can_be(coordinates, a_to_c_km):
    fading = uq.ByDistance(4.0, floor=0.2)
    inputs = {"x": uq.vary("load.*", LAW, each=True, correlation=fading)}
    study = uq.Study(read_script(ROW + coordinates), inputs)
    distance_km = np.array([[0, 3, a_to_c_km], [3, 0, 4], [a_to_c_km, 4, 0]])
    expected = 0.2 + 0.8 * np.exp(-distance_km / 4)
    np.testing.assert_allclose(study.inputs.normal_correlation(), expected, atol=1e-3)


def test_correlation_between_keys_keeps_that_within_them(row):
    inputs = {
        "one": uq.vary("load.a", Uniform(0, 1)),
        "two": uq.vary(["load.b", "load.c"], LAW, each=True, correlation=0.6),
    }
    study = uq.Study(row, inputs, correlation={("TWO", "one"): -0.4})
    expected = [[1, -0.4, -0.4], [-0.4, 1, 0.6], [-0.4, 0.6, 1]]
    np.testing.assert_allclose(ranks_of(study), expected, atol=0.02)
    with pytest.raises(ValueError, match="No joint law"):
        study.replace(correlation={("one", "two"): 0.99})
    singles = {name: uq.vary(f"load.{name}", LAW) for name in "abc"}
    np.testing.assert_allclose(
        ranks_of(uq.Study(row, singles, correlation=RANKS)), RANKS, atol=0.02
    )


class OwnLaw:
    def ppf(self, level):
        return np.sqrt(level)


@pytest.mark.parametrize(
    "law",
    [
        0.3,
        stats.norm(1, 0.2),
        stats.beta(2, b=5, scale=3),
        stats.poisson(3),
        Truncated(stats.gamma(2), high=3),
        Truncated(Truncated(LAW, 0.9), high=1.05),
        Mixture([0, Uniform(1, 2)], [0.7, 0.3]),
        Empirical([1, 5, 2, 2], discrete=True),
        OwnLaw(),
    ],
)
def test_a_distribution_survives_as_a_table(law):
    law, levels = as_marginal(law), np.linspace(0.013, 0.987, 9)
    np.testing.assert_allclose(from_table(to_table(law)).ppf(levels), law.ppf(levels), atol=1e-6)


@pytest.mark.parametrize(
    ("table", "mean", "std"),
    [
        ({"type": "lognormal", "mean": 2, "std": 0.5}, 2, 0.5),
        ({"type": "Beta", "a": 2, "b": 2, "low": 1, "high": 3}, 2, 0.2**0.5),
        ({"type": "weibull", "shape": 1, "scale": 7}, 7, 7),
        ({"type": "triangular", "low": 1, "mode": 1, "high": 4}, 2, 0.5**0.5),
        (
            {"type": "normal", "mean": 0, "std": 1, "min": 0},
            (2 / np.pi) ** 0.5,
            (1 - 2 / np.pi) ** 0.5,
        ),
    ],
)
def test_named_distributions_have_their_textbook_moments(table, mean, std):
    law = from_table(table)
    assert (law.mean(), law.std()) == pytest.approx((mean, std), rel=1e-5)
