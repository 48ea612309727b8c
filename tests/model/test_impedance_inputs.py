"""Uncertain impedances as the inputs of studies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import appf_uq as uq
from appf_uq.model import starts
from appf_uq.model.correlation import KeyPairs
from appf_uq.model.distances import distances_km
from appf_uq.model.variations import lay_out, matching_targets
from appf_uq.opendss import read_script
from appf_uq.opendss.binding import loaded_engine
from appf_uq.report.words.assumptions import input_words
from appf_uq.samplers import SamplingWarning, Uniform
from tests.study.small_studies import home_voltage, resistor_feeder

FORK = """
New Circuit.fork basekv=12.47 bus1=s
New Transformer.reg buses=[s a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1
New RegControl.reg transformer=reg winding=2 vreg=122 band=1 ptratio=60 R=4 X=4 ctprim=100
New Line.left bus1=a bus2=b length=2 units=km
New Line.backwards bus1=c bus2=a length=3 units=km
New Load.b bus1=b kv=12.47 kw=900
Set VoltageBases=[12.47]
CalcVoltageBases
"""
WIRE = {"wire": uq.vary("line.*:impedance", Uniform(0.5, 1.5))}


@pytest.fixture(scope="module")
def fork():
    return read_script(FORK)


def test_branches_match_by_their_suffix_and_follow_the_devices(fork):
    found = matching_targets(fork, ["transformer.*:impedance", "*:impedance", "*"])
    branches = ["line.left", "line.backwards", "transformer.reg"]
    assert [each.name for each in found] == ["load.b", *(f"{b}:impedance" for b in branches)]


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("line.*", "write 'line.*:impedance'"),
        ("line.left:kw", "write 'line.left:impedance'"),
        ("load.*:impedance", "Only lines and transformers"),
        ("left:impedance", "Did you mean 'line.left:impedance'?"),
        ("lines.*:impedance", "Did you mean 'line.*:impedance'?"),
    ],
)
def test_a_wrong_pattern_gets_the_right_one(fork, pattern, words):
    with pytest.raises(ValueError, match=r"cannot vary|matches no") as error:
        matching_targets(fork, [pattern])
    assert words in str(error.value)


def test_laws_that_are_no_positive_factors_are_doubted_or_refused(fork):
    def check(law):
        lay_out(fork, {"z": uq.vary("*:impedance", law, each=True)}, KeyPairs())

    with warnings.catch_warnings(action="error"):
        for law in (stats.norm(1, 0.05), stats.lognorm(0.3), stats.uniform(0.7, 0.6), 2):
            check(law)
    with pytest.raises(ValueError, match="lies above 0"):
        check(stats.norm(0, 0.05))
    with pytest.warns(SamplingWarning, match="at or below 0"):
        check(stats.norm(1, 0.3))
    for law in (stats.norm(100, 5), stats.norm(0.05, 0.001)):
        with pytest.warns(SamplingWarning, match="not ohms or a percentage"):
            check(law)


def test_a_branch_stands_at_its_far_end(fork):
    found = distances_km(fork, matching_targets(fork, ["load.b", "*:impedance"]))
    np.testing.assert_allclose(found[0], [0, 0, 5, 2], atol=1e-6)


def test_a_peak_start_leaves_impedances_at_their_mean(fork):
    inputs = {"z": uq.vary("transformer.*:impedance", Uniform(0.1, 1.9))}
    study, asked = uq.Study(fork, inputs, solver="newton"), []
    starts.settle(fork, study.layout, "peak", lambda x: asked.append(x) or study.solve(x))
    np.testing.assert_allclose(asked, 1)


def test_a_study_scales_the_drop_and_says_so():
    study = uq.Study(resistor_feeder(), WIRE | {"demand": uq.vary("load.*", Uniform(0.5, 1.5))})
    x = study.inputs.sample(8, rng=0)
    home = study.nodes.index("home.1")
    np.testing.assert_allclose(study(x)[:, home], home_voltage(x.prod(axis=1)), atol=2e-5)
    assert input_words(study, "wire").startswith("A factor on the series impedance of line.wire")
    with pytest.raises(ValueError, match="no share of a rating"):
        study.hosting_capacity(uq.PV(10), output="wire")


def test_a_time_series_keeps_an_impedance_for_a_scenario_and_exports_it(tmp_path):
    demand = np.array([0.5, 1.0, 1.5])
    table = pd.DataFrame({"home": demand}, pd.date_range("2025-01-01", periods=3, freq="h"))
    series = uq.TimeSeries(resistor_feeder(), WIRE, profiles=table)
    home = series.nodes.index("home.1")
    found = np.vstack([solution.magnitude_pu for solution in series.stream([1.3])])
    np.testing.assert_allclose(found[:, home], home_voltage(1.3 * demand), atol=2e-5)
    series.export(tmp_path / "step.dss", 2, [1.3])
    with loaded_engine((tmp_path / "step.dss").read_text()) as engine:
        exported_v = abs(engine.voltages()[engine.node_slots(["home.1"])])
    np.testing.assert_allclose(exported_v / 1000, home_voltage(1.3 * 1.5), atol=1e-6)
    with pytest.raises(ValueError, match="cannot follow a profile"):
        series.replace(profiles={"line.*:impedance": table})
